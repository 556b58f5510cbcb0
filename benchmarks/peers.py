"""What reservekit is timed against: `python -m benchmarks.peers NAME LOG [RESULT.csv]`.

`duckdb` and `pandas` find each slot's best reserve. `scan` only reads the four columns, which is
the least that any answer could cost. `read-csv` and `check-csv` load a CSV file: with polars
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
    for _ in rows.select("auction_id", "bidder", "bid", "slot").collect_batches():
        pass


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
    from reservekit.cli.run.process import tune, wind_down

    tune()  # As the command line does, before the libraries load.
    from reservekit.logs.columns.vocabulary import HEADER_NAMES
    from reservekit.logs.engines.local.engine import each_block
    from reservekit.logs.formats.detect import open_sources
    from reservekit.logs.options import LogOptions
    from reservekit.logs.parse.census import Census
    from reservekit.logs.plan import plan_log
    from reservekit.logs.spill.memory import Budget
    from reservekit.market.policies.policy import Needs

    options = LogOptions(by=("slot",))
    plan = plan_log(open_sources(log, options, HEADER_NAMES), options, Needs(by=("slot",)), Needs())
    sum(each_block(plan, Budget.of(None, None), Census(), len))
    wind_down()


if __name__ == "__main__":
    globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
