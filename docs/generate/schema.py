"""The JSON Schema of the reports, from their types."""

import inspect
import json
from collections.abc import Mapping

import msgspec

from reservekit.artifacts.report.document import SCHEMA_VERSION
from reservekit.cli.commands import COMMANDS
from reservekit.core.reports import files, first_price, fitting, job, live, planning
from reservekit.exporters.exporter import exporters

REPORTS = {
    "inspect": [files.InspectReport],
    "compare": [fitting.CompareReport],
    "optimize-single": [fitting.FitReport, fitting.RefusalReport],
    "optimize-lazy": [fitting.FitReport, fitting.RefusalReport],
    "optimize-eager-lp": [fitting.EagerReport, fitting.RefusalReport],
    "optimize-myerson": [fitting.MyersonReport, fitting.CurvesReport, fitting.RefusalReport],
    "cluster-reserves": [fitting.ClusterReport, fitting.RefusalReport],
    "optimize-fpa": [first_price.StartReport],
    "simulate-fpa": [first_price.SimulationReport],
    "tune-fpa": [first_price.TuningReport],
    "monitor": [live.MonitorReport],
    "diff": [live.DiffReport],
    "init": [live.InitReport],
    "job": [job.JobReport],
    "evaluate": [files.EvaluateReport],
    "apply": [files.ApplyReport],
    "simulate-ab": [planning.AbTestReport],
    "sample-size": [planning.SampleSizeReport],
    **{name: [exporter.report] for name, exporter in exporters().items()},
    "publish": [files.PublishReport],
    "generate": [files.GenerateReport],
}
_JSON_TYPES = {float: "number", int: "integer", bool: "boolean", str: "string"}


def page():
    return _laid_out(schema()) + "\n"


def schema():
    """One schema for every report, which chooses a branch by `command`."""
    kinds = list(dict.fromkeys(kind for name in COMMANDS for kind in REPORTS[name]))
    references, definitions = msgspec.json.schema_components(kinds)
    reference = dict(zip(kinds, references, strict=True))
    definitions["Settings"] = {"type": "object", "description": "The options of the run."}
    for name, definition in definitions.items():
        definition.pop("title", None)
        if "description" in definition:  # Some versions of msgspec keep a docstring's indent.
            definition["description"] = inspect.cleandoc(definition["description"])
        if name.endswith("Row"):
            definition["description"] = "A row also has a text for each of its key columns."
    branches = [
        {
            "if": {"properties": {"command": {"const": name}}},
            "then": {
                "anyOf": [reference[kind] for kind in REPORTS[name]],
                "properties": {"settings": _settings(name)},
            },
        }
        for name in COMMANDS
    ]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A report of reservekit",
        "description": "A later release may add keys, commands and warning codes.",
        "type": "object",
        "required": ["schema_version", "command"],
        "properties": {"schema_version": {"const": SCHEMA_VERSION}, "command": {"type": "string"}},
        "allOf": branches,
        "$defs": definitions,
    }


def _settings(command):
    """An infinite number is null, and a table or model is its path or a description."""
    declared = COMMANDS[command].options.declared
    properties = {}
    for name, option in declared.items():
        kinds = {_JSON_TYPES.get(each, "string") for each in option.types if each is not type(None)}
        if option.default == ():
            kinds = {"object" if Mapping.__name__ in str(option.accepts) else "array"}
        if name != "logs":
            properties[name] = {"type": [*sorted(kinds or {"object", "string"}), "null"]}
    return {"properties": properties}


def _laid_out(value, indent=""):
    """JSON in which whatever fits on a line has one line."""
    if len(flat := json.dumps(value)) + len(indent) <= 80 or not isinstance(value, dict | list):
        return flat
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _laid_out(v, inner) for v in value) + f"\n{indent}]"
    lines = (f"{inner}{json.dumps(key)}: {_laid_out(v, inner)}" for key, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
