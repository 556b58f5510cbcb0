"""Logs with awkward keys, and a command line for each kind of page."""

import html
import re

import numpy as np
import polars as pl

HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=missing.png onerror=alert(2)>',
    "</svg></td></style><!--",
    r"$x$ $\frac{$",
    "{{ 7 * 7 }} &amp;",
    "广告位 विज्ञापन إعلان 🙂",
    "bell\x07 escape\x1b[2J \u202eevil",
    "w" * 400,
]
SPELT = [*HOSTILE[:6], r"bell\x07 escape\x1b[2J \u202eevil", "w" * 79 + "…"]
COLUMN = "^<b>slot</b>$"

_FAST = {
    "optimize-fpa": [],
    "simulate-fpa": ["--rounds", "8", "--trials", "3"],
    "sample-size": ["--sequences", "50", "--length", "60", "--max-segments", "25"],
    "simulate-ab": ["--reserves", "floors.parquet", "--groups", "4"],
    "evaluate": ["--reserves", "floors.parquet"],
    "compare": ["--feature", "quality"],
    "cluster-reserves": ["--feature", "quality", "--predictor", "linear"],
}
COMMANDS = ["optimize-single", "optimize-lazy", "optimize-eager-lp", "optimize-myerson", *_FAST]
COMMANDS += ["tune-fpa", "monitor"]


def page_of(result):
    return result.html()


def headline(page):
    return html.unescape(re.search("<h1>(.*)</h1>", page)[1])


def tone(page):
    return re.search('<header class="(.*)">', page)[1]


def write_market(folder, slots, bidders, auctions, column="slot"):
    """`log.parquet`, with two bids an auction and every slot in it, and a table for it."""
    random = np.random.default_rng(0)
    slot, quality = np.arange(auctions) % len(slots), random.random(auctions)
    bidder = random.random((auctions, len(bidders))).argsort(axis=1)[:, :2]
    bids = random.lognormal((slot % 3 + quality)[:, None] + bidder / len(bidders), 0.7)
    columns = {
        "auction_id": np.arange(auctions).repeat(2),
        column: pl.Series(slots).gather(slot.repeat(2)),
        "quality": quality.repeat(2),
        "bidder": pl.Series(bidders).gather(bidder.ravel()),
        "bid": bids.ravel().round(2),
    }
    pl.DataFrame(columns).write_parquet(folder / "log.parquet")
    floors = pl.DataFrame({"bidder": bidders, "reserve": np.linspace(1, 3, len(bidders))})
    floors.with_columns(mechanism=pl.lit("eager")).write_parquet(folder / "floors.parquet")


def write_page(cli, folder, command, *options):
    """Run a command on the folder's market, and give the path of its page."""
    own = _FAST.get(command, [])
    if command == "tune-fpa":
        own = _serve_a_round(cli, folder, options)
    elif command == "monitor":
        _serve_some_days(folder)
    ran = cli(command, "log.parquet", *own, *options, "--html", "page.html", "-o", "out.parquet")
    assert ran.code == 0, ran.err
    return folder / "page.html"


def _serve_a_round(cli, folder, options):
    """Start an experiment and give the log's auctions its arms in turn."""
    state = ["--state", "state.json"]
    start = ["--initial-reserve", "2", "--control-share", "0.2", "-o", "arms.parquet"]
    assert cli("tune-fpa", *state, *start, *options).code == 0
    floors = pl.read_parquet(folder / "arms.parquet")["reserve"]
    log = pl.read_parquet(folder / "log.parquet")
    log = log.with_columns(floor=floors.gather(log["auction_id"] // 10 % len(floors)))
    log = log.with_columns(bid=pl.when(pl.col("bid") >= pl.col("floor")).then("bid"))
    log.write_parquet(folder / "log.parquet")
    return [*state, "--floor-col", "floor"]


def _serve_some_days(folder):
    """Give the log's auctions ten days in turn, and a third of them no floor."""
    log, number = pl.read_parquet(folder / "log.parquet"), pl.col("auction_id")
    floor, time = (number // 8 % 3 > 0) * 1.5, 1_750_000_000 + number // 400 * 86_400
    log.with_columns(floor=floor, time=time, at=2).write_parquet(folder / "log.parquet")
