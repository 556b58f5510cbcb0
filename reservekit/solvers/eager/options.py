"""How eager reserves are searched for."""

from typing import Literal

from reservekit.core.options import Check, Options, Section, whole

_SECONDS = Check(lambda seconds: seconds >= 0, "a number of seconds, 0 or more")

search = Section("Search")


class SearchOptions(Options):
    method: Literal["auto", "lp", "dual", "greedy", "lazy", "monopoly"] = search(
        "auto",
        "",
        "auto takes the best of all that the log's size allows; lp rounds the Profile-LP; dual "
        "rounds the bound, at any size; the last three are baselines.",
    )
    grid: int = search(30, "N", "Prices for each bidder in the LP.", whole(2, 100_000))
    grid_spacing: Literal["quantile", "even"] = search(
        "quantile", "", "The bidder's own bids, or even steps up to the segment's highest."
    )
    draws: int | None = search(
        None, "N", "Roundings to try. Default 200, or fewer on a large log.", whole(1, 100_000)
    )
    polish: bool = search(True, "", "Improve the method's reserves by exact best responses.")
    time_limit: float | None = search(
        None, "SECONDS", "Stop with the best table so far; the bound still holds.", _SECONDS
    )
