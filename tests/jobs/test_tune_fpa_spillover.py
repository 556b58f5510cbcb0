"""What the tuner does and says when the control's own revenue falls."""

import numpy as np
import polars as pl
import pytest

from reservekit import tune_fpa
from tests.support.live_market import codes, guesses, serve

START = 0.4


def run(settled, by_arm):
    """Demand moves half of the way, in each round, to what the mean floor calls for."""
    random, demand = np.random.default_rng(0), 1.0
    results = [tune_fpa(initial_reserve=START, control_share=0.3, max_change=1)]
    for _ in range(21):
        table = results[-1].table
        log = serve(table, {"a": 1}, 6000, random, label="{arm}")
        log = log.with_columns(bid=pl.when(pl.Series(random.random(6000) < demand)).then("bid"))
        named = {"arm_col": "served"} if by_arm else {"floor_col": "floor"}
        results.append(tune_fpa(log, state=results[-1], **named))
        demand += (settled(table["reserve"].dot(table["share"])) - demand) / 2
    return results


def statuses(results):
    return [each.report["learning"]["status"] for each in results]


@pytest.mark.parametrize("by_arm", [False, True])
def test_floors_that_drive_buyers_away_are_checked_and_then_held(by_arm):
    results = run(lambda floor: 1 - 0.5 * (floor - START), by_arm)
    first = statuses(results).index("checking")
    assert statuses(results)[first:] == ["checking"] * 7 + ["holding"] * (len(results) - first - 7)
    for result in results[first:]:
        assert codes(result) == ["spillover"]
        assert result.table["reserve"].to_list() == [START] * 3
    last = results[-1]
    learning = last.report["learning"]
    assert learning["spillover"]["overall_change"] < 0 < learning["spillover"]["recovery"]
    assert learning["cumulative"]["overstated"]
    assert guesses(last) == {None: START}
    assert learning["reason"] in last.html().replace("&#39;", "'")
    freed = tune_fpa(state=last, spillover="off")
    assert (statuses([freed]), codes(freed)) == (["learning"], [])
    assert guesses(freed)[None] > 1
    assert freed.report["learning"]["cumulative"]["overstated"]
    assert last.frames["watch"].height == 21


def test_a_market_that_merely_sags_gets_its_floors_back():
    results = run(lambda floor: 0.7, by_arm=False)
    assert statuses(results).count("checking") == 7
    learning = results[-1].report["learning"]
    assert (learning["status"], codes(results[-1])) == ("learning", [])
    assert "reasons of its own" in learning["reason"]
    assert guesses(results[-1])[None] == pytest.approx(1.25, rel=0.15)
