import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import reservekit
from reservekit.cli import learner_options
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import count, file_option, number, without
from reservekit.core.errors import OutputError, require


@declare.command(
    "tune-fpa",
    options.logs(required=False),
    [
        file_option("--state", "The experiment, as JSON. Each run rewrites it.", required=True),
        number("--initial-reserve", "P", "Start an experiment here."),
        file_option("--reserves", "Or start it from this table of reserves by segment."),
        number("--control-share", "F", "Traffic that keeps the starting reserve. Default 0."),
        count("--min-auctions", "A segment waits for this many at each probe. Default 20."),
        count("--max-segments", "Further new segments use the fallback. Default 20000."),
    ],
    learner_options.LEARNER,
    learner_options.PAPER,
    learner_options.LIMITS,
    options.OUTPUT,
    options.HTML,
    without(options.READING, "time_col"),
    example="reservekit tune-fpa --state tuner.json --by slot --initial-reserve 0.5 -o arms.csv\n"
    "reservekit tune-fpa today.parquet --floor-col floor --state tuner.json -o arms.csv",
)
def command(**given: Any) -> None:
    """One step of a live experiment that learns first-price reserves.

    With no log it starts the experiment, or writes its current arms again. Serve each arm to its
    share of the traffic, at random. Then pass the period's log, with the floor that each auction
    got and an empty bid where nothing sold, and it writes the next arms.

    The state keeps --by, the learner's options and the limits. A log that it has seen takes no
    second step, so a failed run can simply be repeated.
    """
    from reservekit.artifacts.report.document import json_bytes
    from reservekit.artifacts.write.atomic import is_stream
    from reservekit.cli.run.runner import Run

    state = given["state"]
    require(state != "" and not is_stream(state), "--state must name a regular file")
    run = Run(given, _lines, also_writes=["state"])
    with _held(state):
        with run.progress():
            result = reservekit.tune_fpa(**run.keywords)
        run.deliver(result, extra={state: json_bytes(result.model, indent=None)})


@contextmanager
def _held(state: str) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however that happens."""
    from filelock import FileLock, Timeout

    path = os.path.realpath(state) + ".lock"
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise OutputError(
            f"another run holds {state}", "Nothing was changed. Run again when it has finished."
        ) from None
    except OSError as error:
        raise OutputError(
            f"cannot lock {path}: {error.strerror}", "Check the file's and folder's permissions."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _lines(report: dict[str, Any]) -> Iterator[str]:
    from reservekit.artifacts.report.formatting import amount, lift

    learning = report["learning"]
    for arm in learning["arms"]:
        if (interval := arm["revenue_per_auction_ci95"]) is not None:
            yield (
                f"Arm {arm['arm']}: {arm['revenue_per_auction']:,.4g} an auction (95% interval "
                f"{interval[0]:,.4g} to {interval[1]:,.4g}), {arm['sell_through']:.1%} of "
                f"{arm['auctions']:,} sold"
            )
    if control := learning["against_control"]:
        *probes, baseline = (arm["auctions"] for arm in learning["arms"])
        verdict = lift(control["lift"], control["lift_ci95"])
        if control["lift"] is None and not (any(probes) and baseline):
            absent = "the control" if any(probes) else "a probe"
            verdict = f"no lift can be given, as no auction ran at {absent}"
        yield f"Probes against control: {verdict}"
    rows = learning["reserves"]
    guess = f"the best guess is {amount(rows[0]['reserve'])}"
    if len(rows) > 1:
        guess = f"{sum(row['stepped'] for row in rows):,} of {len(rows):,} reserves stepped"
    if learning["rounds"]:
        yield f"After round {learning['rounds']:,}, {guess}"
    else:
        yield "Serve these arms, then run again with the period's log and --floor-col"
