"""What a reading found out about its auction ids, in counts and in words."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Identity:
    """`repeated_files` are whole copies of others, and their auctions are among the repeated ones.

    `reused_ids` ids each stood for several auctions, which were told apart by the `dividers`.
    """

    repeated_files: tuple[str, ...] = ()
    repeated_auctions: int = 0
    reused_ids: int = 0
    dividers: tuple[str, ...] = ()

    @property
    def findings(self) -> tuple[str, ...]:
        said = []
        if count := self.repeated_auctions:
            are = "1 auction is" if count == 1 else f"{count:,} auctions are"
            said.append(f"{are} repeated in another file, and counted once{self._copies}.")
        if self.dividers:
            said.append(
                f"Auction ids start afresh, so the auctions that share one ({self.reused_ids:,} "
                f"ids) were told apart by {' and by '.join(self.dividers)}."
            )
        return tuple(said)

    @property
    def _copies(self) -> str:
        if not (names := self.repeated_files):
            return ""
        if len(names) == 1:
            return f": {names[0]} is a copy"
        return f": {len(names):,} files are copies, such as {names[0]}"
