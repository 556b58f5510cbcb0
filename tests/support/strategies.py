"""Small random logs, dense in ties, lone bidders, repeated bids and missing names."""

from hypothesis import strategies as st

from tests.support.brute import Sale

PRICES = st.sampled_from([0.07, 0.1, 0.3, 0.7, 1.0, 1.1, 2.0, 2.5, 3.0, 5.0, 10.0, 1 / 3])
SELLER_VALUES = st.sampled_from([0.0, 0.0, 0.5, 1.0, 2.75])
_BIDS = st.tuples(
    st.sampled_from(["a", "b", "B", "é", None]), PRICES | st.sampled_from([0.0, None])
)


def logs(floors=False, max_auctions=12):
    """Lists of sales in which some bidder has a name and some auction has weight."""
    sale = st.builds(
        Sale,
        bids=st.lists(_BIDS, max_size=5),
        segment=st.sampled_from(["s", "t", "007"]),
        weight=st.sampled_from([1.0, 1.0, 0.5, 3.0, 0.1]),
        floor=st.sampled_from([0.0, 0.3, 1.0, 2.2]) if floors else st.just(0.0),
    )
    return st.lists(sale, min_size=1, max_size=max_auctions)
