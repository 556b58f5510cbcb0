"""The policies that `compare` tries, from the simplest up, and the command that fits each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from reservekit.core.errors import shell_line
from reservekit.jobs.options.fitting import POLICIES, CompareOptions
from reservekit.logs.next_steps import log_arguments
from reservekit.logs.reader import Reading
from reservekit.market.fit import DeclaredSolver, Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Feature, Policy
from reservekit.solvers.contextual.choice import LEAST_IN_CLUSTER
from reservekit.solvers.contextual.solve import contextual_solver
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.exact import solve_lazy, solve_monopoly, solve_single
from reservekit.solvers.myerson import solve_myerson
from reservekit.solvers.options import LEAST_WINS, FeatureOptions, RecipeOptions
from reservekit.solvers.pooling.eager import pool_eager
from reservekit.solvers.pooling.solve import pool_lazy, pool_single, rests_on_few_bids

NONE, POOLED = POLICIES[0], "pooled-"
_AnySolver = DeclaredSolver[..., Any]

# Options that a suggested command leaves out. Spark's may hold secrets, and the rest are compare's.
_NOT_REPEATED = {"spark_conf", "charts", "previous", "logs", "policy", "pooling"}
_NOT_REPEATED |= set(FeatureOptions.declared)


@dataclass(frozen=True)
class CandidatePolicy:
    """A policy that `compare` tries, with its solver and the command that would fit it.

    `skip` is the reason not to try it, if there is one. `min_auctions` maps the user's
    `--min-auctions` (None if unset) to the value that the command would use. `is_floors` is false
    if the policy also reranks bids. `pooling` is the command's `--pooling`, if it has one.
    """

    name: str
    title: str
    solver: _AnySolver
    command: Sequence[str]
    skip: str | None = None
    output: Sequence[str] = ("-o", "floors.csv")
    min_auctions: Mapping[object, int] = field(default_factory=dict)
    is_floors: bool = True
    pooling: str | None = None

    @property
    def needs_all_bids(self) -> bool:
        return self.solver.capabilities.needs.all_bids or not self.is_floors

    def why_skipped(self, reading: Reading, spec: FitSpec) -> str | None:
        """Say why this policy cannot be fitted on the log with these options, if it cannot."""
        if self.solver.capabilities.needs.bidders and not reading.has_bidders:
            return "The log names no bidders."
        if self.needs_all_bids and not reading.has_all_bids:
            return "The log has only the top two bids of each auction, and this needs them all."
        unsupported = self.solver.capabilities.unsupported(reading.log, spec)
        return self.skip or (unsupported and f"It cannot use {unsupported}.")

    def command_line(self, options: CompareOptions) -> str:
        """Return the shell command that fits this policy with the options given to `compare`."""
        unwanted = _NOT_REPEATED | ({"by"} if self.name == "single" else set())
        given = options.words([name for name in options.given if name not in unwanted])
        (name, *own), logs = self.command, log_arguments(options.logs)
        return shell_line(["reservekit", name, *logs, *own, *given, *self.output])


def candidates(options: CompareOptions, features: Sequence[Feature]) -> list[CandidatePolicy]:
    """List the policies that `compare` can try, simplest first. Having no reserve is not listed."""
    unpooled, model = options.pooling == "none", ("--model", "model.json")

    def with_pooled(exact: CandidatePolicy, solver: _AnySolver) -> list[CandidatePolicy]:
        pooled = CandidatePolicy(
            POOLED + exact.name,
            f"a pooled {exact.title.partition(' ')[2]}",
            solver,
            [*exact.command, "--pooling", "auto"],
            exact.skip or ("--pooling is none." if unpooled else None),
            pooling="auto",
        )
        command = [*exact.command, "--pooling", "none"]
        return [replace(exact, command=command, pooling="none"), pooled]

    capabilities = replace(solve_single.capabilities, one_pass=None)
    overall = capabilities(partial(_solve_overall, not unpooled))
    search = solve_eager.capabilities(partial(solve_eager, certify=False))
    by_key = options.min_reserves is not None and options.by
    no_by = None if options.by else "No --by column was given."
    segment = CandidatePolicy(
        "segment", "a reserve for each segment", solve_single, ["optimize-single"], no_by
    )
    lazy = CandidatePolicy("lazy", "a lazy reserve for each bidder", solve_lazy, ["optimize-lazy"])
    eager = CandidatePolicy(
        "eager", "an eager reserve for each bidder", search, ["optimize-eager-lp"]
    )
    return [
        CandidatePolicy(
            "single",
            "one reserve for everything",
            overall,
            ["optimize-single", *["--pooling", "none"] * unpooled],
            "It cannot meet --min-reserves by segment." if by_key else None,
        ),
        *with_pooled(segment, pool_single),
        CandidatePolicy(
            "monopoly",
            "a monopoly price for each bidder",
            solve_monopoly,
            ["optimize-lazy", "--method", "monopoly"],
        ),
        *with_pooled(lazy, pool_lazy),
        *with_pooled(eager, pool_eager),
        CandidatePolicy(
            "myerson",
            "Myerson's optimal auction",
            solve_myerson,
            ["optimize-myerson"],
            output=model,
            min_auctions={None: LEAST_WINS},
            is_floors=False,
        ),
        CandidatePolicy(
            "features",
            "reserves from features",
            contextual_solver(RecipeOptions(), features),
            ["cluster-reserves", *options.words(FeatureOptions.declared)],
            None if features else "No --feature column was given.",
            output=model,
            min_auctions={"auto": LEAST_IN_CLUSTER},
        ),
    ]


def _solve_overall(pools: bool, log: AuctionLog, spec: FitSpec) -> Fit[Policy]:
    """Fit one reserve for the whole log, ignoring its segments."""
    spec = replace(spec, min_auctions=log.count + 1)  # No segment has this many.
    exact = solve_single(log, spec)
    return pool_single(log, spec) if pools and rests_on_few_bids(log, exact.policy) else exact
