"""The policies that `compare` tries, from the simplest up, and the command that fits each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from reservekit.core.errors import shell_line
from reservekit.jobs.options.fitting import POLICIES, CompareOptions
from reservekit.logs.next_steps import log_arguments
from reservekit.logs.reader import Reading
from reservekit.market.fit import Fit, FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Feature, Policy
from reservekit.solvers.contextual.choice import LEAST_IN_CLUSTER
from reservekit.solvers.contextual.solve import solve_contextual
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.exact import solve_lazy, solve_monopoly, solve_single
from reservekit.solvers.myerson import solve_myerson
from reservekit.solvers.options import LEAST_WINS, FeatureOptions, RecipeOptions
from reservekit.solvers.pooling.eager import pool_eager
from reservekit.solvers.pooling.solve import pool_lazy, pool_single, rests_on_few_bids

NONE, POOLED = POLICIES[0], "pooled-"

# Spark's settings may hold secrets. The others concern only the comparison.
_NOT_REPEATED = (
    "spark_conf",
    "charts",
    "previous",
    "logs",
    "policy",
    "pooling",
    *FeatureOptions.declared,
)


@dataclass(frozen=True)
class Contender:
    """`command` is the start of the line that fits it, and `saves` the end.

    `lacks` says why this log cannot support it. `min_auctions` has what its own command makes of
    that option when it is None or `auto`, where that is unusual. A policy that `is_floors` leaves
    the rule of a second-price auction as it is. `pooling` is None if its command cannot pool.
    """

    name: str
    title: str
    solver: Solver[Fit[Policy]]
    command: Sequence[str]
    lacks: str | None = None
    saves: Sequence[str] = ("-o", "floors.csv")
    min_auctions: Mapping[object, int] = field(default_factory=dict)
    is_floors: bool = True
    pooling: str | None = None

    def command_line(self, options: CompareOptions) -> str:
        """With the options given to `compare`. A frame is called LOG."""
        unwanted = (*_NOT_REPEATED, *(["by"] if self.name == "single" else []))
        given = options.words([name for name in options.given if name not in unwanted])
        name, *own = self.command
        return shell_line(
            ["reservekit", name, *log_arguments(options.logs), *own, *given, *self.saves]
        )

    def and_pooled(self, solver: Solver[Fit[Policy]], pooling: str) -> list["Contender"]:
        """This exact policy, and then its twin. `pooling` is the option given to `compare`."""
        twin = replace(
            self,
            name=POOLED + self.name,
            title=f"a pooled {self.title.partition(' ')[2]}",
            solver=solver,
            command=[*self.command, "--pooling", "auto"],
            lacks=self.lacks or ("--pooling is none." if pooling == "none" else None),
            pooling="auto",
        )
        return [replace(self, command=[*self.command, "--pooling", "none"], pooling="none"), twin]


def contenders(
    reading: Reading, features: Sequence[Feature], options: CompareOptions
) -> list[Contender]:
    """Every policy but no reserve."""
    unnamed = None if reading.has_bidders else "The log names no bidders."
    top_two = "The log has only the top two bids of each auction, and this needs them all."
    partial_bids = unnamed or (None if reading.has_all_bids else top_two)
    by_key = options.min_reserves is not None and bool(reading.log.names.by)
    model = ("--model", "model.json")
    return [
        Contender(
            "single",
            "one reserve for everything",
            partial(_solve_whole, options.pooling == "auto"),
            ["optimize-single", *["--pooling", "none"] * (options.pooling == "none")],
            "It cannot meet --min-reserves by segment." if by_key else None,
        ),
        *Contender(
            "segment",
            "a reserve for each segment",
            solve_single,
            ["optimize-single"],
            None if reading.log.names.by else "No --by column was given.",
        ).and_pooled(pool_single, options.pooling),
        Contender(
            "monopoly",
            "a monopoly price for each bidder",
            solve_monopoly,
            ["optimize-lazy", "--method", "monopoly"],
            partial_bids,
        ),
        *Contender(
            "lazy", "a lazy reserve for each bidder", solve_lazy, ["optimize-lazy"], unnamed
        ).and_pooled(pool_lazy, options.pooling),
        *Contender(
            "eager",
            "an eager reserve for each bidder",
            partial(solve_eager, certify=False),
            ["optimize-eager-lp"],
            partial_bids,
        ).and_pooled(pool_eager, options.pooling),
        Contender(
            "myerson",
            "Myerson's optimal auction",
            solve_myerson,
            ["optimize-myerson"],
            partial_bids or ("It cannot use --random-floors." if options.random_floors else None),
            model,
            {None: LEAST_WINS},
            is_floors=False,
        ),
        Contender(
            "features",
            "reserves from features",
            partial(solve_contextual, RecipeOptions(), [each.name for each in features]),
            ["cluster-reserves", *options.words(FeatureOptions.declared)],
            None if features else "No --feature column was given.",
            model,
            {"auto": LEAST_IN_CLUSTER},
        ),
    ]


def _solve_whole(pools: bool, log: AuctionLog, spec: FitSpec) -> Fit[Policy]:
    """No segment has this many auctions, so only the catch-all row is left."""
    spec = replace(spec, min_auctions=log.count + 1)
    exact = solve_single(log, spec)
    return pool_single(log, spec) if pools and rests_on_few_bids(log, exact.policy) else exact
