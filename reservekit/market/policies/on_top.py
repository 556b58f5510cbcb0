"""The floors that a table or model is served on top of."""

from dataclasses import dataclass, field

ON_TOP_NOTES = ("on_top_of", "on_top_scale", "on_top_rates")
"""The columns of a table, and the keys of a model, that describe those floors."""


@dataclass(frozen=True)
class OnTop:
    """Each auction meets the greater of its reserve and its own floor, which is in `column`.

    `scale` and `rates` turn that column into the units of the reserves. `rates` is empty if
    nothing was converted, and otherwise begins with the currency of the reserves, at 1.
    """

    column: str
    scale: float = 1.0
    rates: dict[str, float] = field(default_factory=dict)

    @property
    def notes(self) -> dict[str, str]:
        """As they are stored. Those that change nothing are left out."""
        rates = " ".join(f"{code}={rate!r}" for code, rate in self.rates.items())
        texts = (self.column, "" if self.scale == 1 else repr(self.scale), rates)
        return {name: text for name, text in zip(ON_TOP_NOTES, texts, strict=True) if text}

    @staticmethod
    def of(column: str, scale: str, rates: str) -> "OnTop | None":
        """From the texts of `notes`. Raises `ValueError` for a number that is no positive one."""
        if not column:
            return None
        pairs = (pair.partition("=") for pair in rates.split())
        found = OnTop(column, float(scale or 1), {code: float(rate) for code, _, rate in pairs})
        if not all(0 < each < float("inf") for each in (found.scale, *found.rates.values())):
            raise ValueError("a scale or a rate is not a positive number")
        return found
