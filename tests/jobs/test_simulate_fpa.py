import numpy as np
import polars as pl
import pytest

from benchmarks import first_price_table as paper
from reservekit import InputError, UsageError, simulate_fpa
from reservekit.solvers.first_price.options import ALGORITHMS, PAPER_ALGORITHMS

AUTO_TARGETS = {"perfect": 93, "equilibrium": 97, "epsilon": 93, "mixture": 92.5, "none": 97}
LOG = pl.DataFrame(
    {
        "top_bid": np.random.default_rng(0).lognormal(0, 0.5, 3000) * np.tile([1, 30, 2], 1000),
        "slot": ["a", "^b$", "*"] * 1000,
    }
)


def test_table_one_is_replicated():
    assert paper.widest_gap(paper.table_one(paper.our_shares)[0], paper.PAPER) <= 3.5


@pytest.mark.parametrize(("response", "target"), AUTO_TARGETS.items())
def test_auto_meets_its_target(response, target):
    assert 100 * paper.learning(response, "auto")["served_share_of_best"] >= target


def test_auto_beats_the_five_on_lognormal_bids():
    def served(algorithm):
        result = simulate_fpa(LOG, where="slot = 'a'", algorithm=algorithm, rounds=50)
        return result.report["learning"]["served_share_of_best"]

    assert served("auto") > max(map(served, PAPER_ALGORITHMS))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_prices_times_a_million_change_only_the_units(algorithm):
    options = {"algorithm": algorithm, "response": "epsilon", "rounds": 15, "trials": 6}
    plain, scaled = (simulate_fpa(LOG, by="slot", price_scale=k, **options) for k in (1, 1e6))
    np.testing.assert_allclose(scaled.table["reserve"], plain.table["reserve"] * 1e6)
    shares = [each.frames["trace"]["served_share_of_best"] for each in (plain, scaled)]
    np.testing.assert_allclose(*shares, rtol=1e-7)


def test_the_report_and_trace_of_the_papers_setting():
    result = simulate_fpa(rounds=4, trials=5)
    learning, trace = result.report["learning"], result.frames["trace"]
    assert (learning["best_reserve"], learning["best_revenue"]) == (1.25, 0.625)
    assert trace["share_of_best"][0] == pytest.approx(0.84)
    assert learning["share_of_best"] == pytest.approx(trace["share_of_best"].mean())
    assert trace["reserve_low"][3] < trace["reserve"][3] < trace["reserve_high"][3]
    assert [each["code"] for each in result.report["warnings"]] == ["assumed-response"]


def test_segments_have_their_own_rows_whatever_the_row_order():
    table, again = (simulate_fpa(log, by="slot", rounds=5).table for log in (LOG, LOG.reverse()))
    assert table.equals(again)
    assert table["slot"].to_list() == ["*", "^b$", "a"]
    assert table["reserve"][1] > 15 * table["reserve"][2]


def test_trials_held_by_max_change_draw_a_warning():
    held, free = (
        simulate_fpa(tick=0.05, max_change=change, rounds=10, trials=4) for change in (0.05, 0.1)
    )
    assert held.report["learning"]["reserve"] == 0.5 < free.report["learning"]["reserve"]
    assert held.report["warnings"][1]["code"] == "held-by-max-change"
    assert "--max-change 0.1 would" in held.report["warnings"][1]["message"]
    assert len(free.report["warnings"]) == 1


def test_a_freak_bid_draws_a_warning():
    log = pl.concat([LOG, pl.DataFrame({"top_bid": [1e9], "slot": ["a"]})])
    assert "outlier" in [each["code"] for each in simulate_fpa(log, rounds=1).report["warnings"]]


@pytest.mark.parametrize(
    "options",
    [{"samples": 3}, {"initial_reserve": 9}, {"by": "slot"}, {"shading": 0}, {"ladder": [1]}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(UsageError):
        simulate_fpa(**options)


def test_a_log_without_bids_is_refused():
    with pytest.raises(InputError, match="has a bid"):
        simulate_fpa(pl.DataFrame({"top_bid": [0.0, 0.0]}))
