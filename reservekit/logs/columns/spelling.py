"""Names compared without regard to case, spacing or punctuation."""

import re


def folded(name: str) -> str:
    """The name without case, spaces or punctuation: `Auction ID` is `auctionid`."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name
