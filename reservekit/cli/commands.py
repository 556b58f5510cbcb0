"""The list of commands: each one's options, help, examples and output files."""

from reservekit.cli.declare import Command, output
from reservekit.exporters.exporter import Exporter, exporters
from reservekit.jobs.options import first_price, fitting, tools

TABLE = output("-o --output", "The table: .csv, .parquet or .json. Default standard output.")
MODEL = output("--model", "Save the policy here, as JSON.")
HTML = output("--html", "A self-contained page with the charts.")
ARMS = output("--arms", "Also write the table as arms: floors, low and control.", "Serving as arms")
_FIT = "--by --tick --require-lift --output --html"


def _export_command(name: str, exporter: Exporter) -> Command:
    return Command(
        name,
        exporter.options,
        help=exporter.help,
        example=exporter.example,
        main_flags=exporter.main_flags,
        outputs=[output("-o --output", f"The {exporter.writes}. Default standard output.")],
    )


_START = [
    Command(
        "inspect",
        tools.InspectOptions,
        help="""Say what a log means, and how it is read.

        Shows whose log it is, what winners pay, which bids were in the running, its floors and
        currency, and whether unsold auctions are there. Then come the dialect, columns, counts
        and bid quantiles, the options that would pin each guess, and the command to run next.""",
        example="reservekit inspect export.csv",
        main_flags="--by --auction-col --bid-col --auction-type --floor-col --output",
        outputs=[TABLE],
    ),
    Command(
        "init",
        tools.InitOptions,
        help="""Set up a nightly job for a log.

        It looks at the log, and writes a commented reservekit.toml and a Makefile for its kind of
        auction. `reservekit job run` then measures the live floors and writes the next ones. LOG
        is best the folder that the logs arrive in. It overwrites nothing.""",
        example="reservekit init logs --dir job --by slot\n"
        "reservekit init events --dir job --previous floors.json",
        main_flags="--dir --by --auction-type --previous --publish",
    ),
    Command(
        "job",
        tools.JobOptions,
        help="""Run, pause or roll back the nightly job that init wrote.

        DIR is the job's folder, by default the working one. ACTION is one of these:

        \b
        run       read the new logs, measure the floors, and write the next ones
        status    say what is being served, and what it has earned
        pause     serve the control's floors to everyone, at once, until resume
        rollback  serve the table before this one, and hold it until resume
        resume    let the job set the floors again""",
        example="reservekit job run job\nreservekit job status job --since 2026-01-01",
        main_flags="--since --html",
        outputs=[output("--html", "Also write the statement here.")],
    ),
]
_SECOND_PRICE = [
    Command(
        "compare",
        fitting.CompareOptions,
        help="""Fit every policy the log supports and rank them on held-out auctions.

        It recommends the simplest floors that no others clearly beat, which may be no reserve,
        and gives the command that fits them. Myerson's auction is shown as the ceiling. The table
        is the ranking.""",
        example="reservekit compare bids.parquet --by slot --feature country --html compare.html",
        main_flags="--by --feature --time-col --previous --output --html",
        outputs=[TABLE, HTML],
    ),
    Command(
        "optimize-single",
        fitting.SingleOptions,
        help="""One reserve for each segment.

        The exact optimum for a second-price auction, from each auction's top two bids. LOG is a
        file, folder or glob of Parquet, CSV, JSON, Avro, Excel or zip files, or - for standard
        input.""",
        example="reservekit optimize-single bids.parquet --by slot -o floors.csv "
        "--report report.json",
        main_flags=f"{_FIT} --pooling --floor-col",
        outputs=[
            TABLE,
            output("--curve", "Write revenue and sell-through against the reserve."),
            HTML,
            ARMS,
        ],
    ),
    Command(
        "optimize-lazy",
        fitting.LazyOptions,
        help="""One reserve for each bidder, applied after the winner is chosen.

        The highest bidder wins if it meets its own reserve, and otherwise nothing is sold. The
        result is the exact optimum.""",
        example="reservekit optimize-lazy bids.parquet --by slot --min-auctions auto -o floors.csv",
        main_flags=f"{_FIT} --pooling --floor-col",
        outputs=[TABLE, HTML, ARMS],
    ),
    Command(
        "optimize-eager-lp",
        fitting.EagerOptions,
        help="""One reserve for each bidder, applied before the winner is chosen.

        Bids under their own reserve are removed, and the rest meet in a second-price auction. The
        report proves how near the result is to the best: no reserves at any prices earn more on
        this log than revenue.upper_bound.""",
        example="reservekit optimize-eager-lp bids.parquet --by slot -o floors.csv "
        "--report run.json",
        main_flags=f"{_FIT} --pooling --time-limit",
        outputs=[TABLE, HTML, ARMS],
    ),
    Command(
        "cluster-reserves",
        fitting.ClusterOptions,
        help="""Reserves from auction features or a bid prediction.

        Predicts each auction's top bid, and turns the prediction into a reserve. The table
        describes the clusters; --model saves what apply and evaluate need. Columns of --by are
        features too.

        \b
        ric     clusters of predictions, each with its best reserve (RIC-h)
        offset  the prediction less the best constant
        lines   clusters, each with its best line in the prediction
        dc      a reserve linear in the features (Mohri and Munoz Medina)
        auto    the best on validation data, or a single reserve if none is clearly better""",
        example="reservekit cluster-reserves bids.parquet --feature slot --feature viewability "
        "--model model.json -o clusters.csv",
        main_flags="--feature --prediction-col --by --model --output --html",
        outputs=[TABLE, MODEL, HTML],
    ),
    Command(
        "optimize-myerson",
        fitting.MyersonOptions,
        help="""Marginal revenue curves and the optimal auction they define.

        Each bidder's curve comes from the top two bids of the auctions that it won. The highest
        marginal revenue above the seller value wins, and pays its least winning bid. No auction
        earns more if bidders are independent. Give the --model to evaluate.""",
        example="reservekit optimize-myerson bids.parquet -o curves.csv --model myerson.json",
        main_flags="--by --model --output --html",
        outputs=[TABLE, MODEL, HTML],
    ),
]
_FIRST_PRICE = [
    Command(
        "optimize-fpa",
        first_price.StartOptions,
        help="""Floors to start a first-price experiment from.

        They are estimated from a log that ran with no floor. By default they are the best that
        lose at most 1% if no bidder reacts, and --response assumes a reaction instead. The
        summary gives the lift under each. Pass the table to tune-fpa --reserves, which measures
        the real response.""",
        example="reservekit optimize-fpa events.jsonl --by adUnitCode -o start.csv\n"
        "reservekit optimize-fpa bids.parquet --response perfect --shading 0.6 -o start.csv",
        main_flags="--by --response --tick --output --html",
        outputs=[TABLE, HTML],
    ),
    Command(
        "tune-fpa",
        first_price.TuneOptions,
        help="""One step of a live experiment that learns first-price reserves.

        With no log it starts the experiment, or writes its current arms again. Serve each arm to
        its share of the traffic, at random. Then pass the period's log, and it writes the next
        arms. The log is Prebid's raw events, or any other that has each auction's floor or arm,
        and an empty bid where nothing sold. By a control arm it keeps a running total of the
        gain, goes back from floors that clearly lose, and notices buyers who leave.

        The state keeps --by, the learner's options and the limits. A log that it has seen takes
        no second step, so a failed run can simply be repeated.""",
        example="reservekit tune-fpa --state tuner.json --by slot --initial-reserve 0.5 "
        "-o arms.csv\n"
        "reservekit tune-fpa events.jsonl --state tuner.json -o arms.csv\n"
        "reservekit tune-fpa today.parquet --state tuner.json -o arms.csv",
        main_flags="--state --by --reserves --initial-reserve --control-share --output",
        outputs=[
            output(
                "--state",
                "The experiment, as JSON. Each run rewrites it.",
                "Options",
                required=True,
            ),
            TABLE,
            HTML,
        ],
    ),
    Command(
        "simulate-fpa",
        first_price.SimulateOptions,
        help="""Learn a first-price reserve against simulated bidders.

        Their bids with no reserve are the log's top bids, segment by segment. With no log they
        are uniform on [0, 1] and reserves stay from 0.1 to 5, as in Feng et al. The result rests
        on the assumed --response; tune-fpa runs the same learners on live traffic.

        With --market, tune-fpa itself is rehearsed on a synthetic publisher.""",
        example="reservekit simulate-fpa --response mixture --rounds 50 --trace trace.csv\n"
        "reservekit simulate-fpa bids.parquet --by slot --shading 0.6 -o floors.csv\n"
        "reservekit simulate-fpa --market leaving --html rehearsal.html",
        main_flags="--by --market --response --rounds --output --html",
        outputs=[TABLE, output("--trace", "Each round's means over trials, with 95% bands."), HTML],
    ),
]
_SERVE = [
    *(_export_command(*each) for each in exporters().items()),
    Command(
        "apply",
        tools.ApplyOptions,
        help="""Write the reserve for each auction or row of a file.

        The file needs the table's keys or the model's features, and no bids. Its rows are written
        in order and as they were, with a reserve column added. It is streamed, so it may be of
        any size.""",
        example="reservekit apply requests.parquet --reserves model.json -o priced.parquet",
        main_flags="--reserves --output",
        outputs=[TABLE],
    ),
    Command(
        "publish",
        tools.PublishOptions,
        help="""Copy files to where the ad server reads them.

        Each keeps its name and its bytes, and appears whole or not at all. In a bucket it gets
        the content type that suits it.""",
        example="reservekit publish floors.json --to s3://my-site/prebid",
        main_flags="--to",
    ),
]
_MEASURE = [
    Command(
        "monitor",
        tools.MonitorOptions,
        help="""What live floors really earn, against a control.

        It reads a log of either auction type in which a random share of the traffic ran without
        the floors. The lift is what was really paid, in all and by segment. It warns when the
        floors lose money, prices move, the log is old, or what was served is not --reserves.

        The columns arm, floor and time are found by their usual names. With no arms, the control
        is the auctions with no floor.""",
        example="reservekit monitor today.parquet --arm-col arm --by slot -o lift.csv\n"
        "reservekit monitor logs --since last-3d --reserves arms.csv --history history.json "
        "--html monitor.html",
        main_flags="--by --arm-col --control --since --history --output --html",
        outputs=[
            output(
                "--history",
                "Keep a record of each day here, as JSON, and a ledger of auctions beside it.",
                "Options",
            ),
            TABLE,
            HTML,
        ],
    ),
    Command(
        "evaluate",
        tools.EvaluateOptions,
        help="""Replay a log under a reserve table or model.

        The table gives revenue, sell-through, welfare and the share of auctions that used a
        fallback: in total, by segment and by bidder.""",
        example="reservekit evaluate today.parquet --reserves floors.csv --report report.json",
        main_flags="--reserves --by --floor-col --output --html",
        outputs=[TABLE, HTML],
    ),
    Command(
        "diff",
        tools.DiffOptions,
        help="""What changes between two tables or Prebid floors files.

        The table has each row that is added, removed or changed, the greatest effect first. A key
        with no row of its own is shown at the fallback that it meets. With a log, it also gives
        the traffic and the revenue at stake.""",
        example="reservekit diff yesterday.csv floors.csv\n"
        "reservekit diff live.json floors.csv today.parquet --by slot -o changes.csv",
        main_flags="--by --output",
        outputs=[TABLE],
    ),
]
_PLAN = [
    Command(
        "simulate-ab",
        tools.AbTestOptions,
        help="""Revenue as reserves are rolled out to more bidders or traffic.

        The table gives lazy and eager revenue for each number of treated bidders. The summary
        says how many auctions a test split by auction needs. Use a log that the reserves were not
        fitted on.""",
        example="reservekit simulate-ab today.parquet --reserves floors.csv -o rollout.csv",
        main_flags="--reserves --treated-share --output --html",
        outputs=[TABLE, HTML],
    ),
    Command(
        "sample-size",
        tools.SampleSizeOptions,
        help="""How many auctions a reserve needs.

        With --auctions or --epsilon, a bound that holds in any market. With a LOG, how soon a
        reserve fitted on auctions like these beats having none, which is usually far sooner.""",
        example="reservekit sample-size --auctions 5000 --delta 0.05 --max-value 20\n"
        "reservekit sample-size bids.parquet --by slot --curve learning.csv",
        main_flags="--by --auctions --epsilon --delta --output --html",
        outputs=[
            TABLE,
            output("--curve", "Write revenue against the number of auctions fitted on."),
            HTML,
        ],
    ),
    Command(
        "generate",
        tools.GenerateOptions,
        help="""Write a synthetic log of any size.

        Two scenarios stand in for an ad server. Each makes one day's log, under the floors of
        --reserves:

        \b
        prebid       a first-price publisher's auctionEnd events; write them as .jsonl
        marketplace  second-price sales in five categories

        The default, and the markets of the papers:

        \b
        exchange     an ad exchange with slots, unequal bidders, features and times
        uniform      independent bids on [0, 1]
        lognormal    independent lognormal bids
        asymmetric   Coey et al., section 5.2
        correlated   Derakhshan et al., section 8
        linear       Munoz Medina and Vassilvitskii, section 7
        bimodal      the same section's second scenario

        Markets that each break one of the papers' assumptions:

        \b
        thin         2,000 segments, most of which have few auctions
        users        repeat users, each with its own price level
        days         days that each have their own price level
        pareto       bids with a heavy tail
        jackpot      price levels with a heavy tail
        floors       floors served at random, most of them too high""",
        example="reservekit generate --auctions 1000000 --bidders 50 --slots 200 -o bids.parquet",
        main_flags="--scenario --auctions --date --reserves --seed --output",
        outputs=[TABLE],
    ),
]

TASKS = {
    "Start here": _START,
    "Set floors for second-price auctions": _SECOND_PRICE,
    "Set floors for first-price auctions, such as Prebid's": _FIRST_PRICE,
    "Serve floors": _SERVE,
    "Measure floors": _MEASURE,
    "Plan and rehearse": _PLAN,
}
"""The commands under the headings that `--help` and the manual group them by."""

COMMANDS = {str(command.name): command for commands in TASKS.values() for command in commands}
