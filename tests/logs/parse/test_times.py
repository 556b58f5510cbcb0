from datetime import UTC, datetime

import polars as pl
import pytest

import reservekit
from reservekit.logs.parse.times import decide_time_style

MOMENT = datetime(2026, 3, 14, 15, 9, tzinfo=UTC).timestamp()


def seconds(cells, given=None):
    column = pl.Series("t", cells)
    return decide_time_style(column, given, "log").read(column).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-14T15:09:00Z",
        "2026-03-14 15:09:00.000",
        "2026-03-14 15:09:00 UTC",
        "2026-03-14T17:09:00+02:00",
        "2026-03-14 10:09:00 -0500",
        "2026-03-14-15:09:00",
        "2026/3/14 15:09",
        "14.03.2026 15:09",
        "14/03/2026 15:09:00",
        "3/14/2026 3:09 PM",
        "3/14/26, 3:09:00 pm",
        "14-Mar-2026 15:09",
        "March 14, 2026 15:09",
        "Sat, 14 Mar 2026 15:09:00 GMT",
        str(int(MOMENT)),
        MOMENT,
        int(MOMENT) * 1000,
        int(MOMENT) * 10**6,
        int(MOMENT) * 10**9,
        datetime.fromtimestamp(MOMENT, UTC),
    ],
)
def test_spellings(cell):
    assert seconds([cell]) == [MOMENT]


def test_the_column_decides_between_day_and_month():
    first, second = seconds(["01/02/2026", "13/02/2026"])
    assert second - first == 12 * 86_400
    with pytest.raises(reservekit.InputError, match="--time-format '%m/%d/%Y' or"):
        seconds(["01/02/2026", "02/02/2026"])
    first, second = seconds(["01/02/2026 00:00", "02/02/2026 00:00"], "%m/%d/%Y")
    assert second - first == 31 * 86_400


def test_any_format_can_be_given():
    assert seconds(["15h09 le 14 03 2026"], "%Hh%M le %d %m %Y") == [MOMENT]
