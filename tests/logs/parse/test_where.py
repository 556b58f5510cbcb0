from datetime import date, datetime

import polars as pl
import pytest

import reservekit

LOG = pl.DataFrame(
    {
        "top_bid": [1.0, 2.0, 4.0, 8.0],
        "Country Code": ["US", "NA", None, "DE"],
        "zip": ["007", "7", "12", "30"],
        "size": [9, 10, 100, None],
        "test": [True, False, False, True],
        "day": [date(2026, 1, n) for n in (2, 9, 13, 25)],
        "at": [datetime(2026, 1, 1, hour) for hour in (1, 2, 13, 14)],
        "big": [2**62, 2**62 + 1, 0, 0],
    }
)


@pytest.mark.parametrize("kind", ["parquet", "csv", "ndjson", "european"])
@pytest.mark.parametrize(
    ("condition", "total"),
    [
        ("top_bid > 1.5 AND size < 50", 2),
        ("top_bid <= 0.2 * size", 7),
        ("\"Country Code\" = 'NA'", 2),
        ("country_code IN ('US', 'DE')", 9),
        ("country_code IS NULL OR size IS NULL", 12),
        ("zip = '007'", 1),
        ("zip > 8", 12),
        ("size = '10'", 2),
        ("country_code LIKE '%E'", 8),
        ("NOT test", 6),
        ("test = true", 9),
        ("day >= '2026-01-09'", 14),
        ("day = '2026-01-09'", 2),
        ("day BETWEEN '2026-01-02' AND '2026-01-13'", 7),
        ("day < DATE '2026-01-10'", 3),
        ("\"at\" >= '2026-01-01 13:00:00'", 12),
        ('EXTRACT(hour FROM "at") < 12', 3),
        (f"big = {2**62 + 1}", 2),
    ],
)
def test_a_condition_means_the_same_in_every_format(kind, condition, total, tmp_path):
    if kind == "european":
        LOG.write_csv(tmp_path / "log", separator=";", decimal_comma=True, date_format="%d/%m/%Y")
    else:
        getattr(LOG, f"write_{kind}")(tmp_path / "log")
    assert (
        reservekit.optimize_single(tmp_path / "log", where=condition).report["welfare"]["baseline"]
        == total
    )


@pytest.mark.parametrize(
    "condition",
    [
        "top_bid >",
        "top_bid",
        "1 = 1",
        "top_bid > 1 garbage",
        "top_bid < avg(top_bid)",
        "size < count(*)",
    ],
)
def test_what_is_no_condition_on_a_row_is_wrong_usage(condition):
    with pytest.raises(reservekit.UsageError, match="--where"):
        reservekit.optimize_single(LOG, where=condition)


def test_rows_left_out_are_not_checked_and_undecided_ones_are_bad(tmp_path):
    (path := tmp_path / "log").write_text("top_bid,n,currency\n5,1,USD\n-1,2,EUR\n6,3,USD\n")
    assert reservekit.inspect(path, where="n <> 2").report["input"]["filtered_rows"] == 1
    path.write_text("top_bid,n\n5,1\n6,2\n7,oops\n")
    with pytest.raises(reservekit.InputError, match="line 4: 'oops' in column 'n'"):
        reservekit.inspect(path, where="n < 2")
