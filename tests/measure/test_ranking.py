import numpy as np
import polars as pl
import pytest
from scipy import stats

from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.policy import FlatReserve
from reservekit.measure.holdout import Split
from reservekit.measure.selection import rank


def held_out(top, second):
    log = read_log(pl.DataFrame({"top_bid": top, "second_bid": second}), LogOptions()).log
    return Split(log, log, "random")


def flat(*reserves):
    return {str(reserve): FlatReserve(reserve) for reserve in reserves}


@pytest.mark.parametrize("seed", range(10))
def test_verdicts_are_those_of_paired_t_tests_with_bonferroni(seed):
    second, top = np.sort(np.random.default_rng(seed).random((2, 400)), axis=0)
    reserves = (0, 0.2, 0.35, 0.5, 0.7)
    earned = {str(r): np.where(top >= r, np.maximum(second, r), 0) for r in reserves}
    order = sorted(earned, key=lambda name: -earned[name].sum())

    def beats(rival, own):
        test = stats.ttest_rel(earned[rival], earned[own], alternative="greater")
        return rival != own and test.pvalue < 0.025 / 4

    beaten_by = {own: next((rival for rival in order if beats(rival, own)), None) for own in earned}
    ranking = rank(held_out(top, second), flat(*reserves), 0.0)
    assert [(each.name, each.beaten_by) for each in ranking.standings] == [
        (name, beaten_by[name]) for name in order
    ]
    assert ranking.recommended.name == next(name for name in earned if not beaten_by[name])


def test_of_equal_earners_the_simplest_leads():
    ranking = rank(held_out([2.0] * 20, [1.0] * 20), flat(0, 0.5, 1), 0.0)
    assert ranking.recommended is ranking.standings[0]
    assert ranking.recommended.name == "0"


def test_a_wild_policy_that_earns_less_than_none_is_not_recommended():
    log = held_out([2.0] * 99 + [90.0], [1.0] * 100)
    ranking = rank(log, flat(0, 90, 1.5), 0.0)
    beaten_by = {each.name: each.beaten_by for each in ranking.standings}
    assert beaten_by == {"1.5": None, "0": "1.5", "90": None}
    assert ranking.recommended.name == "1.5"
