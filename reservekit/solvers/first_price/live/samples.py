"""From a log's segments to the lanes of an experiment: `lane[i]` learns from `segment[i]`."""

import numpy as np

from reservekit.core.arrays import Ints, order_by, sum_by
from reservekit.market.experiment import HIGH, LOW, Arms
from reservekit.market.tally import Tally
from reservekit.solvers.first_price.learners.sample import Sample
from reservekit.solvers.first_price.live.arm_matching import Matched


def probe_counts(matched: Matched, segment: Ints, lane: Ints, lanes: int) -> Ints:
    """(lanes, 2): the auctions that each lane can learn from."""
    source, target = _cells(matched, segment, lane)
    return sum_by(target, matched.counts[source], 2 * lanes).astype(np.int64).reshape(-1, 2)


def sample_of(matched: Matched, segment: Ints, lane: Ints, arms: Arms) -> Sample:
    """`arms` has what each lane was serving in that round."""
    paid, cells = matched.paid, 2 * len(arms.floors)
    source, target = _cells(matched, segment, lane)
    order = order_by(target)
    source, target = source[order], target[order]
    first = np.searchsorted(paid.group, source)
    lengths = np.searchsorted(paid.group, source, side="right") - first
    entry = np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    # An entry of no weight leaves no cell empty.
    nothing = np.zeros(cells)
    tally = Tally.of(
        np.concatenate([np.arange(cells), np.repeat(target, lengths)]),
        *(np.concatenate([nothing, each[entry]]) for each in (paid.price, paid.tops, paid.seconds)),
    )
    weight, squares = (sum_by(tally.group, each, cells) for each in (tally.tops, tally.seconds))
    effective = np.divide(weight**2, squares, out=np.zeros(cells), where=squares > 0)
    return Sample(
        floors=arms.floors[:, [LOW, HIGH]],
        auctions=effective.reshape(-1, 2),
        starts=np.searchsorted(tally.group, np.arange(cells)),
        paid=tally.price,
        share=tally.tops / np.where(weight > 0, weight, 1.0)[tally.group],
    )


def _cells(matched: Matched, segment: Ints, lane: Ints) -> tuple[Ints, Ints]:
    """The probes' cells in the log, and in the sample."""
    useful = matched.telling[segment]
    source = matched.cell[segment[useful]][:, [LOW, HIGH]].ravel()
    return source, (2 * lane[useful, None] + np.array([LOW, HIGH])).ravel()
