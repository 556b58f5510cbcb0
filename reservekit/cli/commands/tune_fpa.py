"""One step of a live experiment that learns first-price reserves.

With no log it starts the experiment, or writes its current arms again. Serve each arm to its
share of the traffic, at random. Then pass the period's log, and it writes the next arms. The
log is Prebid's raw events, or any other that has each auction's floor or arm, and an empty bid
where nothing sold. By a control arm it keeps a running total of the gain, goes back from floors
that clearly lose, and notices buyers who leave.

The state keeps --by, the learner's options and the limits. A log that it has seen takes no
second step, so a failed run can simply be repeated.
"""

from typing import TYPE_CHECKING

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE, output
from reservekit.jobs.options.first_price import TuneOptions

if TYPE_CHECKING:
    from reservekit.cli.run.runner import Run


def _run(run: "Run") -> None:
    from reservekit.artifacts.saved.envelope import sealed_bytes
    from reservekit.artifacts.saved.state import locked

    with locked(state := str(run.keywords["state"])):
        result = run.call()
        run.deliver(result, {state: sealed_bytes(result.model)})


command = Command(
    "tune-fpa",
    TuneOptions,
    output("--state", "The experiment, as JSON. Each run rewrites it.", "Options", required=True),
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit tune-fpa --state tuner.json --by slot --initial-reserve 0.5 -o arms.csv\n"
    "reservekit tune-fpa events.jsonl --state tuner.json -o arms.csv\n"
    "reservekit tune-fpa today.parquet --state tuner.json -o arms.csv",
    run=_run,
)
