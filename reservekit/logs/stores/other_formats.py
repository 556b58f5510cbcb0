"""Recognises formats that reservekit cannot read, so that the error can say how to convert them."""

import re
from pathlib import PurePath

from reservekit.core.errors import InputError, shell_word

_PYTHON = "python -c 'import sys, {0}; {0}.{1}.to_csv(sys.argv[2], index=False)'"
_R = "Rscript -e 'f <- commandArgs(TRUE); write.csv({}, f[2], row.names=FALSE)'"
_PANDAS = _PYTHON.format("pandas", "read_{}(sys.argv[1])")
_READSTAT = _PYTHON.format("pyreadstat", "read_{}(sys.argv[1])[0]")
_SAS = _PYTHON.format("pandas", 'read_sas(sys.argv[1], format="sas7bdat", encoding="infer")')

# Each format's name, the pattern of its first bytes, and a command that converts it to CSV.
_FORMATS = [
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


def refuse_other_formats(name: str, head: bytes) -> None:
    """Raise `InputError` if `head`, a file's first bytes, shows a format that is not read."""
    for kind, magic, command in _FORMATS:
        if re.match(magic, head):
            files = f"{shell_word(name)} {shell_word(PurePath(name).stem + '-converted.csv')}"
            example = f", as with `{command} {files}`" if command else ""
            remedy = f"Save it as CSV or Parquet{example}."
            if kind.endswith("archive"):
                remedy = "Unpack it and name the folder."
            raise InputError(f"{name} is {kind}", remedy)
