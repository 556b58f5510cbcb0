"""Delta and Iceberg tables, written by their own libraries or to their specifications."""

import json
import struct
import time
import uuid
from pathlib import Path

import polars as pl

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def arrow(frame):
    return frame.to_arrow(compat_level=pl.CompatLevel.oldest())


def dear(log):
    """Rows that would move every floor if they were read."""
    return log.with_columns(pl.col("bid") * 3, pl.col("auction_id") + 10**9)


def delta_with_history(folder, log, **options):
    """A table that holds `log`, after an overwrite, a checkpoint, an append and a delete."""
    from deltalake import DeltaTable, write_deltalake

    first, rest = log.head(log.height // 2), log.slice(log.height // 2)
    write_deltalake(folder, arrow(dear(log)), **options)
    write_deltalake(folder, arrow(first), mode="overwrite")
    DeltaTable(folder).create_checkpoint()
    write_deltalake(folder, arrow(pl.concat([dear(first), rest])), mode="append")
    DeltaTable(folder).delete("auction_id >= 1000000000")
    return folder


def delta_commit(folder, *actions):
    log = Path(folder, "_delta_log")
    version = max(int(each.name[:20]) for each in log.glob("*.json")) + 1
    (log / f"{version:020}.json").write_text("".join(json.dumps(each) + "\n" for each in actions))


def delta_actions(folder, kind):
    texts = (each.read_text() for each in sorted(Path(folder, "_delta_log").glob("*.json")))
    lines = (json.loads(line) for text in texts for line in text.splitlines())
    return [line[kind] for line in lines if kind in line]


def delta_deletion(add, rows):
    """The actions that hide rows of a file behind an inline deletion vector."""
    from pyroaring import BitMap

    data = struct.pack("<iqi", 1681511377, 1, 0) + BitMap(rows).serialize()
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    text = "".join(_Z85[word // 85**place % 85] for (word,) in words for place in (4, 3, 2, 1, 0))
    vector = {"storageType": "i", "pathOrInlineDv": text}
    vector |= {"sizeInBytes": len(data), "cardinality": len(rows)}
    gone = {"path": add["path"], "dataChange": True, "deletionTimestamp": int(time.time() * 1000)}
    return {"remove": gone}, {"add": add | {"deletionVector": vector}}


def iceberg_table(folder, log, **properties):
    """An empty table with the log's columns."""
    from pyiceberg.catalog.sql import SqlCatalog

    Path(folder).mkdir(parents=True, exist_ok=True)
    catalog = SqlCatalog("c", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"file://{folder}")
    catalog.create_namespace("ads")
    return catalog.create_table("ads.bids", arrow(log).schema, properties=properties)


def iceberg_with_history(folder, log):
    """A table that holds `log`, after an overwrite, an append and a delete."""
    table, half = iceberg_table(folder, log), log.height // 2
    table.append(arrow(dear(log)))
    table.overwrite(arrow(log.head(half)))
    table.append(arrow(pl.concat([dear(log.head(half)), log.slice(half)])))
    table.delete("auction_id >= 1000000000")
    return table


def hinted(table):
    """The table's folder, with the hint that a catalog on a file system would keep."""
    current = Path(table.metadata_location.removeprefix("file://"))
    (current.parent / "version-hint.text").write_text(current.name.removesuffix(".metadata.json"))
    return current.parents[1]


def iceberg_deletion(table, path, rows, by_value=False):
    """The metadata file of a snapshot with a delete file, which pyiceberg does not write."""
    from pyiceberg import manifest as m
    from pyiceberg.typedef import Record

    class Deletes(m.ManifestWriterV2):
        def content(self):
            return m.ManifestContent.DELETES

        @property
        def _meta(self):
            return super()._meta | {"content": "deletes"}

    parent, stem = table.current_snapshot(), f"{table.location()}/metadata/{uuid.uuid4()}"
    number, new_id = parent.sequence_number + 1, parent.snapshot_id // 2
    positions = Path(f"{table.location()}/data/deletes.parquet".removeprefix("file://"))
    pl.DataFrame({"file_path": path, "pos": rows}).write_parquet(positions)
    kinds = m.DataFileContent
    file = m.DataFile.from_args(
        content=kinds.EQUALITY_DELETES if by_value else kinds.POSITION_DELETES,
        file_path=f"file://{positions}",
        file_format=m.FileFormat.PARQUET,
        partition=Record(),
        record_count=len(rows),
        file_size_in_bytes=positions.stat().st_size,
    )
    output = table.io.new_output(f"{stem}-m.avro")
    with Deletes(table.spec(), table.schema(), output, new_id, "deflate") as writer:
        status = m.ManifestEntryStatus.ADDED
        writer.add(m.ManifestEntry.from_args(status=status, snapshot_id=new_id, data_file=file))
    output = table.io.new_output(f"{stem}-list.avro")
    with m.write_manifest_list(2, output, new_id, parent.snapshot_id, number, "deflate") as listing:
        listing.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])
    document = json.loads(table.metadata.model_dump_json())
    snapshot = {"snapshot-id": new_id, "sequence-number": number}
    document["snapshots"].append(
        document["snapshots"][-1] | snapshot | {"manifest-list": f"{stem}-list.avro"}
    )
    document |= {"current-snapshot-id": new_id, "last-sequence-number": number}
    document["refs"]["main"]["snapshot-id"] = new_id
    (name := Path(f"{stem}.metadata.json".removeprefix("file://"))).write_text(json.dumps(document))
    return name
