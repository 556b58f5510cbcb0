"""Names compared without regard to case, spacing or punctuation."""

import re
from functools import lru_cache

CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CAD|AUD|NZD|CHF|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|INR|CNY|KRW|SGD|HKD|ZAR"
)
_CURRENCY = re.compile(
    rf"(?:[\W_]|(?<=[a-z])(?=[A-Z]))(?i:({CURRENCY_CODES})(?:[\W_]*micros)?)\W*$"
)


@lru_cache(maxsize=2**12)
def folded(name: str) -> str:
    """The name without case, spaces or punctuation: `Auction ID` is `auctionid`."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def currency_in(name: str) -> str | None:
    """The code that ends a name such as `bid_eur`, `cpmUsd` or `Bid (EUR)`."""
    return found[1].upper() if (found := _CURRENCY.search(name[-40:])) else None
