"""What reservekit is timed against: `python -m benchmarks.peers NAME LOG [RESULT.csv]`.

`duckdb` and `pandas` find each slot's best reserve, and `duckdb-nightly` does the nightly job on
the realistic log. `scan` only reads every column, which is the least that any answer could cost,
and `copy` writes them to Parquet again. `read-csv` and `check-csv` load a CSV file: with polars
alone, and through reservekit's reader with every check on each row. `parse-lines` calls
`json.loads` on each line of a file, and keeps nothing.
"""

import sys

# Each bidder's best bid, each auction's two best, and then running totals down the prices.
QUERY = """
WITH offers AS (
    SELECT auction_id, bidder, max(bid) AS offer, any_value(slot) AS slot
    FROM source WHERE bid > 0 GROUP BY auction_id, bidder
), sales AS (
    SELECT max(offer, 2) AS best_two, any_value(slot) AS slot FROM offers GROUP BY auction_id
), steps AS (
    SELECT slot, level, sum(slope) AS slope, sum(paid) AS paid FROM (
        SELECT slot, best_two[1] AS level, 1 AS slope, 0.0 AS paid FROM sales
        UNION ALL
        SELECT slot, ifnull(best_two[2], 0), -1, ifnull(best_two[2], 0) FROM sales
    ) GROUP BY slot, level
), earnings AS (
    SELECT slot, level, level * sum(slope) OVER downward + sum(paid) OVER downward AS earned
    FROM steps WINDOW downward AS (PARTITION BY slot ORDER BY level DESC)
)
SELECT slot, arg_max(level, earned) AS reserve, max(earned) AS revenue FROM earnings GROUP BY slot
"""

# The latest fifth is held out. Each of 12 fits, on the whole log or the earlier part and with all
# five folds or four, finds the best whole-cent reserve of each segment and of the whole log. The
# folds that were left out then choose how many auctions a segment needs.
NIGHTLY = """
CREATE TEMP TABLE sales AS
WITH offers AS (
    SELECT auction_id, bidder, max(bid) AS offer, min(time) AS time,
        any_value(slot) AS slot, any_value(country) AS country, any_value(device) AS device
    FROM source GROUP BY auction_id, bidder
), best AS (
    SELECT hash(auction_id) % 5 AS fold, max(offer, 2) AS two, min(time) AS time,
        any_value(slot) || '/' || any_value(country) || '/' || any_value(device) AS segment
    FROM offers GROUP BY auction_id
)
SELECT segment, fold, time > (SELECT quantile_disc(time, 0.8) FROM best) AS held,
    ifnull(two[1], 0) AS top, ifnull(two[2], 0) AS second FROM best;

CREATE TEMP TABLE fits AS
SELECT blind, left_out FROM (VALUES (false), (true)) a(blind), range(-1, 5) b(left_out);

CREATE TEMP TABLE reserves AS
WITH cells AS (
    SELECT ifnull(segment, '*') AS segment, fold, held, cents, sum(slope) AS slope,
        sum(paid) AS paid, sum(slope > 0) AS auctions
    FROM (
        SELECT segment, fold, held, floor(top * 100 + 1e-7) AS cents, 1 AS slope, 0.0 AS paid
        FROM sales UNION ALL
        SELECT segment, fold, held, floor(second * 100 + 1e-7), -1, second FROM sales
    ) GROUP BY GROUPING SETS ((segment, fold, held, cents), (fold, held, cents))
), steps AS (
    SELECT blind, left_out, segment, cents, sum(slope) AS slope, sum(paid) AS paid,
        sum(auctions) AS auctions
    FROM cells JOIN fits ON fold <> left_out AND NOT (blind AND held) GROUP BY ALL
), earnings AS (
    SELECT *, cents / 100 * sum(slope) OVER downward + sum(paid) OVER downward AS earned FROM steps
    WINDOW downward AS (PARTITION BY blind, left_out, segment ORDER BY cents DESC)
)
SELECT blind, left_out, segment, arg_max(cents, earned) / 100 AS reserve, max(earned) AS revenue,
    sum(auctions) AS auctions FROM earnings GROUP BY ALL;

CREATE TEMP TABLE chosen AS
WITH gains AS (
    SELECT own.blind, own.auctions, sum(
        if(top >= own.reserve, greatest(second, own.reserve), 0)
        - if(top >= whole.reserve, greatest(second, whole.reserve), 0)) AS gain
    FROM sales JOIN reserves own ON own.segment = sales.segment AND own.left_out = fold
    JOIN reserves whole ON whole.segment = '*' AND whole.left_out = fold AND whole.blind = own.blind
    WHERE NOT (own.blind AND held) GROUP BY ALL
)
SELECT blind, arg_max(least, gain) AS least FROM (
    SELECT blind, least, sum(if(auctions >= least, gain, 0)) AS gain
    FROM gains, unnest([1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000, 3000, 10000]) t(least)
    GROUP BY ALL
) GROUP BY blind;

CREATE TEMP TABLE kept AS
SELECT * FROM reserves JOIN chosen USING (blind) WHERE left_out = -1 AND auctions >= least;

WITH met AS (
    SELECT top, second,
        ifnull(reserve, (SELECT reserve FROM kept WHERE blind AND segment = '*')) AS r
    FROM sales LEFT JOIN kept ON blind AND kept.segment = sales.segment WHERE held
)
SELECT segment, reserve, auctions,
    (SELECT sum(if(top >= r, greatest(second, r), 0)) / sum(second) - 1 FROM met) AS held_out_lift
FROM kept WHERE NOT blind
"""


def duckdb_nightly(log: str, result: str) -> None:
    import duckdb

    duckdb.read_parquet(log).create_view("source")
    duckdb.sql(NIGHTLY).write_csv(result)


def duckdb(log: str, result: str) -> None:
    import duckdb

    source = duckdb.read_csv(log) if log.endswith(".csv") else duckdb.read_parquet(log)
    source.query("source", QUERY).write_csv(result)


def pandas(log: str, result: str) -> None:
    import pandas as pd

    bids = pd.read_csv(log) if log.endswith(".csv") else pd.read_parquet(log)
    bids = bids[bids["bid"] > 0].sort_values("bid", ascending=False)
    bids = bids.drop_duplicates(["auction_id", "bidder"])
    rank = bids.groupby("auction_id", sort=False).cumcount()
    bids = bids.assign(slope=1 - 2 * rank, paid=bids["bid"] * rank)[rank < 2]
    steps = bids.groupby(["slot", "bid"])[["slope", "paid"]].sum().iloc[::-1]
    curve = steps.groupby("slot").cumsum().reset_index().rename(columns={"bid": "reserve"})
    curve["revenue"] = curve["reserve"] * curve["slope"] + curve["paid"]
    best = curve.loc[curve.groupby("slot")["revenue"].idxmax()]
    best[["slot", "reserve", "revenue"]].to_csv(result, index=False)


def scan(log: str) -> None:
    import polars as pl

    rows = pl.scan_csv(log) if log.endswith(".csv") else pl.scan_parquet(log)
    for _ in rows.collect_batches():
        pass


def copy(log: str, result: str) -> None:
    import polars as pl

    pl.scan_parquet(log).sink_parquet(result)


def read_csv(log: str) -> None:
    import polars as pl

    pl.read_csv(log)


def parse_lines(log: str) -> None:
    import json
    from pathlib import Path

    with Path(log).open() as lines:
        for line in lines:
            json.loads(line)


def check_csv(log: str) -> None:
    from reservekit.cli.process import tune, wind_down

    tune()  # As the command line does, before the libraries load.
    from reservekit.logs.engines.local import each_block
    from reservekit.logs.look import look_at_log
    from reservekit.logs.options import LogOptions
    from reservekit.logs.plan.planner import plan_log
    from reservekit.logs.rows.stats import ReadStats
    from reservekit.logs.spill.memory import Budget
    from reservekit.market.policies.policy import Needs

    options = LogOptions(by=("slot",))
    plan = plan_log(look_at_log(log, options, Needs(by=("slot",))))
    sum(each_block(plan, plan.files, Budget.of(None, None), ReadStats(), len))
    wind_down()


if __name__ == "__main__":
    globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
