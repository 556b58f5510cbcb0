"""The published schema of reports, closed so that a key which it does not name is a fault too."""

import json

import jsonschema_rs

from tests.support.process import ROOT

PUBLISHED = json.loads((ROOT / "docs/report.schema.json").read_text())


def _closed(schema):
    schema = json.loads(json.dumps(schema))
    for name, definition in schema["$defs"].items():
        if "properties" in definition:
            definition["additionalProperties"] = name.endswith("Row") and {"type": "string"}
    for branch in schema["allOf"]:
        branch["then"]["properties"]["settings"]["additionalProperties"] = False
    commands = [branch["if"]["properties"]["command"]["const"] for branch in schema["allOf"]]
    schema["properties"]["command"] = {"enum": commands}
    return schema


validate = jsonschema_rs.validator_for(_closed(PUBLISHED)).validate
