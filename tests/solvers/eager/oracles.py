"""Independent truth for eager reserves: every vector tried, and the Profile-LP as printed."""

import itertools
import random

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import dok_array

import reservekit
from reservekit.jobs.options.fitting import EagerOptions
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.policies.policy import Needs
from reservekit.solvers.eager.rows import build_problem
from tests.support import brute
from tests.support.brute import Sale

COLUMNS = {"weight_col": "weight", "floor_col": "logged_floor", "holdout": 0}


def optimize(sales, **options):
    return reservekit.optimize_eager_lp(
        brute.frame(sales), **COLUMNS | {"pooling": "none"} | options
    )


def posed(sales, **options):
    """The solver's rows, problem and allowed reserves."""
    needs = Needs(bidders=True, all_bids=True)
    fitting = Fitting.start(
        "optimize-eager-lp", EagerOptions(brute.frame(sales), **COLUMNS | options), needs
    )
    return build_problem(fitting.log.collect(), fitting.spec)


def random_sales(seed, bidders="abcd", auctions=(3, 9), segments="s", plain=False):
    """Even seeds have few prices, so many ties. Unless `plain`, some have weights and floors."""
    draw = random.Random(seed)
    weights = [1.0] if plain or draw.random() < 0.5 else [0.5, 1.0, 3.0]
    floors = [0.0] if plain or draw.random() < 0.7 else [0.0, 1.0, 2.5]

    def price():
        return draw.lognormvariate(1, 0.7) if seed % 2 else float(draw.randint(1, 7))

    return [
        Sale(
            [(bidder, price()) for bidder in draw.sample(bidders, draw.randint(1, len(bidders)))],
            draw.choice(segments),
            draw.choice(weights),
            draw.choice(floors),
        )
        for _ in range(draw.randint(*auctions))
    ]


def every_vector(sales, seller_value=0.0, prices=None):
    """The revenue and the weight sold under each vector of reserves, for one segment.

    A bidder's reserves are `prices`, or else 0, the seller value, each of its bids and infinity.
    Unnamed bidders share a reserve.
    """
    own = {}
    for sale in sales:
        for bidder, price in sale.ranked:
            own.setdefault(bidder, {0.0, seller_value, np.inf}).add(price)
    vectors = np.array(list(itertools.product(*(sorted(prices or own[name]) for name in own))))
    reserve = dict(zip(own, vectors.T, strict=True))
    revenue, sold = np.zeros((2, len(vectors)))
    for sale in sales:
        taken, paid = np.zeros(len(vectors), bool), np.full(len(vectors), float(seller_value))
        for bidder, price in sale.ranked:
            hurdle = np.maximum(reserve[bidder], sale.floor)
            paid = np.where(price >= hurdle, np.where(taken, np.maximum(paid, price), hurdle), paid)
            taken |= price >= hurdle
        revenue += sale.weight * paid
        sold += sale.weight * taken
    return revenue, sold


def optimum(sales, seller_value=0.0, prices=None):
    return sum(
        every_vector([s for s in sales if s.segment == segment], seller_value, prices)[0].max()
        for segment in {sale.segment for sale in sales}
    )


def profile_lp(sales, prices, lottery=None):
    """Derakhshan et al., Definition 4.1 and (Profile-LP), with the two buyers who always bid 0.

    A `lottery` fixes q. It gives each bidder's chance of each price.
    """
    prices = sorted({0.0, np.inf, *prices})
    buyers = [*sorted({bidder for sale in sales for bidder, _ in sale.ranked}), "0", "00"]
    q = {key: at for at, key in enumerate(itertools.product(buyers, prices))}
    profiles = []
    for auction, sale in enumerate(sales):
        bid = dict.fromkeys(buyers, 0.0) | dict(sale.ranked)
        for (b1, r1), (b2, r2) in itertools.product(q, q):
            if b1 != b2 and bid[b1] >= bid[b2] and bid[b1] >= r1 and bid[b2] >= r2:
                profiles.append((auction, q[b1, r1], q[b2, r2], sale.weight * max(bid[b2], r1)))

    block, width = 1 + len(q), len(q) + len(profiles)
    at_most = dok_array((len(sales) * block, width))
    for column, (auction, first, second, _) in enumerate(profiles, len(q)):
        for row in (0, 1 + first, 1 + second):
            at_most[auction * block + row, column] = 1
    for auction, column in itertools.product(range(len(sales)), range(len(q))):
        at_most[auction * block + 1 + column, column] = -1
    one_each = np.zeros((len(buyers), width))
    for (buyer, _), column in q.items():
        one_each[buyers.index(buyer), column] = 1
    least = [(lottery or {}).get(buyer, {}).get(price, 0.0) for buyer, price in q]
    found = linprog(
        [0.0] * len(q) + [-profile[3] for profile in profiles],
        at_most,
        np.arange(at_most.shape[0]) % block == 0,
        one_each,
        np.ones(len(buyers)),
        [(low, None) for low in least + [0.0] * len(profiles)],
    )
    assert found.status == 0
    return -found.fun
