"""The shape that every exporter has, and how exporters are found.

A folder such as `ad_manager` beside this module becomes the command `export-ad-manager` and the
function `reservekit.export_ad_manager`. Nothing else lists it. The folder has two modules, and any
others that they need:

- `options.py` has `EXPORTER`, which describes the command. `--help` reads it, so it imports
  neither numpy nor polars.
- `export.py` has the job `export_NAME`, which turns a reserve table into a `Result`, and
  `file_bytes(result)`, which gives the content of the file to write. A function there under
  `@view_for("export-NAME")` adds lines to the summary.
"""

import pkgutil
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from reservekit.core.options import argument
from reservekit.core.reports.shared import Report
from reservekit.jobs.options.shared import FailOn
from reservekit.logs.options import DecimalOptions

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves


class ExportOptions(FailOn, DecimalOptions, kw_only=False):
    """The options that every export takes: the table to export, and how to read it."""

    reserves: "Reserves" = argument("TABLE", "The table: its path, its frame or a fit's result.")


@dataclass(frozen=True)
class Exporter:
    """The description of one export command.

    `writes` says in a few words what kind of file comes out, `main_flags` are the flags that `-h`
    shows, and `report` is the type from which the JSON Schema of its report is made.
    """

    options: type[ExportOptions]
    report: type[Report]
    writes: str
    help: str
    example: str
    main_flags: str


def exporters() -> dict[str, Exporter]:
    """Every exporter, under the name of its command."""
    found = pkgutil.iter_modules(import_module(__package__).__path__)
    commands = [f"export-{each.name.replace('_', '-')}" for each in found if each.ispkg]
    return {command: exporter_module(command, "options").EXPORTER for command in commands}


def exporter_module(command: str, name: str) -> ModuleType:
    """Import `options` or `export` from the folder of a command such as `export-prebid`."""
    folder = command.removeprefix("export-").replace("-", "_")
    return import_module(f"{__package__}.{folder}.{name}")
