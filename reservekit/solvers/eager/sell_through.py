"""`--min-sell-through` for eager reserves, by a Lagrangian search.

Best responses under a hard limit let the first bidders spend all the slack. So a premium is put
on each sale, which is the same as valuing an unsold item less, and is searched until just enough
sells. Best responses under the hard limit then spend what is left over.
"""

from dataclasses import replace

from reservekit.core.arrays import Floats
from reservekit.solvers.eager.bounds.certificate import Certificate, proven_gain
from reservekit.solvers.eager.bounds.dual import descend
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.polish import polish
from reservekit.solvers.eager.problem import Allowed, Candidates, Problem

_TRIALS = 10


def selling_enough(
    problem: Problem, allowed: Allowed, safe: Candidates, best: Candidates, clock: Clock
) -> tuple[Candidates, float]:
    """Reserves that sell enough, and the premium at which they were found.

    `best` ignores the limit, and `safe` meets it. The answer earns at least what `safe` does.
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

    mixed = Candidates.join(*tried).best(problem, allowed.required_sales)
    answers = [polished(start.reserves[0]) for start in (mixed, safe)]
    return max(answers, key=lambda answer: answer.gain.sum()), enough or too_low


def proven_gain_selling(problem: Problem, allowed: Allowed, premium: float, clock: Clock) -> float:
    """A gain that no reserves pass while they sell enough."""
    rewarded = _at_premium(problem, premium)
    certificates = (Certificate.of_second_bids(rewarded), descend(rewarded, clock)[0])
    most = min(float(proven_gain(rewarded, each).sum()) for each in certificates)
    return most - premium * allowed.required_sales


def _at_premium(problem: Problem, premium: float) -> Problem:
    return replace(problem, unsold_value=problem.unsold_value - premium)
