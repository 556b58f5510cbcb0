"""Detecting rows that were delivered twice, in two files of a log.

Equal rows in two files may be a copy, or two bids of one auction that happen to tie. One auction
cannot show which, so each pair of files is tested over all the auction ids that they share.
"""

import math
from collections.abc import Callable, Collection

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Ints,
    mix_bits,
    order_by,
    run_lengths,
    run_numbers,
    run_starts,
    without_name,
)
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.parse.digests import digest_keys, digest_numbers
from reservekit.logs.parse.keys import as_text
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.rows.check import Rows

Pair = tuple[int, int]
"""Two files, each given by its place in the order of their names. The earlier comes first."""

_NEIGHBOURS = 4
"""A file is compared with this many others that share an id, and with the one with most rows."""
_ODDS = 50
_FAR_PAST_CHANCE = 20.0
_ROWS_FOR_CHANCE = 2_000


def content_columns(plan: LogPlan) -> tuple[str, ...]:
    """Return the names of the columns to compare when testing whether a row is a copy."""
    columns = ["segment", "bidder", "price", "second", "weight", "ad unit"]
    columns += [f"feature {at}" for at in range(len(plan.needs.features))]
    columns += [f"period {at}" for at in range(len(plan.files[0].periods))]
    columns += [n for n in ("floor", "arm") if all(getattr(f.layout, n) for f in plan.files)]
    return (*columns, *["time"] * plan.has_row_times)


def row_digests(rows: Rows, columns: Collection[str]) -> Digests:
    """Hash each row. Numbers are rounded first, since a copy may store them less precisely."""
    digests = np.zeros(len(rows), np.uint64)
    for column in (rows.frame[name] for name in columns if name in rows.frame.columns):
        if column.dtype == pl.String:
            part = digest_keys(column)
        elif column.name.startswith(("time", "period")):
            part = digest_numbers(np.floor(column.to_numpy()))
        elif column.dtype.is_float():
            part = digest_numbers(column.cast(pl.Float32).cast(pl.Float64).to_numpy())
        else:
            part = column.to_numpy().astype(np.uint64)
        digests = mix_bits(digests + np.uint64(1)) ^ part
    return mix_bits(digests)


def note_files(evidence: Evidence, plan: LogPlan, rows: Rows, items: pl.DataFrame) -> None:
    """Record in `evidence` a checksum of each file, and how many rows each pair of files shares.

    `items` has the auction `id`, `file`, content hash (`digest`) and `bidder` of each input row.
    """
    digests = items["digest"].to_numpy()
    if plan.layout.auction:
        digests = mix_bits(digests ^ digest_keys(rows.frame["key"]))
        is_bids = plan.layout.form == "bids"
        _note_pairs(evidence, items.filter(rows.frame["price"] > 0) if is_bids else items)
    evidence.note("sums", file_sums(items["file"].to_numpy(), digests))


def _note_pairs(evidence: Evidence, items: pl.DataFrame) -> None:
    """Add to the evidence, for pairs of files, these sums over the auction ids that they share.

    - `shared`: ids in both files, of which `touched` have an equal row in both
    - `nested`: ids for which one file has all the rows of the other
    - `common`: equal rows, of which `named` have a bidder's name
    - `bidders`: bidders in both files
    - `cross`: pairs of rows with one in each file
    - `same`, `same_cross`: `common` and `cross` for the ids whose rows are all equal
    """
    if items.is_empty():
        return
    ids, files = items["id"].to_numpy(), items["file"].to_numpy()
    order = order_by(ids, files)
    starts = run_starts(ids[order], files[order])
    id_, file, size = ids[order[starts]], files[order[starts]], run_lengths(starts, len(order))
    first, second = _compared(id_, size)
    pairs = pl.DataFrame(
        {"id": id_[first], "file": file[first], "other": file[second]}
        | {"size": size[first], "other size": size[second]}
    )
    alike = _repeat_counts(items, "digest")
    ties = alike.group_by("file").agg(ties=(pl.col("count") * (pl.col("count") - 1) // 2).sum())
    evidence.note("ties", ties)
    within = pl.DataFrame({"file": file, "within": size * (size - 1) // 2})
    evidence.note("within", within.group_by("file").sum())

    named = items.filter(pl.col("bidder") >= 0)
    for name, cells in (
        ("common", alike),
        ("named", _repeat_counts(named, "digest") if len(alike) else alike),
        ("bidders", _repeat_counts(named, "bidder")),
    ):
        pairs = _with_common(pairs, cells, name)
    common, cross = pl.col("common"), pl.col("size") * pl.col("other size")
    is_same = common == pl.max_horizontal("size", "other size")
    sums = pairs.group_by("file", "other").agg(
        pl.col("common", "named", "bidders").sum(),
        shared=pl.len().cast(pl.Int64),
        touched=(common > 0).cast(pl.Int64).sum(),
        nested=(common == pl.min_horizontal("size", "other size")).cast(pl.Int64).sum(),
        cross=cross.sum(),
        same=(common * is_same).sum(),
        same_cross=(cross * is_same).sum(),
    )
    evidence.note("pairs", sums)


def _compared(id_: Ints, size: Ints) -> tuple[Ints, Ints]:
    """Choose which files to compare for each auction id, as all pairs could be too many."""
    steps = range(1, _NEIGHBOURS + 1)
    firsts = [np.flatnonzero(id_[step:] == id_[:-step]) for step in steps]
    seconds = [first + step for first, step in zip(firsts, steps, strict=True)]
    starts, own = run_starts(id_), np.arange(len(id_))
    largest = order_by(id_, size.max() - size)[starts][run_numbers(starts, len(id_))]
    far = abs(own - largest) > _NEIGHBOURS
    firsts.append(np.minimum(own, largest)[far])
    seconds.append(np.maximum(own, largest)[far])
    return np.concatenate(firsts), np.concatenate(seconds)


def repeats(ids: Ints, values: Ints | Digests) -> Flags:
    """Flag the rows whose id and value both match another row's. Rarely, a flag is false."""
    digests = mix_bits(ids.astype(np.uint64)) ^ values.astype(np.uint64)
    return pl.Series(digests).is_duplicated().to_numpy()


def _repeat_counts(items: pl.DataFrame, column: str) -> pl.DataFrame:
    """Find the values that repeat under an auction id, and count each by id and file."""
    items = items.filter(repeats(items["id"].to_numpy(), items[column].to_numpy()))
    return items.group_by("id", "file", value=column).agg(count=pl.len().cast(pl.Int64))


def _with_common(pairs: pl.DataFrame, cells: pl.DataFrame, name: str) -> pl.DataFrame:
    """Add to `pairs` a column that counts the values that two files share for an auction id."""
    if cells.is_empty():
        return pairs.with_columns(pl.lit(0, pl.Int64).alias(name))
    on = ["id", "file", "other"]
    both = pairs.lazy().select(on).join(cells.lazy(), on=["id", "file"])
    both = both.join(cells.lazy().rename({"file": "other"}), on=["id", "other", "value"])
    common = both.group_by(on).agg(pl.min_horizontal("count", "count_right").sum().alias(name))
    return pairs.lazy().join(common, on=on, how="left").fill_null(0).collect()


def copied(items: pl.DataFrame, overlaps: Collection[Pair]) -> Flags:
    """Flag the rows to drop as copies. Of two files, the one with more copies of a row keeps it."""
    pairs = np.array([*overlaps, *(pair[::-1] for pair in overlaps)], np.int64)
    items = items.with_row_index("row").with_columns(size=pl.len().over("id", "file"))
    cells = (
        items.lazy()
        .filter(pl.col("file").is_in(np.unique(pairs).tolist()))
        .group_by("id", "digest", "file")
        .agg("row", pl.col("size").first(), count=pl.len())
    )
    count, size, more, larger = map(pl.col, ("count", "size", "count_right", "size_right"))
    is_fuller = (larger > size) | ((larger == size) & (pl.col("other") < pl.col("file")))
    covered = (
        cells.join(pl.LazyFrame({"file": pairs[:, 0], "other": pairs[:, 1]}), on="file")
        .join(cells.drop("row").rename({"file": "other"}), on=["id", "digest", "other"])
        .filter((more > count) | ((more == count) & is_fuller))
    )
    flags = np.zeros(len(items), bool)
    flags[covered.select(pl.col("row").explode()).collect()["row"].drop_nulls().to_numpy()] = True
    return flags


def tie_chance(plan: LogPlan, ranks: Ints) -> float:
    """Estimate the probability that two unrelated bids are equal, from the log's first rows."""
    file = plan.files[int(ranks.argmin())]
    cells = without_name(file.source.head(file.layout.prices[:1]).to_series())[:_ROWS_FOR_CHANCE]
    if cells.dtype.is_nested():
        cells = cells.explode()
    texts = as_text(cells)
    if file.layout.form == "bids":
        texts = texts.filter(~texts.is_in(["", "0"]))
    counts = texts.unique_counts().to_numpy().astype(float)
    return float((counts @ (counts - 1) / 2 + 1) / (math.comb(len(texts), 2) + 20))


def whole_copies(evidence: Evidence, has_key: bool, chance: Callable[[], float]) -> dict[int, int]:
    """Map each file that duplicates other files to its number of auctions.

    In a log with no auction ids, a file must also have too many rows to match by chance.
    """
    if (sums := evidence.table("sums")).is_empty():
        return {}
    files = sums.join(evidence.table("files"), on=["file", "rows"]).sort("file")
    found = dict(
        files.filter(pl.col("file").is_in(files_with_repeated_sums(files)))[
            "file", "auctions"
        ].rows()
    )
    if has_key:
        return found
    least = math.log(_ODDS * len(files) ** 2)
    return {f: count for f, count in found.items() if -count * math.log(chance()) >= least}


def file_sums(files: Ints, digests: Digests) -> pl.DataFrame:
    """Return a checksum of each file, made of its row count and sums of its rows' hashes."""
    starts = run_starts(files)
    halves = {"high": digests >> np.uint64(32), "low": digests & np.uint64(2**32 - 1)}
    sums = {name: np.add.reduceat(half.view(np.int64), starts) for name, half in halves.items()}
    runs = pl.DataFrame({"file": files[starts], "rows": run_lengths(starts, len(files)), **sums})
    return runs.group_by("file").sum()


def price_sums(rows: Rows) -> pl.DataFrame:
    """Return a checksum of each file's prices, which is a cheap first test for a copied file."""
    with np.errstate(over="ignore"):
        prices = rows.frame["price"].to_numpy().astype(np.float32).view(np.uint32)
    return file_sums(rows.files, mix_bits(prices.astype(np.uint64)))


def files_with_repeated_sums(sums: pl.DataFrame) -> list[int]:
    """Return the files whose checksum equals an earlier file's, or the sum of all the others'."""
    names = ("rows", "high", "low")
    is_first = sums.select(pl.struct(*names).is_first_distinct()).to_series()
    if is_first.all():
        return sums.filter(2 * pl.col(n) == pl.col(n).sum() for n in names)["file"].to_list()
    return sums.filter(~is_first)["file"].to_list()


def overlaps(plan: LogPlan, evidence: Evidence, chance: Callable[[], float]) -> set[Pair]:
    """Return the pairs of files that share too many equal rows for those to be chance ties."""
    pairs = evidence.table("pairs")
    if pairs.is_empty() or (touching := pairs.filter(pl.col("common") > 0)).is_empty():
        return set()
    ties, within = (dict(evidence.table(name).rows()) for name in ("ties", "within"))
    is_bids, has_times = plan.layout.form == "bids", plan.has_row_times
    least = math.log(_ODDS * (1 + len(pairs) - len(touching)))

    def overlap(file: int, other: int, **sums: int) -> bool:
        shared, common, same = sums["shared"], sums["common"], sums["same"]
        if sums["named"] and sums["named"] == sums["bidders"]:
            return True  # Wherever a bidder is in both, so is its bid.
        if sums["nested"] == shared and not is_bids:
            return True
        # Two dumps agree on every auction that they share, but for one at either end.
        if is_bids and common > 1 and min(sums["touched"], sums["nested"] + 2) >= 0.95 * shared:
            rest = _poisson_score(common - same, (sums["cross"] - sums["same_cross"]) * chance())
            if rest - same * math.log(chance()) >= least:
                return True
        # Otherwise rows must be equal across the files far more often than inside them.
        inside = within.get(file, 0) + within.get(other, 0)
        rate = (ties.get(file, 0) + ties.get(other, 0) + 1) / (inside + 1) if is_bids else 0.0
        # Where each bid has a time of its own, equal prices alone make no equal rows.
        expected = sums["cross"] * (rate if is_bids and has_times else max(rate, chance()))
        is_fair = has_times or not sums["named"]  # A bidder may always bid the same.
        return (
            is_fair
            and common >= 3 * expected
            and _poisson_score(common, expected) > _FAR_PAST_CHANCE
        )

    return {(row["file"], row["other"]) for row in touching.iter_rows(named=True) if overlap(**row)}


def _poisson_score(seen: int, expected: float) -> float:
    """Return minus the log of the Chernoff bound on a Poisson count of `seen` or more."""
    return seen * math.log(seen / expected) - seen + expected if seen > expected > 0 else 0.0
