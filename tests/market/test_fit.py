"""What solvers declare, and what follows from it."""

from dataclasses import replace

import pytest

from reservekit.core.errors import UsageError
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Limits
from reservekit.market.policies.policy import EVERY_BID
from reservekit.market.tally import with_random_floors
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.exact import solve_lazy, solve_monopoly, solve_single
from reservekit.solvers.myerson import solve_myerson
from tests.support import brute

TICKED = FitSpec(limits=Limits(tick=0.5))
SELLING = replace(TICKED, limits=Limits(tick=0.5, min_sell_through=0.5))


@pytest.fixture
def log():
    frame = brute.frame([brute.Sale([("a", 3.0), ("b", 1.0)], floor=floor) for floor in (0, 2)])
    return read_log(frame, LogOptions(floor_col="logged_floor"), EVERY_BID).log


def test_a_solver_says_why_it_will_not_fit_in_one_pass(log):
    why_not = solve_single.capabilities.why_not_one_pass
    assert why_not(log, TICKED, False) is None
    assert solve_lazy.capabilities.why_not_one_pass(log, FitSpec(), True) is None
    assert "only with --tick" in why_not(log, FitSpec(), False)
    assert "--value-col" in why_not(log.with_seller_value(0.0), TICKED, False)
    assert "--random-floors" in why_not(with_random_floors(log), TICKED, False)
    assert "--min-sell-through" in why_not(log, SELLING, False)
    assert "no one-pass form" in solve_monopoly.capabilities.why_not_one_pass(log, TICKED, True)


def test_an_option_that_a_solver_does_not_declare_is_refused(log):
    with pytest.raises(UsageError, match="myerson solver does not support --value-col"):
        solve_myerson(log.with_seller_value(0.0), FitSpec())
    with pytest.raises(UsageError, match="--min-sell-through with --random-floors"):
        solve_eager(with_random_floors(log), SELLING)
    assert solve_eager(log, SELLING).table.filter(bidder="a")["reserve"].item() == 3
