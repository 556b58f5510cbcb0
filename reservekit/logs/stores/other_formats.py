"""Files of data that are not read, each known by its first bytes, with a way to convert it."""

import re
from pathlib import PurePath

from reservekit.core.errors import InputError, shell_word

_PYTHON = "python -c 'import sys, {}; {}.to_csv(sys.argv[2], index=False)'"
_R = "Rscript -e 'f <- commandArgs(TRUE); write.csv({}, f[2], row.names=FALSE)'"


def _by_pandas(call: str) -> str:
    return _PYTHON.format("pandas", f"pandas.{call}")


_FORMATS = [
    (
        "a Stata file",
        rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
        _by_pandas("read_stata(sys.argv[1])"),
    ),
    (
        "an SPSS file",
        rb"\$FL[23]@\(#\)",
        _PYTHON.format("pyreadstat", "pyreadstat.read_sav(sys.argv[1])[0]"),
    ),
    (
        "a portable SPSS file",
        rb"(?s).{40}ASCII SPSS PORT FILE",
        _PYTHON.format("pyreadstat", "pyreadstat.read_por(sys.argv[1])[0]"),
    ),
    (
        "a SAS file",
        rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
        _by_pandas('read_sas(sys.argv[1], format="sas7bdat", encoding="infer")'),
    ),
    (
        "a SAS transport file",
        rb"HEADER RECORD\*{7}LIB",
        _PYTHON.format("pyreadstat", "pyreadstat.read_xport(sys.argv[1])[0]"),
    ),
    ("an R workspace", rb"RD[ABX][23]\n[ABX]\n", _R.format("get(load(f[1])[1])")),
    ("an R data file", rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", _R.format("readRDS(f[1])")),
    ("an Arrow file", rb"ARROW1|FEA1", _by_pandas("read_feather(sys.argv[1])")),
    (
        "an ORC file",
        rb"ORC[\x00-\x08\x0a-\x1f](?s:.{0,500})\0",
        _by_pandas("read_orc(sys.argv[1])"),
    ),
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


def refuse_other_formats(name: str, head: bytes) -> None:
    """`head` is the start of the file, after any compression is undone."""
    for kind, magic, command in _FORMATS:
        if re.match(magic, head):
            raise InputError(f"{name} is {kind}", _remedy(name, kind, command))


def _remedy(name: str, kind: str, command: str | None) -> str:
    if command is None:
        is_archive = kind.endswith("archive")
        return "Unpack it and name the folder." if is_archive else "Save it as CSV or Parquet."
    files = f"{shell_word(name)} {shell_word(PurePath(name).stem + '-converted.csv')}"
    return f"Save it as CSV or Parquet, as with `{command} {files}`."
