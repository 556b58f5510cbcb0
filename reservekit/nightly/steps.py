"""The steps of a night: other commands, each with its settings from the job's config."""

import io
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import polars as pl

from reservekit.artifacts.report.document import json_bytes
from reservekit.artifacts.report.verdicts import was_kept
from reservekit.artifacts.saved.tables import write_table
from reservekit.core.reports.shared import Report, WarningRecord
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.result import Result

CONFIG = "reservekit.toml"
_USUAL_PATHS = {
    "monitor": {"output": "lift.csv", "report": "monitor.json", "html": "monitor.html"},
    "optimize-fpa": {"output": "start.csv"},
    "optimize-single": {"report": "report.json"},
    "tune-fpa": {"report": "report.json"},
    "export-prebid": {"output": "floors.json"},
    "diff": {"output": "changes.csv"},
}


@dataclass(frozen=True)
class Step:
    """One command's settings in a job: its keywords, its output paths and its muted warnings."""

    command: str
    keywords: Mapping[str, Any]
    paths: Mapping[str, str]
    muted: Collection[str]
    has_section: bool  # Whether the config has a section for this command.

    @property
    def outputs(self) -> dict[str, str]:
        """The path of each output: the config's, or else the one that every job writes."""
        return {**_USUAL_PATHS.get(self.command, {}), **self.paths}

    def path(self, output: str) -> str:
        return self.outputs[output]

    def files(self, result: Result, *left_out: str) -> dict[str, bytes]:
        """Return the content of each file that this command would write for a result, by path."""
        files = {}
        for output, path in self.outputs.items():
            if output in left_out:
                continue
            if output in ("report", "html"):
                is_page = output == "html"
                files[path] = result.html().encode() if is_page else json_bytes(result.report)
            else:
                table = result.table if output == "output" else result.frames.get(output)
                files[path] = table_bytes(pl.DataFrame() if table is None else table, path)
        return files


def table_bytes(table: pl.DataFrame, path: str = "table.csv") -> bytes:
    write_table([table], path, stream := io.BytesIO())
    return stream.getvalue()


@dataclass
class Steps:
    """The settings of a job's steps, and the warnings that the steps have given so far.

    `settings_of` reads one command's settings. `show` is given each step's report as it ends, so
    that a later failure does not hide its warnings.
    """

    settings_of: Callable[[str], Step]
    show: Callable[[Mapping[str, object]], None]
    fail_on: Collection[str] = ()  # The warnings that stop any step.
    warnings: list[WarningRecord] = field(default_factory=list)
    _read: dict[str, Step] = field(default_factory=dict)

    def __getitem__(self, command: str) -> Step:
        if command not in self._read:
            self._read[command] = self.settings_of(command)
        step = self._read[command]
        codes = (*step.keywords.get("fail_on", ()), *self.fail_on)
        return replace(step, keywords={**step.keywords, "fail_on": codes}) if codes else step

    def forget(self) -> None:
        """Read the settings again when they are next needed, since the config has changed."""
        self._read.clear()

    @property
    def first_price(self) -> bool:
        return self["tune-fpa"].has_section

    def worth_saying(self, report: Report) -> list[WarningRecord]:
        """Return a step's warnings, except muted ones and those about a fit that was not served."""
        muted, is_served = self[report["command"]].muted, not was_kept(report)
        return [
            each
            for each in report["warnings"]
            if each["code"] not in muted and (is_served or each["code"] == str(Code.PREVIOUS_MOVED))
        ]

    def ended(self, report: Mapping[str, object], *expected: Code) -> None:
        """Show a step's report, without the warnings that are `expected` or were given already."""
        new = [
            each
            for each in self.worth_saying(cast(Report, report))
            if each["code"] not in map(str, expected) and each not in self.warnings
        ]
        self.show({**report, "warnings": new})
        self.warnings += new

    def warn(self, notice: Notice | None) -> None:
        """Show a warning of the job's own."""
        if notice is not None:
            record = {"code": str(notice.code), "message": notice.message}
            self.ended({"command": "job", "warnings": [record]})
