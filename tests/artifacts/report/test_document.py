import json
from pathlib import PurePosixPath
from types import MappingProxyType

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import json_bytes, json_values


def test_values_come_out_in_json_s_own_types():
    given = {
        "array": np.array([[0.1, np.inf], [np.nan, -np.inf]]),
        "scalars": (np.int64(2**62), np.float32(0.5), np.bool_(True), 1e-320, 2.0, "NaN"),
        "mapping": MappingProxyType({"path": PurePosixPath("logs/\udcff.csv")}),
        "frame": pl.DataFrame(),
    }
    expected = {
        "array": [[0.1, None], [None, None]],
        "scalars": [2**62, 0.5, True, 1e-320, 2.0, "NaN"],
        "mapping": {"path": "logs/\udcff.csv"},
        "frame": "<DataFrame>",
    }
    assert repr(json_values(given)) == repr(expected)


def test_a_document_is_ascii_with_no_control_character():
    document = {"key": ["é\x1b\x7f\udcff"], "none": []}
    key = rb'"\u00e9\u001b\u007f\udcff"'
    assert json_bytes(document, indent=None) == b'{"key": [%s], "none": []}\n' % key
    assert json_bytes(document) == b'{\n  "key": [\n    %s\n  ],\n  "none": []\n}\n' % key


def test_a_document_is_indented_as_the_standard_library_would():
    document = {"key": ["é\x1b\x7f", 1e-7, 1e22, 2**70, None], "empty": {}, "rows": [{"a": []}]}
    assert json_bytes(document) == json.dumps(document, indent=2).encode() + b"\n"
