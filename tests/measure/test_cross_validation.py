import pytest

import reservekit


@pytest.mark.parametrize("optimise", [reservekit.optimize_single, reservekit.optimize_lazy])
def test_on_thousands_of_thin_segments_auto_earns_more_on_fresh_auctions(optimise):
    log, fresh = (
        reservekit.generate(auctions=30_000, slots=3000, seed=seed).table for seed in (0, 1)
    )
    exact, auto = (
        optimise(log, by="slot", min_auctions=least, holdout=0, pooling="none")
        for least in (1, "auto")
    )
    assert exact.report["input"]["segments"] > 2500
    assert exact.report["revenue"]["optimized"] > auto.report["revenue"]["optimized"]
    later = [
        reservekit.evaluate(fresh, fit).report["revenue"]["optimized"] for fit in (exact, auto)
    ]
    assert later[1] > 1.02 * later[0]


def test_auto_keeps_segments_that_have_the_evidence():
    log = reservekit.generate(auctions=20_000, slots=4, bids_per_auction=2).table
    table, report = reservekit.optimize_single(log, by="slot", min_auctions="auto", holdout=0)
    assert table.height == 5
    assert report["fit"]["min_auctions"] <= table["auctions"].min()
