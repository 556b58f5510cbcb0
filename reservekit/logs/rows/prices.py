"""Reads prices and floors in one currency, converting them where `--to-currency` asks for that."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, round_sig
from reservekit.core.errors import InputError, quoted
from reservekit.logs.columns.layout import Layout
from reservekit.logs.formats.source import Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.numbers import MISSING, Numbers, NumberStyle, currency_code, scaled
from reservekit.logs.rows.cell_reader import CellReader

_RATE_DIGITS = 4  # Prebid rounds converted prices, so further digits of a rate are noise.
_SHARED_SIGNS = {  # Several currencies use each sign, so a currency column overrides it.
    "$": "USD CAD AUD NZD SGD HKD MXN ARS CLP COP TWD",
    "¥": "JPY CNY",
    "£": "GBP EGP",
    "kr": "SEK NOK DKK ISK",
    "Fr": "CHF XAF XOF",
    "Rs": "INR PKR LKR NPR",
}


@dataclass
class PriceReader:
    """Reads the prices of one block of rows, and converts their currency and scale."""

    cells: CellReader
    source: Source
    options: LogOptions
    assumed: str | None  # The currency of prices that name none.
    found: dict[str, str] = field(default_factory=dict)  # Where each unconverted currency was seen.
    logged_rates: dict[str, Floats] = field(default_factory=dict)  # Each row's factor, by column.

    def use_logged_rates(self, layout: Layout, styles: Mapping[str, NumberStyle]) -> None:
        """Derive exchange rates from Prebid bids that were also logged in their floor's currency.

        The floor is normally converted to the bid's currency. The bid is converted instead if only
        the floor's currency can be turned into `--to-currency`.
        """
        cells, twin = self.cells, layout.modifiers.get("bid in floor currency")
        own, theirs = layout.currency, layout.floor_currency
        if not (twin and own and theirs and layout.floor) or layout.form != "bids":
            return
        (of_bid, bids), (of_floor, floors) = self._codes(own), self._codes(theirs)
        if len({*bids, *floors} - {None}) < 2:
            return
        bid, floor = np.array(bids, object)[of_bid], np.array(floors, object)[of_floor]
        style = styles[layout.prices[0]]
        price, converted = (style.read(cells.column(n)).values for n in (layout.prices[0], twin))
        known = (bid != floor) & bid.astype(bool) & floor.astype(bool)
        unpriced = known & (converted > 0) & ~(price > 0)  # --where emptied these bids.
        known &= (price > 0) & (converted > 0)
        rate = np.divide(converted, price, out=np.ones(len(price)), where=known)
        has_rate = [
            np.array([not np.isnan(self._rate(code or "-")) for code in codes])[place]
            for place, codes in ((of_bid, bids), (of_floor, floors))
        ]
        to_floor, to_bid = known & has_rate[1] & ~has_rate[0], known & ~has_rate[1]
        cells.overwrite([layout.floor], unpriced & ~has_rate[1])
        cells.overwrite([own], to_floor, cells.texts(theirs))
        cells.overwrite([theirs], to_bid, cells.texts(own))
        self.logged_rates[layout.prices[0]] = np.where(to_floor, rate, 1.0)
        # The rounded rate must not lift a floor over a bid that met it.
        hurdle = styles[layout.floor].read(cells.column(layout.floor)).values
        met = (converted >= hurdle) & (hurdle > 0)
        most = np.divide(price, hurdle, out=np.full(len(price), np.inf), where=met)
        back = np.minimum(round_sig(1 / rate, _RATE_DIGITS), most)
        self.logged_rates[layout.floor] = np.where(to_bid, back, 1.0)

    def _codes(self, column: str) -> tuple[Ints, list[str | None]]:
        place, texts = self.cells.coded(column)
        return place, [None if text.lower() in MISSING else currency_code(text) for text in texts]

    def prices(
        self, prices: pl.Series, column: str | None, what: str = "price", row: Ints | None = None
    ) -> Floats:
        """Parse, check and convert prices. `column` names the column of each row's currency."""
        numbers = self.cells.amounts(prices, what, row)
        factor = self._rates(numbers, prices, column, row)
        factor = factor * self.logged_rates.get(prices.name, 1.0)
        return scaled(numbers.values, factor * self.options.price_scale)

    def converted_unchecked(self, numbers: Numbers, column: str | None) -> Floats:
        """Convert prices to `--to-currency`. A missing exchange rate gives NaN, not an error."""
        factor: Floats | float = 1.0
        if self.options.to_currency is not None:
            place, codes = self._currencies(numbers, None, column, None)
            factor = np.array([self._rate(code) if code else 1.0 for code in codes])[place]
        return scaled(numbers.values, factor * self.options.price_scale)

    def _rates(
        self, numbers: Numbers, prices: pl.Series, column: str | None, row: Ints | None
    ) -> Floats | float:
        """Return each price's exchange rate. With no `--to-currency`, just record currencies."""
        if column is None and not numbers.currencies and self.assumed is None:
            return 1.0
        place, codes = self._currencies(numbers, prices, column, row)
        priced = numbers.values > 0
        if self.cells.bad.any():
            priced &= ~(self.cells.bad if row is None else self.cells.bad[row])
        rates, target = np.ones(len(codes)), self.options.to_currency
        for at in np.flatnonzero(np.bincount(place[priced], minlength=len(codes))):
            own, code = priced & (place == at), codes[at]
            first = int(own.argmax())
            where = self.source.place(self.cells.block.lines[first if row is None else row[first]])
            if code is None:
                if self.options.rates:
                    self.cells.refuse(own, prices, "has no currency", "Fill it in.", row)
            elif target is None:
                self.found.setdefault(code, where)
                if len(self.found) > 3:
                    break
            elif np.isnan(rate := self._rate(code)):
                raise InputError(
                    f"{where}: a price is in {quoted(code)}, and there is no rate for that",
                    f"Say what one unit of it is worth in {target.upper()}, as in "
                    f"--rate {code if code.isalnum() else 'CODE'}=1.08, or leave those rows out "
                    "with --where.",
                )
            else:
                rates[at] = rate
        return 1.0 if (rates == 1).all() else rates[place]

    def _rate(self, code: str) -> float:
        is_target = code == (self.options.to_currency or "").upper()
        return 1.0 if is_target else self.options.rates.get(code, np.nan)

    def _currencies(
        self, numbers: Numbers, prices: pl.Series | None, column: str | None, row: Ints | None
    ) -> tuple[Ints, list[str | None]]:
        """Return an index for each price, and the list of currency codes that it points into."""
        place: Ints = np.zeros(len(numbers.values), np.int32)
        codes: list[str | None] = [None]
        if column is not None:
            place, codes = self._codes(column)
            place = place if row is None else place[row]
        if numbers.currencies:
            place, named = place.copy(), np.array([code or "" for code in codes])[place]
        for sign, at in numbers.currencies.items():
            if prices is not None and sign.rstrip(".") not in _SHARED_SIGNS:
                wrong = np.zeros(len(place), bool)
                wrong[at] = (named[at] != "") & (named[at] != currency_code(sign))
                cause = f"is not in the currency that {quoted(column)} names"
                self.cells.refuse(wrong, prices, cause, "Mend the row.", row)
            place[at[named[at] == ""]] = len(codes)
            codes.append(self._meant_by(sign))
        return place, [code or self.assumed for code in codes]

    def _meant_by(self, sign: str) -> str:
        """Return the code for a sign such as `$`, preferring the currency stated for the log."""
        target = None if self.options.rates else self.options.to_currency
        stated = (self.assumed or target or "").upper()
        sharing = _SHARED_SIGNS.get(sign.rstrip("."), "").split()
        return stated if stated in sharing else currency_code(sign)
