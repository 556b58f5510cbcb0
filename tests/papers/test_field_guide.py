"""Paes Leme, Pál and Vassilvitskii, sections 4 and 7.2: lazy reserves against eager ones."""

import itertools
import math
import random
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import reservekit
from benchmarks import field_guide
from tests.solvers.eager.oracles import COLUMNS, optimum, random_sales
from tests.support import brute
from tests.support.brute import Sale


def best_lazy(sales):
    """Every vector of reserves, each at 0 or at one of its bidder's bids."""
    own = {}
    for sale in sales:
        for bidder, price in sale.ranked:
            own.setdefault(bidder, {0.0}).add(price)
    return max(
        brute.revenue(sales, dict(zip(own, vector, strict=True)).get, "lazy")
        for vector in itertools.product(*own.values())
    )


def earned(job, logs, **options):
    """What a job's table earns on each log. They are fitted together, a segment each."""
    sales = [replace(sale, segment=str(at)) for at, log in enumerate(logs) for sale in log]
    frame = brute.frame(sales)
    fit = job(frame, by="segment", pooling="none", **COLUMNS | options)
    replayed = reservekit.evaluate(frame, fit, **COLUMNS).table.filter(level="segment")
    found = dict(replayed.select("segment", "optimized").rows())
    return np.array([found[str(at)] for at in range(len(logs))])


def both(sales):
    """The report's `revenue` for lazy reserves, and for eager ones."""
    jobs = (reservekit.optimize_lazy, reservekit.optimize_eager_lp)
    return [job(brute.frame(sales), pooling="none", **COLUMNS).report["revenue"] for job in jobs]


def test_theorem_4_1_neither_rule_earns_over_twice_the_other():
    logs = [random_sales(seed, "abc", (3, 8), plain=True) for seed in range(150)]
    lazy, eager = earned(reservekit.optimize_lazy, logs), earned(reservekit.optimize_eager_lp, logs)
    assert lazy == pytest.approx([best_lazy(log) for log in logs])
    assert eager == pytest.approx([optimum(log) for log in logs])
    assert (lazy <= 2 * eager).all()
    assert (eager <= 2 * lazy).all()
    assert (lazy > 1.01 * eager).sum() >= 5
    assert (eager > 1.01 * lazy).sum() >= 5
    # The proof says which eager reserves earn half of the lazy optimum.
    reused = earned(reservekit.optimize_eager_lp, logs, method="lazy", polish=False)
    assert (lazy <= reused + [brute.revenue(log, lambda _: 0) for log in logs]).all()


NOISE = 1e-9


def rare_high_bids(n, order, high, chance):
    """An auction of Example 4.2. The paper's noise breaks ties, here in the given order."""
    bids = [(f"b{b}", (n if b in high else 1) + NOISE * (n - at)) for at, b in enumerate(order)]
    return Sale(bids, weight=chance)


def example_4_2(n):
    """The chances of 0, 1 and more high bids, and the best lazy and eager revenues.

    A lazy reserve is 1 or n for all. Eager reserves are n for all but one bidder, who gets 1.
    """
    none, one = (1 - n**-2) ** n, (1 - n**-2) ** (n - 1) / n
    more = 1 - none - one
    lazy = max(none + one + n * more, n * (1 - none))
    return (none, one, more), lazy, none + one * (1 / n + n - 1) + n * more


def test_example_4_2_on_its_whole_distribution():
    n, chance = 3, 1 / 9
    sales = [
        rare_high_bids(n, order, high, chance**count * (1 - chance) ** (n - count) / 6)
        for order in itertools.permutations(range(n))
        for count in range(n + 1)
        for high in itertools.combinations(range(n), count)
    ]
    truth = example_4_2(n)[1:]
    assert (best_lazy(sales), optimum(sales)) == pytest.approx(truth)
    assert [found["optimized"] for found in both(sales)] == pytest.approx(truth)


@pytest.mark.parametrize(("n", "ratio"), [(3, 1.33), (10, 1.71), (50, 1.93)])
def test_example_4_2_eager_reserves_earn_nearly_twice_as_much(n, ratio):
    """Bidders are alike, so each takes its turn on top, and two high bids stand for more."""
    chances, *truth = example_4_2(n)
    orders = [[(first + at) % n for at in range(n)] for first in range(n)]
    lazy, eager = both(
        [
            rare_high_bids(n, order, order[:count], chance / n)
            for order in orders
            for count, chance in enumerate(chances)
        ]
    )
    assert [lazy["optimized"], eager["optimized"]] == pytest.approx(truth)
    assert eager["optimized"] / lazy["optimized"] == pytest.approx(ratio, abs=0.005)


def example_4_3(log_m, steps=8):
    """The log, and the best lazy and eager revenues.

    Bidder a's equal-revenue bids are on a ladder from 1 to M, with `steps` rungs to each factor
    of e. Lazily, a pays b's bid, and b pays M when alone. Eagerly, a reserve for b at some rung
    is all that b pays when alone, and below that rung a is left to pay 1.
    """
    m, top, fall = math.exp(log_m), log_m * steps, 1 - math.exp(-1 / steps)
    alone, rungs = log_m / m, [math.exp(at / steps) for at in range(top + 1)]
    sales = [Sale([("b", m)], weight=alone)] + [
        Sale([("a", x), ("b", x * (1 - NOISE))], weight=(1 - alone) / x * (fall if at < top else 1))
        for at, x in enumerate(rungs)
    ]
    eager = max(
        alone * x + (1 - alone) * (2 - 1 / x + (top - at) * fall) for at, x in enumerate(rungs)
    )
    return sales, log_m + (1 - alone) * (1 + top * fall), eager


def test_example_4_3_has_its_closed_form():
    sales, *truth = example_4_3(4, steps=2)
    assert (best_lazy(sales), optimum(sales)) == pytest.approx(truth)


@pytest.mark.parametrize(("log_m", "ratio"), [(4, 1.44), (12, 1.73), (30, 1.85)])
def test_example_4_3_lazy_reserves_earn_nearly_twice_as_much(log_m, ratio):
    sales, *truth = example_4_3(log_m)
    lazy, eager = both(sales)
    assert [lazy["optimized"], eager["optimized"]] == pytest.approx(truth)
    assert lazy["optimized"] / eager["optimized"] == pytest.approx(ratio, abs=0.005)
    assert eager["certified_ratio"] > 0.99


def symmetric(draw):
    auctions = [draw.sample(range(1, 30), 3) for _ in range(3)]
    orders = itertools.chain.from_iterable(map(itertools.permutations, auctions))
    return [Sale(list(zip("abc", bids, strict=True))) for bids in orders]


def independent(draw):
    own = [[(bidder, draw.lognormvariate(0, 1)) for _ in range(3)] for bidder in "abc"]
    return [Sale(list(bids)) for bids in itertools.product(*own)]


@pytest.mark.parametrize("market", [symmetric, independent])
def test_theorems_4_4_and_4_5_eager_reserves_earn_at_least_as_much(market):
    logs = [market(random.Random(seed)) for seed in range(20)]
    lazy, eager = earned(reservekit.optimize_lazy, logs), earned(reservekit.optimize_eager_lp, logs)
    assert (eager >= lazy * (1 - 1e-12)).all()
    assert (eager > 1.01 * lazy).any()


def test_tables_1_and_2_are_what_auctions_run_one_at_a_time_give():
    log = field_guide.slot(1, 300, 3)
    sales = [Sale(bids.select("bidder", "bid").rows()) for bids in log.partition_by("auction_id")]
    fits = field_guide.fitted(log)
    reserves = {name: dict(fit.table["bidder", "reserve"].rows()) for name, fit in fits.items()}
    for (bidder,), own in log.filter(pl.col("bid") > 0).group_by("bidder"):
        alone = [Sale([(bidder, bid)]) for bid in own["bid"]]
        assert reserves["monopoly"][bidder] == brute.best_single(alone)[0]

    def totals(reserve_of, rule):
        sold = filter(None, (brute.run(sale, reserve_of, rule) for sale in sales))
        return np.sum([(price, bid) for _, bid, price in sold], axis=0)

    def change(name, rule):
        return totals(reserves[name].get, rule) - totals(lambda _: 0, rule)

    found = field_guide.normalised(log, fits)
    for pair in field_guide.PAPER["revenue"]:
        expected = change(*pair) / change("lazy", "lazy")
        assert [found["revenue"][pair], found["welfare"][pair]] == pytest.approx(expected)


@pytest.mark.parametrize(("bids", "monopoly_gains"), [(2, True), (5, False)])
def test_tables_1_and_2_have_the_papers_orderings(bids, monopoly_gains):
    logs = [field_guide.slot(number, 3000, bids) for number in field_guide.SLOTS]
    slots = [field_guide.normalised(log, field_guide.fitted(log)) for log in logs]
    for found in slots:
        gained, lost = found["revenue"], found["welfare"]
        assert gained["monopoly", "lazy"] < min(1, gained["monopoly", "eager"])
        assert lost["lazy", "eager"] < 1
        assert lost["monopoly", "eager"] < lost["monopoly", "lazy"]
        # The paper's monopoly reserves always gain. Among many rivals these lose.
        assert (gained["monopoly", "lazy"] > 0) == monopoly_gains
    assert np.mean([found["revenue"]["lazy", "eager"] for found in slots]) > 1
