"""What a simulation assumed of its bidders, and what rests on that, in words."""

from collections.abc import Mapping

from reservekit.artifacts.report.formatting import lift


def response_in_words(response: str, parameters: Mapping[str, float | None]) -> str:
    """Such as "mixture, with shading 0.4 and unresponsive 0.1". Only epsilon can be None."""
    parts = [
        f"{name} {'a tenth of the median top bid' if value is None else format(value, 'g')}"
        for name, value in parameters.items()
    ]
    return f"{response}, with {' and '.join(parts)}" if parts else response


def lifts_in_words(response: str, lifts: Mapping[str, float]) -> str:
    """A sentence without its full stop."""
    unmoved = f"{lift(lifts['none'])} if no bid changes (response none)"
    assumed = "" if response == "none" else f"{lift(lifts[response])} if bidders respond so, and "
    return f"Against the log with no floor, the table earns {assumed}{unmoved}"
