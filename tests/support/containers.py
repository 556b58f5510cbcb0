"""A frame with one row a bid, as the bytes of each kind of file."""

import gzip
import io
import json
import zipfile

import fastavro
import openpyxl
import polars as pl

_AVRO = {pl.String: "string", pl.Int64: "long", pl.Float64: "double", pl.Float32: "float"}


def as_lines(records, between="\n", **style):
    return between.join(json.dumps(record, **style) for record in records).encode()


def as_parquet(frame):
    frame.write_parquet(buffer := io.BytesIO(), row_group_size=50)
    return buffer.getvalue()


def _avro_type(dtype, name):
    if isinstance(dtype, pl.Struct):
        fields = [(each.name, _avro_type(each.dtype, each.name)) for each in dtype.fields]
        fields = [{"name": own, "type": ["null", kind]} for own, kind in fields]
        return {"type": "record", "name": name, "fields": fields}
    if isinstance(dtype, pl.List):
        return {"type": "array", "items": _avro_type(dtype.inner, name)}
    return _AVRO[dtype.base_type()]


def as_avro(frame, codec="deflate"):
    schema = _avro_type(pl.Struct(frame.schema), "row")
    fastavro.writer(buffer := io.BytesIO(), schema, frame.to_dicts(), codec, sync_interval=500)
    return buffer.getvalue()


def as_workbook(**sheets):
    """Each sheet is a list of rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def as_zip(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def nested(frame):
    """A record an auction, with its bids in a list and its segment in a struct."""
    bids = pl.struct("bidder", "bid").filter(pl.col("bid").is_not_null())
    return frame.group_by("auction_id", maintain_order=True).agg(
        site=pl.struct("segment").first(), bids=bids
    )


def _thirds(frame):
    return [frame.gather_every(3, offset) for offset in range(3)]


def _zipped(frame):
    a, b, c = _thirds(frame)
    files = {"day/a.csv": a.write_csv(), "b.parquet": as_parquet(b), "__MACOSX/._a.csv": b"\0\5"}
    return as_zip({**files, "c.jsonl.gz": gzip.compress(c.write_ndjson().encode())})


def _joined(frame):
    return b"".join(part.write_csv(include_bom=True).encode() for part in _thirds(frame))


_PATHS = {"bid_col": "bids.bid", "bidder_col": "bids.bidder", "by": "site.segment"}

# The bytes of a frame of auction_id, bidder, bid and segment, and the options that they need.
CONTAINERS = {
    "csv": (lambda frame: frame.write_csv().encode(), {}),
    "parquet": (as_parquet, {}),
    "json lines": (lambda frame: frame.write_ndjson().encode(), {}),
    "json array": (lambda frame: json.dumps(frame.to_dicts(), indent=2).encode(), {}),
    "glued json": (lambda frame: as_lines(frame.to_dicts(), ""), {}),
    "spread json": (lambda frame: as_lines(frame.to_dicts(), "\r\n", indent="\t"), {}),
    "joined arrays": (lambda frame: as_lines(part.to_dicts() for part in _thirds(frame)), {}),
    "joined csv": (_joined, {}),
    "no header": (
        lambda frame: frame.write_csv(include_header=False, separator="\t").encode(),
        {"columns": "auction_id,bidder,bid,segment"},
    ),
    "zip": (_zipped, {}),
    "workbook": (
        lambda frame: as_workbook(Notes=[["Synthetic"]], Bids=[frame.columns, *frame.rows()]),
        {},
    ),
    **{
        f"avro, {codec}": (lambda frame, codec=codec: as_avro(frame, codec), {})
        for codec in ("null", "deflate", "snappy", "zstandard")
    },
    "avro of singles": (lambda frame: as_avro(frame.cast({"bid": pl.Float32})), {}),
    "nested parquet": (lambda frame: as_parquet(nested(frame)), _PATHS),
    "nested json": (lambda frame: nested(frame).write_ndjson().encode(), _PATHS),
    "nested avro": (lambda frame: as_avro(nested(frame)), _PATHS),
}
