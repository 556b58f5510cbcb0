"""The search for eager reserves on auctions that are all in memory."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from reservekit.core.arrays import Floats, concat, generator, round_total
from reservekit.core.reports.fitting import EagerMethods, FitSections, Rounding
from reservekit.core.warnings import Code, Notice
from reservekit.market.fit import Fit
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.eager.bound import Certificate, descend, proven_gain
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.grid import Grid, Lottery
from reservekit.solvers.eager.lp import count_variables, solve_lp
from reservekit.solvers.eager.polish import polish
from reservekit.solvers.eager.problem import Allowed, Candidates, Problem
from reservekit.solvers.eager.rows import TableRows, baselines
from reservekit.solvers.options import SearchOptions

MEMORY_OVERHEAD = 16.0
"""The search's peak memory, as a multiple of the auctions' own size."""

# Work is counted in bids replayed.
_DRAWS, _LEAST_DRAWS, _DRAWING_WORK = 200, 8, 20_000_000
_MOST_STARTS, _POLISHING_WORK = 32, 400_000


@dataclass(frozen=True)
class EagerFit(Fit[ReserveTable]):
    """A fitted eager table, with an upper bound on any eager revenue and each method's revenue."""

    upper_bound: float = math.inf
    methods: EagerMethods = field(default_factory=lambda: EagerMethods(baselines={}))


@dataclass
class EagerSearch:
    """The state of one search for eager reserves. `proposals` has each method's first answer.

    `worth_unsold` is what selling nothing would earn. `premium` is the artificial reward per sale
    that was last needed to meet `--min-sell-through`.
    """

    rows: TableRows
    problem: Problem
    allowed: Allowed
    options: SearchOptions
    clock: Clock
    worth_unsold: float
    proposals: dict[str, Candidates] = field(default_factory=dict)
    spare_draws: list[Candidates] = field(default_factory=list)
    bounds: list[Floats] = field(default_factory=list)
    methods: EagerMethods = field(default_factory=lambda: EagerMethods(baselines={}))
    notices: list[Notice] = field(default_factory=list)
    premium: float = 0.0

    def propose(self, grid: Grid | None, certify: bool) -> None:
        """Collect candidate reserves from simple baselines, the LP or descent on its dual."""
        problem, method = self.problem, self.options.method
        self.proposals = baselines(self.rows, problem, self.allowed)
        descent = None
        if grid is not None:
            if math.isfinite(self.clock.left):
                # HiGHS may overrun its time and then return nothing, so a fallback comes first.
                descent = descend(problem, self.clock.share(0.3), whole=certify)
            if self._relax(grid):
                return
        rounds = method in ("auto", "dual") or (method == "lp" and "lp" not in self.proposals)
        if rounds or certify:
            clock = self.clock.share(0.5 if self.options.polish else 0.8)
            certificate, lottery = descent or descend(problem, clock, whole=certify)
            if rounds:
                self.methods["dual"] = self._round("dual", lottery)
            if certify:
                self.bounds.append(proven_gain(problem, certificate))

    def _relax(self, grid: Grid) -> bool:
        """Propose reserves from the LP. Return True if its revenue bound cannot be tightened."""
        problem, options = self.problem, self.options
        found = solve_lp(problem, grid, self.clock.share(0.7 if options.method == "lp" else 0.4))
        if found is None:
            if "lp" not in self.clock.cut_short:
                message = "HiGHS could not solve the LP, so the reserves come from other methods."
                self.notices.append(Notice(Code.LP_FAILED, message))
            return False
        self.methods["lp"] = {
            "value": self._revenue(found.gain),
            "variables": int(count_variables(problem, grid).sum()),
            "grid": options.grid,
            "grid_spacing": options.grid_spacing,
            **self._round("lp", found.lottery),
        }
        self.bounds.append(proven_gain(problem, found.certificate))
        return bool(self.bounds[-1].sum() <= found.gain * (1 + 1e-9))

    def _round(self, method: str, lottery: Lottery) -> Rounding:
        """Draw reserves at random, and propose the best draw, or the lowest reserves if better."""
        problem, allowed = self.problem, self.allowed
        size = max(problem.size, problem.rows, problem.segments)
        affordable = _DRAWS if method == "lp" else max(_DRAWING_WORK // size, _LEAST_DRAWS)
        wanted = self.options.draws or min(_DRAWS, affordable)
        at_once = max(_POLISHING_WORK // size, 1)
        random = generator(self.rows.spec.seed, 3)
        zero, single = self.proposals["zero"], self.proposals["single"].reserves[0]
        best, drawn, total = zero, 0, 0.0
        clock = self.clock.share(0.3)
        while drawn < wanted and not (drawn and clock.stops("rounding")):
            reserves = lottery.draw(random, min(at_once, wanted - drawn), single)
            draws = Candidates.of(problem, allowed.nearest(reserves))
            if not drawn:
                self.spare_draws.append(draws[: _MOST_STARTS // 2])
            drawn, total = drawn + len(draws), total + float(draws.gain.sum())
            best = self._better(best, concat([best, draws]))
        self.proposals[method] = best
        mean, revenue = self._revenue(total / drawn), self._revenue(self.written_gain(best))
        return Rounding(draws=drawn, mean_draw_revenue=mean, revenue=revenue)

    def _better(self, safe: Candidates, candidates: Candidates) -> Candidates:
        """Combine each segment's best candidate. If sales are required, keep `safe` if better."""
        required = self.allowed.required_sales
        mixed = concat([self.proposals["zero"], candidates]).best(self.problem, required)
        return safe if required and safe.gain.sum() > mixed.gain.sum() else mixed

    def choose(self) -> Candidates:
        """Return the final reserves: the requested method's, or the best of all, after tuning."""
        problem, allowed, method = self.problem, self.allowed, self.options.method
        if method in self.proposals and method not in self.clock.cut_short:
            starts = safe = self.proposals[method]
        else:
            starts = concat(list(self.proposals.values()))
            leader = max(self.proposals.values(), key=lambda proposal: proposal.gain.sum())
            safe = self._better(leader, starts)
        if not self.options.polish:
            return safe
        room = min(max(_POLISHING_WORK // max(problem.size, problem.rows, 1), 1), _MOST_STARTS)
        if len(starts) > 1:
            starts = concat([starts.leading(problem, room), *self.spare_draws])[:room]
        copies = len(starts)
        clock = self.clock.share(0.3 if allowed.required_sales else 1.0)
        reserves = polish(
            problem.repeated(copies), allowed.repeated(copies), starts.reserves.ravel(), clock
        )
        best = Candidates.of(problem, reserves.reshape(starts.reserves.shape)).best(problem)
        if not allowed.sells_enough(best.sales):
            best, self.premium = selling_enough(problem, allowed, safe, best, self.clock)
        return best

    def bound(self) -> Floats:
        """Return each segment's tightest proven limit on the revenue gain over selling nothing."""
        plain = proven_gain(self.problem, Certificate.of_second_bids(self.problem))
        return np.min([plain, *self.bounds], axis=0)

    @property
    def baselines(self) -> dict[str, Candidates]:
        return {name: each for name, each in self.proposals.items() if name not in self.methods}

    def written_gain(self, proposal: Candidates) -> float:
        """Return what these reserves gain over selling nothing, once `--shrink` is applied."""
        if self.rows.spec.limits.shrink < 1:
            proposal = Candidates.of(self.problem, self.rows.as_written(proposal.reserves[0]))
        return float(proposal.gain.sum())

    def certified(self, table: ReserveTable, best: Candidates) -> EagerFit:
        """The fit with its upper bound, and the revenue of each method that was tried."""
        allowed, methods, most = self.allowed, self.methods, float(self.bound().sum())
        for name, each in self.baselines.items():
            methods["baselines"][name] = self._revenue(self.written_gain(each))
        sections, notices, bound = FitSections(), tuple(self.notices), self._revenue(most)
        if self.premium:
            most = min(most, proven_gain_selling(self.problem, allowed, self.premium, self.clock))
        if allowed.required_sales:
            gap = round_total(max(most - best.gain.sum(), 0.0))
            sections["guardrails"] = {"sell_through_gap": gap}
        return EagerFit(table, table.frame, sections, notices, upper_bound=bound, methods=methods)

    def _revenue(self, gain: float) -> float:
        """Convert a gain over selling nothing into revenue, rounded as a replay rounds it."""
        return round_total(float(gain) + self.worth_unsold)


_TRIALS = 10


def selling_enough(
    problem: Problem, allowed: Allowed, safe: Candidates, best: Candidates, clock: Clock
) -> tuple[Candidates, float]:
    """Find eager reserves that meet `--min-sell-through`. Also returns the reward per sale used.

    Under a hard limit, the first reserves to rise would use up all the sales to spare. So each sale
    is given an artificial reward, tuned until just enough sells, and the hard limit comes last.
    `best` may break the limit, and `safe` must meet it. The result earns at least what `safe` does.
    """
    unlimited = replace(allowed, required_sales=0.0)
    tried = [Candidates.of(problem, allowed.window.low), safe, best]
    too_low, enough = 0.0, None
    premium = float(best.gain.sum() / problem.auctions.weight.sum()) / 2
    premium = premium or float(problem.price.mean())
    for _ in range(_TRIALS):
        reserves = polish(_at_premium(problem, premium), unlimited, tried[-1].reserves[0], clock)
        tried.append(Candidates.of(problem, reserves))
        if allowed.sells_enough(tried[-1].sales):
            enough = premium
        else:
            too_low = premium
        premium = 4 * too_low if enough is None else (too_low + enough) / 2
        if clock.stops("polish"):
            break

    def polished(start: Floats) -> Candidates:
        return Candidates.of(problem, polish(problem, allowed, start, clock))

    mixed = concat(tried).best(problem, allowed.required_sales)
    answers = [polished(start.reserves[0]) for start in (mixed, safe)]
    return max(answers, key=lambda answer: answer.gain.sum()), enough or too_low


def proven_gain_selling(problem: Problem, allowed: Allowed, premium: float, clock: Clock) -> float:
    """An upper bound on the gain of any eager reserves that meet `--min-sell-through`."""
    rewarded = _at_premium(problem, premium)
    certificates = (Certificate.of_second_bids(rewarded), descend(rewarded, clock)[0])
    most = min(float(proven_gain(rewarded, each).sum()) for each in certificates)
    return most - premium * allowed.required_sales


def _at_premium(problem: Problem, premium: float) -> Problem:
    return replace(problem, unsold_value=problem.unsold_value - premium)
