"""The options that the code in `live/` reads. The commands' own options inherit from these."""

from reservekit.core.options import UNDER_ONE, Options, option, whole


class TunerOptions(Options):
    control_share: float = option(
        0.1, "F", "Traffic that keeps the starting reserve, or 0 for no control.", UNDER_ONE
    )
    min_auctions: int = option(20, "N", "A segment waits for this many at each probe.", whole(1))
    max_segments: int = option(20_000, "N", "Further new segments use the fallback.", whole(1))
    spillover: str = option(
        "auto",
        "",
        "Whether to return to the starting floors when buyers seem to leave. off ends a hold.",
        choices=("auto", "off"),
    )
