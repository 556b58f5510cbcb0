"""One synthetic log, and ways to lay it out."""

import polars as pl

import reservekit

LOG = reservekit.generate(auctions=6000, seed=3).table.with_columns(
    pl.col("time").cast(pl.Datetime("us"))
)
DAILY = LOG.with_columns(date=pl.col("time").dt.date())
DAYS = DAILY["date"].unique().sort().to_list()


def answer(log, **options):
    """What must be the same wherever the log lies."""
    table, report = reservekit.optimize_lazy(log, **{"by": "slot", **options})
    revenue = [round(report["revenue"][key], 6) for key in ("baseline", "optimized")]
    return table.write_csv(), report["input"]["auctions"], revenue


def by_day(folder, write=pl.DataFrame.write_parquet, suffix="parquet"):
    for (day,), rows in DAILY.partition_by("date", as_dict=True, include_key=False).items():
        (folder / f"date={day}").mkdir(parents=True)
        write(rows, folder / f"date={day}" / f"part-0.{suffix}")
    return folder
