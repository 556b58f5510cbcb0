"""The default fit's interval, against what the table that it writes earns on fresh auctions."""

from benchmarks.served import Market, figures, trial


def test_the_interval_covers_what_the_served_table_earns():
    markets = [Market(1500, 60, 7, floor, visits=5) for floor in (0.2, 0.4, 1.1)]
    found = figures([trial(each, seed, fresh=30_000) for each in markets for seed in range(10)])
    assert found["covers"] >= 0.9
    assert found["width"] <= 1.5
    assert found["useless"] > 0.2 and found["wrong passes"] <= 0.05
    assert found["earned"] > 0
    assert found["rows under floor"] == 0
