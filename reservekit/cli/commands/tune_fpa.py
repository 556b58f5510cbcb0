"""One step of a live experiment that learns first-price reserves.

With no log it starts the experiment, or writes its current arms again. Serve each arm to its
share of the traffic, at random. Then pass the period's log, and it writes the next arms. The
log is Prebid's raw events, or any other that has each auction's floor or arm, and an empty bid
where nothing sold. With --control-share it keeps a running total of the gain, and notices
buyers who leave.

The state keeps --by, the learner's options and the limits. A log that it has seen takes no
second step, so a failed run can simply be repeated.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.formatting import amount, counted, lift
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE, output
from reservekit.jobs.options.first_price import TuneOptions

if TYPE_CHECKING:
    from reservekit.cli.run.runner import Run
    from reservekit.core.reports.first_price import TuningReport


def _run(run: "Run") -> None:
    from reservekit.artifacts.saved.envelope import sealed_bytes
    from reservekit.artifacts.saved.state import locked

    with locked(state := str(run.keywords["state"])):
        result = run.call()
        run.deliver(result, {state: sealed_bytes(result.model)})


def _lines(report: "TuningReport") -> Iterator[str]:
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
    if total := learning["cumulative"]:
        doubt = ", which is overstated if buyers have left" if total["overstated"] else ""
        word, size = "loss" if total["gain"] < 0 else "gain", abs(total["gain"])
        yield (
            f"Running total over {counted(total['rounds'], 'round')}: "
            f"{lift(total['lift'], total['lift_ci95'])}, a {word} of {amount(size)}{doubt}"
        )
    rows = learning["reserves"]
    guess = f"the best guess is {amount(rows[0]['reserve'])}"
    if len(rows) > 1:
        guess = f"{sum(row['stepped'] for row in rows):,} of {len(rows):,} reserves stepped"
    if learning["status"] != "learning":
        guess = f"the tuner is {learning['status']} at the starting floors"
    if not learning["rounds"]:
        yield "Serve these arms, then run again with the period's log"
        return
    yield f"After round {learning['rounds']:,}, {guess}"
    alarm = learning["spillover"]
    if alarm and learning["status"] == "learning" and alarm["since_round"] > learning["rounds"]:
        yield learning["reason"]


command = Command(
    "tune-fpa",
    TuneOptions,
    output("--state", "The experiment, as JSON. Each run rewrites it.", "Options", required=True),
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit tune-fpa --state tuner.json --by slot --initial-reserve 0.5 "
    "--control-share 0.1 -o arms.csv\n"
    "reservekit tune-fpa events.jsonl --state tuner.json -o arms.csv\n"
    "reservekit tune-fpa today.parquet --floor-col floor --state tuner.json -o arms.csv",
    lines=_lines,
    run=_run,
)
