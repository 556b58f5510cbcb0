"""A table gives the answer of the rows that it holds now."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from tests.support import lakes
from tests.support.lakes import arrow, dear
from tests.support.live_market import serve
from tests.support.places import DAILY, DAYS, LOG, answer

pytestmark = pytest.mark.stores

MAPPED = {"delta.columnMapping.mode": "name"}
NESTED = LOG.group_by("auction_id", maintain_order=True).agg(
    site=pl.struct(place=pl.col("slot")).first(), bids=pl.struct(seat="bidder", price="bid")
)
PATHS = {"by": "site.place", "bid_col": "bids.price", "bidder_col": "bids.seat"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"partition_by": ["date", "slot"]},
        {"partition_by": ["slot"], "configuration": MAPPED},
        {"configuration": {"delta.columnMapping.mode": "id"}},
    ],
)
def test_delta_after_an_overwrite_and_a_delete(tmp_path, s3_server, options):
    folder = lakes.delta_with_history(tmp_path / "a table 100%", DAILY, **options)
    shell_glob = sorted(folder.rglob("part-*.parquet"))
    for log in (folder, tmp_path, folder / "*", shell_glob, s3_server.upload(folder)):
        assert answer(log) == answer(LOG)


def test_replaced_files_would_have_tripled_the_reserve(tmp_path):
    from deltalake import write_deltalake

    log = pl.DataFrame({"auction_id": range(50), "bidder": "a", "bid": 1.05})
    write_deltalake(tmp_path, arrow(dear(log)))
    write_deltalake(tmp_path, arrow(log), mode="overwrite")
    assert reservekit.optimize_single(tmp_path).table["reserve"].to_list() == [1.05]


def test_partition_values_are_the_log_s_and_not_the_folder_s(tmp_path, s3_server):
    odd = ["a b%", "é/=?x=1", None, "007", "a:b@c", "+"]
    log = LOG.with_columns(pl.col("slot").replace(LOG["slot"].unique().sort()[:6], odd))
    folder = lakes.delta_with_history(tmp_path / "t", log, partition_by=["slot"])
    assert answer(folder) == answer(s3_server.upload(folder)) == answer(log)


def test_one_partition_of_a_table_is_read_at_the_snapshot(tmp_path):
    folder = lakes.delta_with_history(tmp_path / "t", DAILY, partition_by=["date"])
    assert answer(folder / f"date={DAYS[1]}") == answer(DAILY.filter(date=DAYS[1]))
    replaced = lakes.delta_actions(folder, "remove")[0]["path"]
    with pytest.raises(reservekit.InputError, match=r"current snapshot .* has no file in"):
        answer(folder / replaced)


def test_delta_deletion_vectors(tmp_path, s3_server, monkeypatch):
    from deltalake import DeltaTable, WriterProperties, write_deltalake

    monkeypatch.setattr(Budget, "block_rows", 700)
    rows = pl.concat([LOG, dear(LOG.head(5000))]).sample(fraction=1, shuffle=True, seed=0)
    write_deltalake(
        folder := tmp_path / "t 1",
        arrow(rows.with_columns(zone=pl.lit("a b"))),
        partition_by=["zone"],
        configuration={"delta.enableDeletionVectors": "true"},
        writer_properties=WriterProperties(max_row_group_size=1000),
    )
    [add], [file] = lakes.delta_actions(folder, "add"), folder.rglob("part-*")
    gone = np.flatnonzero(pl.read_parquet(file)["auction_id"] >= 10**9).tolist()
    lakes.delta_commit(folder, *lakes.delta_deletion(add, gone))
    assert DeltaTable(folder).to_pyarrow_table(engine="datafusion").num_rows == LOG.height
    assert answer(folder) == answer(s3_server.upload(folder)) == answer(LOG)
    priced = reservekit.apply(folder, pl.DataFrame({"reserve": [1.0]})).table
    assert priced.height == LOG.height


def test_delta_columns_that_were_renamed_dropped_and_added(tmp_path):
    from deltalake import write_deltalake

    old = LOG.rename({"bid": "offer"}).with_columns(bid=pl.lit(99.0), floor=pl.lit(50.0))
    write_deltalake(tmp_path, arrow(old), configuration=MAPPED)
    [metadata] = lakes.delta_actions(tmp_path, "metaData")
    fields = {f["name"]: f for f in json.loads(metadata["schemaString"])["fields"]}
    fields["bid"] = fields.pop("offer") | {"name": "bid"}
    fields["floor"]["metadata"] = {
        "delta.columnMapping.id": 99,
        "delta.columnMapping.physicalName": "col-new",
    }
    metadata["schemaString"] = json.dumps({"type": "struct", "fields": list(fields.values())})
    metadata["configuration"]["delta.columnMapping.maxColumnId"] = "99"
    lakes.delta_commit(tmp_path, {"metaData": metadata})
    assert answer(tmp_path, floor_col="floor") == answer(LOG)


def test_delta_with_nested_columns_under_other_names(tmp_path):
    from deltalake import write_deltalake

    write_deltalake(tmp_path, arrow(NESTED), configuration=MAPPED)
    assert answer(tmp_path, **PATHS) == answer(NESTED, **PATHS)


def test_a_damaged_or_emptied_delta_table_is_refused(tmp_path, cli):
    from deltalake import DeltaTable

    folder = lakes.delta_with_history(tmp_path / "t", LOG)
    for name in ("vacuumed", "emptied", "damaged"):
        shutil.copytree(folder, name)
    (tmp_path / "vacuumed" / lakes.delta_actions(folder, "add")[-1]["path"]).unlink()
    DeltaTable("emptied").delete()
    max((tmp_path / "damaged/_delta_log").glob("*.json")).write_text('{"add": {"pa')
    for name, words in (
        ("vacuumed", "No such file"),
        ("emptied", "has no rows"),
        ("damaged", "cannot read the Delta table"),
    ):
        ran = cli("optimize-single", name)
        assert (ran.code, words in ran.err) == (3, True), ran.err


def test_iceberg_after_an_overwrite_and_a_delete(tmp_path, s3_server):
    table = lakes.iceberg_with_history(tmp_path / "warehouse", LOG)
    assert answer(table.metadata_location.removeprefix("file://")) == answer(LOG)
    folder = lakes.hinted(table)
    assert answer(folder) == answer(folder / "data") == answer(folder / "*") == answer(LOG)
    url, moved = s3_server.upload(folder), shutil.move(folder, tmp_path / "moved")
    assert answer(moved) == answer(url) == answer(LOG)


def test_iceberg_never_guesses_that_the_newest_metadata_is_current(tmp_path, cli):
    table = lakes.iceberg_with_history(tmp_path / "warehouse", LOG)
    folder = lakes.hinted(table)
    table.append(arrow(dear(LOG)))
    assert answer(folder) == answer(LOG)
    ran = cli("inspect", *folder.glob("metadata/*.metadata.json"))
    assert (ran.code, "more than one snapshot" in ran.err) == (3, True)
    (folder / "metadata/version-hint.text").unlink()
    ran = cli("inspect", folder)
    assert ran.code == 3
    assert table.metadata_location.removeprefix("file://") in ran.err


@pytest.mark.parametrize("hint", ["8", "v9.metadata.json", "10\n", "3", "", None])
def test_iceberg_s_numbered_commits_count_although_the_hint_lags(tmp_path, hint):
    table = lakes.iceberg_with_history(tmp_path / "warehouse", LOG)
    written = sorted(Path(table.location().removeprefix("file://")).glob("metadata/*.json"))
    folder = written[0].parent
    for number, path in zip(range(10, 0, -1), reversed(written), strict=False):
        path.rename(folder / f"v{number}.metadata.json")
    if hint is not None:
        (folder / "version-hint.text").write_text(hint)
    assert answer(folder.parent) == answer(LOG) != answer(folder / "v9.metadata.json")


def test_iceberg_position_deletes_are_applied_and_equality_deletes_refused(tmp_path):
    rows = pl.concat([LOG, dear(LOG.head(5000))]).sample(fraction=1, shuffle=True, seed=0)
    (table := lakes.iceberg_table(tmp_path, rows)).append(arrow(rows))
    [task], gone = table.scan().plan_files(), np.flatnonzero(rows["auction_id"] >= 10**9)
    assert answer(lakes.iceberg_deletion(table, task.file.file_path, gone)) == answer(LOG)
    with pytest.raises(reservekit.InputError, match=r"equality deletes.*table:NAME"):
        answer(lakes.iceberg_deletion(table, task.file.file_path, gone, by_value=True))


def test_iceberg_columns_go_by_their_numbers(tmp_path):
    from pyiceberg.types import DoubleType

    old = NESTED.with_columns(
        pl.col("bids").list.eval(pl.element().struct.rename_fields(["s", "p"]))
    )
    old = old.with_columns(floor=pl.lit(50.0))
    (table := lakes.iceberg_table(tmp_path, old)).append(arrow(old.head(3000)))
    with table.update_schema() as change:
        change.rename_column("bids.element.s", "seat").rename_column("bids.element.p", "price")
        change.delete_column("floor")
    with table.update_schema() as change:
        change.add_column("floor", DoubleType()).add_column(("site", "size"), DoubleType())
    table.append(arrow(NESTED.slice(3000)))
    found = answer(lakes.hinted(table), floor_col="floor", where='"site.size" IS NULL', **PATHS)
    assert found == answer(NESTED, **PATHS)


def test_iceberg_files_that_were_imported_have_no_numbers(tmp_path):
    old = LOG.rename({"bid": "offer"})
    old.write_parquet(tmp_path / "imported.parquet")
    (table := lakes.iceberg_table(tmp_path / "w", old)).add_files([f"{tmp_path}/imported.parquet"])
    with table.update_schema() as change:
        change.rename_column("offer", "bid")
    assert answer(lakes.hinted(table)) == answer(LOG)


@pytest.mark.parametrize("kind", ["delta by date", "delta", "iceberg"])
def test_a_period_fetches_only_the_table_s_files_for_it(tmp_path, s3_server, relay, kind):
    from deltalake import write_deltalake

    folder, table = tmp_path / "t", lakes.iceberg_table(tmp_path / "w", DAILY)
    for rows in DAILY.partition_by("date"):
        if kind == "iceberg":
            table.append(arrow(rows))
        else:
            keys = ["date"] if kind == "delta by date" else None
            write_deltalake(folder, arrow(rows), mode="append", partition_by=keys)
    url = s3_server.upload(lakes.hinted(table) if kind == "iceberg" else folder)
    period = {"time_col": "time", "since": DAYS[2], "until": DAYS[2] + timedelta(2)}
    assert answer(url, **period) == answer(LOG, **period)
    assert len([name for name in relay.objects() if name.endswith(".parquet")]) == 2
    last = {"time_col": "auto", "since": "last-3d"}
    assert answer(url, **last) == answer(LOG, **last)


def test_the_tuner_learns_from_a_table_s_new_files_as_the_table_has_them(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    state = expected = reservekit.tune_fpa(initial_reserve=0.5, by="slot")
    for night in (1, 2):
        draws = np.random.default_rng(night)
        log = serve(state.table, {"a": 1, "b": 3}, 900, draws, label=f"{{arm}}-{night}")
        log = log.with_columns(pl.col("auction_id") + night * 10**6)
        options = {"partition_by": ["slot"], "configuration": MAPPED} if night == 1 else {}
        write_deltalake(tmp_path, arrow(log), mode="append", **options)
        state = reservekit.tune_fpa(tmp_path, state=state, arm_col="served", new_only=True)
        expected = reservekit.tune_fpa(log, state=expected, arm_col="served")
        assert state.table.equals(expected.table)
    assert state.table["round"][0] == 3
    DeltaTable(tmp_path).optimize.compact()
    again = reservekit.tune_fpa(tmp_path, state=state, arm_col="served", new_only=True)
    assert again.table.equals(state.table)
