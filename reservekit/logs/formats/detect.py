"""Recognises a file's format from its first bytes, and opens the file as a `Source`."""

import re
from collections.abc import Collection, Iterator
from itertools import takewhile
from pathlib import PurePath

from reservekit.core.errors import InputError, shell_word
from reservekit.logs.formats.decoding import LINE_LIMIT, encoding_of
from reservekit.logs.formats.delimited import DelimitedSource
from reservekit.logs.formats.source import Source
from reservekit.logs.formats.text import TextFile
from reservekit.logs.options import LogOptions
from reservekit.logs.stores.compression import compression_of, decompressed, zip_members
from reservekit.logs.stores.files import LogFile, copy_to_scratch

_COMMENT = re.compile(r"#|//|```")
_STAMPED_JSON = re.compile(r'^\[?\d{4}[^{\n]{0,250}\{"', re.MULTILINE)
_ZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"

_PYTHON = "python -c 'import sys, {0}; {0}.{1}.to_csv(sys.argv[2], index=False)'"
_R = "Rscript -e 'f <- commandArgs(TRUE); write.csv({}, f[2], row.names=FALSE)'"
_PANDAS = _PYTHON.format("pandas", "read_{}(sys.argv[1])")
_READSTAT = _PYTHON.format("pyreadstat", "read_{}(sys.argv[1])[0]")
_SAS = _PYTHON.format("pandas", 'read_sas(sys.argv[1], format="sas7bdat", encoding="infer")')

# Formats that are not read: the name, the first bytes, and a command that converts one to CSV.
_UNREAD_FORMATS = [
    ("a Stata file", rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00", _PANDAS.format("stata")),
    ("an SPSS file", rb"\$FL[23]@\(#\)", _READSTAT.format("sav")),
    ("a portable SPSS file", rb"(?s).{40}ASCII SPSS PORT FILE", _READSTAT.format("por")),
    ("a SAS file", rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf", _SAS),
    ("a SAS transport file", rb"HEADER RECORD\*{7}LIB", _READSTAT.format("xport")),
    ("an R workspace", rb"RD[ABX][23]\n[ABX]\n", _R.format("get(load(f[1])[1])")),
    ("an R data file", rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", _R.format("readRDS(f[1])")),
    ("an Arrow file", rb"ARROW1|FEA1", _PANDAS.format("feather")),
    ("an ORC file", rb"ORC[\x00-\x08\x0a-\x1f](?s:.{0,500})\0", _PANDAS.format("orc")),
    ("an SQLite database", rb"SQLite format 3\0", None),
    ("a DuckDB database", rb"(?s).{8}DUCK.\0\0\0", None),
    ("a MATLAB file", rb"MATLAB \d\.\d MAT-file", None),
    ("an HDF5 file", rb"\x89HDF\r\n", None),
    ("a Python pickle", rb"\x80(?:[\x04\x05]\x95|[\x02\x03]cpandas)", None),
    ("a PDF document", rb"%PDF-\d", None),
    ("a 7-Zip archive", rb"7z\xbc\xaf\x27\x1c", None),
    ("a RAR archive", rb"Rar!\x1a\x07", None),
    ("a tar archive", rb"(?s).{257}ustar(?:\0|  \0)", None),
]


def open_file(
    file: LogFile, options: LogOptions, expected: Collection[str], last: Source | None = None
) -> Iterator[Source]:
    """Open a file as `Source` objects: usually one, several for a zip, and none if it is empty.

    `expected` has the normalized column names that identify a header line. `last` is the file
    opened before, whose header is reused if this one starts with the same bytes.
    """
    if file.table is not None:
        from reservekit.logs.formats.snapshot import open_snapshot_file

        yield open_snapshot_file(file, file.table)
        return
    compression = compression_of(file)
    with decompressed(file, compression) as (content, _):
        head = content.read(4)
        is_binary = head in (b"PAR1", b"Obj\x01", _OLD_WORKBOOK, *_ZIP)
        head += b"" if is_binary else content.read(2 * LINE_LIMIT)
    packed = not file.seeks
    if head in (b"PAR1", *_ZIP) and (compression or packed):
        with decompressed(file, compression) as (content, _):
            file = LogFile(file.name, file.partition, copy_to_scratch(content, options.temp_dir))
        compression = None
    if head in _ZIP and (members := zip_members(file)) is not None:
        if packed:
            raise InputError(f"{file.name} is an archive in an archive", "Unpack the outer one.")
        for member in members:
            found = list(open_file(member, options, expected, last))
            yield from found
            last = found[-1] if found else last
        return
    source = _open(file, compression, head, options, expected, last)
    if source is not None and source.own_columns:
        yield source


def _open(
    file: LogFile,
    compression: str | None,
    head: bytes,
    options: LogOptions,
    expected: Collection[str],
    last: Source | None,
) -> Source | None:
    if head == b"PAR1":
        from reservekit.logs.formats.parquet import ParquetSource

        return ParquetSource.of(file)
    if head == b"Obj\x01":
        from reservekit.logs.formats.nested.avro import AvroSource

        return AvroSource.of(file, compression)
    if head in (_OLD_WORKBOOK, *_ZIP):
        from reservekit.logs.formats.workbook import open_workbook

        return open_workbook(file, compression, options, expected)
    _refuse_unread_formats(file.name, head)
    text = TextFile(
        file,
        compression,
        encoding_of(head, options.encoding),
        has_cut_lines=options.expects_cut_lines,
    )
    start = head[: 2**16].decode(text.encoding, "ignore").lstrip("\ufeff")
    if "\0" in start[:4096] and options.encoding is None:
        raise InputError(
            f"{file.name} has NUL bytes, so it is not Parquet or text",
            "Save it as Parquet, Avro, or CSV or JSON in UTF-8. For a log in UTF-16 with no byte "
            "order mark, pass `--encoding utf-16-le` or `--encoding utf-16-be`.",
        )
    skip = options.skip_rows
    if skip is None:
        skip = len(list(takewhile(_COMMENT.match, start.split("\n"))))
    body = start.split("\n", skip)[-1].lstrip()
    if body.startswith(("[", "{")) or ('{"' in body and _STAMPED_JSON.search(body)):
        from reservekit.logs.formats.nested.json_files import open_json

        try:
            if source := open_json(text, head, skip):
                return source
        except InputError:
            if options.expects_cut_lines and body.startswith("{") and b"\n" not in head:
                return None  # Its first line is still being written.
            raise
    if isinstance(last, DelimitedSource) and (alike := last.for_same_header(text, head)):
        return alike
    return (found := DelimitedSource.of(text, options, expected)) and found.marked_if_small(head)


def _refuse_unread_formats(name: str, head: bytes) -> None:
    """Raise `InputError` if a file's first bytes show an unsupported format, such as Stata."""
    for kind, magic, command in _UNREAD_FORMATS:
        if re.match(magic, head):
            files = f"{shell_word(name)} {shell_word(PurePath(name).stem + '-converted.csv')}"
            example = f", as with `{command} {files}`" if command else ""
            remedy = f"Save it as CSV or Parquet{example}."
            if kind.endswith("archive"):
                remedy = (
                    "Unpack it, or move it out of the folder of logs. Only zip archives are read."
                )
            raise InputError(f"{name} is {kind}", remedy)
