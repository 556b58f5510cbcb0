"""Running one job for a command: check the outputs, call it, write and show the result."""

import itertools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import click
import polars as pl

import reservekit
from reservekit.artifacts.report.document import json_bytes, warning_record
from reservekit.artifacts.report.summaries.summary import summarise
from reservekit.artifacts.report.verdicts import has_warning, was_kept
from reservekit.artifacts.saved.tables import write_table
from reservekit.artifacts.write.atomic import Outputs, is_standard_output, write_file
from reservekit.artifacts.write.spreadsheet_escape import escape_notice
from reservekit.cli.run.config import drop_outranked
from reservekit.cli.run.destinations import FRAMES, Destinations, same_file
from reservekit.cli.run.signals import finish_regardless
from reservekit.cli.show.display import MOST_ROWS, progress_shown, show_table
from reservekit.cli.show.terminal import is_terminal, say, say_warning
from reservekit.core.errors import GuardrailError
from reservekit.core.options import Options
from reservekit.core.reports.shared import Report, WarningRecord
from reservekit.core.warnings import Code, current_codes
from reservekit.jobs.options.shared import require_codes
from reservekit.jobs.result import Result, Stream
from reservekit.jobs.steps.fail_on import refuse_if_warned

Shown = Callable[[pl.DataFrame], pl.DataFrame]

_TABLES_READ = ("reserves", "min_reserves", "control_reserves", "old", "new")
_REWRITTEN = ("state", "history")


class Run:
    """One run of a command. `keywords` are the job's, and `paths` the outputs' by option."""

    def __init__(
        self,
        name: str,
        options: type[Options],
        given: Mapping[str, object],
        shown: Shown | None = None,
    ) -> None:
        self._shown, root = shown, click.get_current_context().find_root()
        self._function = name.replace("-", "_")
        self.keywords = {key: value for key, value in given.items() if value not in (None, ())}
        self._quiet = bool(self.keywords.pop("quiet") or root.params["quiet"])
        del self.keywords["debug"]
        self._muted = current_codes(cast(Sequence[str], self.keywords.pop("mute", ())))
        require_codes("--mute", self._muted)
        config = self.keywords.pop("config", None)
        drop_outranked(self.keywords, "tick", "ladder")
        destinations = Destinations.take_from(self.keywords)
        self.paths = destinations.paths
        logs = cast(Sequence[str], self.keywords.get("logs") or self.keywords.get("files", ()))
        others = map(str, filter(None, [*map(self.keywords.get, _TABLES_READ), config]))
        rewritten = {name: str(given[name]) for name in _REWRITTEN if given.get(name) is not None}
        destinations.check([*logs, *others], rewritten)
        if previous := self.keywords.get("previous"):
            # Only the new policy may take the place of the one in use.
            is_optimiser = name.startswith("optimize-")
            successor = "model" if "model" in given else "output" if is_optimiser else None
            destinations.require_spared(str(previous), successor)
        wanted = {
            "charts": "html" in self.paths,
            **{name: name in self.paths for name in ("curve", "arms")},
        }
        self.keywords |= {key: asked for key, asked in wanted.items() if key in options.declared}

    def perform(self, work: Callable[["Run"], None]) -> None:
        """A refused table leaves only its report."""
        try:
            work(self)
        except GuardrailError as refusal:
            if refusal.report is not None:
                if path := self.paths.get("report"):
                    write_file(path, json_bytes(refusal.report))
                self._summarise(refusal.report, [path] if path else [])
            raise

    def job(self) -> None:
        """Call the job and deliver its result."""
        result = self.call()
        if isinstance(result, Result) and was_kept(cast(Report, result.report)):
            self._leave_the_kept_alone(result)
        self.deliver(result)

    def _leave_the_kept_alone(self, result: Result) -> None:
        """An output gets the policy in use, unless it is that very file or cannot hold it."""
        previous = str(self.keywords["previous"])
        is_moved = has_warning(cast(Report, result.report), Code.PREVIOUS_MOVED)
        for name, has_it in (("output", result.table.width > 0), ("model", bool(result.model))):
            is_same = same_file(self.paths.get(name, "-"), previous)
            if not has_it or (is_same and not is_moved):
                self.paths.pop(name, None)

    def call(self) -> Any:
        """The job's `Stream` if it offers one, and otherwise its `Result`."""
        streamed = f"{self._function}_batches"
        job = getattr(reservekit, streamed if streamed in reservekit.__all__ else self._function)
        with progress_shown(self._quiet):
            return job(**self.keywords)

    def deliver(self, result: Result | Stream, extra: dict[str, bytes] | None = None) -> None:
        """Write every output, the table last.

        `extra` has the content of further files by path. It replaces the table at the table's path.
        """
        extra = extra or {}
        with Outputs() as outputs:
            table = self.paths.get("output")
            batches = result.batches if isinstance(result, Stream) else iter([result.table])
            escaped = 0
            if table in extra:
                outputs.stage_bytes(table, extra[table])
            elif table is not None:
                escaped = self._stage_table(outputs, table, batches, isinstance(result, Stream))
            if isinstance(result, Stream):
                if table is None:
                    sum(batch.height for batch in batches)
                result = Result(pl.DataFrame(), result.report(), frames=result.frames())
            for name in FRAMES:
                if name in self.paths:
                    frame = result.frames.get(name, pl.DataFrame())
                    escaped += self._stage_table(outputs, self.paths[name], iter([frame]), False)
            if escaped:
                result.report["warnings"].append(warning_record(escape_notice(escaped)))
                if str(Code.ESCAPED_KEYS) in cast(Sequence[str], self.keywords.get("fail_on", ())):
                    refuse_if_warned(result.report, [str(Code.ESCAPED_KEYS)])
            for path, content in {**self._documents(result), **extra}.items():
                if path != table:
                    outputs.stage_bytes(path, content)
            finish_regardless()
            outputs.commit()
        self._quiet |= outputs.pipe_closed
        self._summarise(result.report, list(self.paths.values()))

    def _stage_table(
        self, outputs: Outputs, path: str, batches: Iterator[pl.DataFrame], long: bool
    ) -> int:
        if is_standard_output(path) and is_terminal(sys.stdout):
            first, *rest = itertools.islice(batches, 2)
            first = self._shown(first) if self._shown else first
            show_table(first, more=bool(rest) or (long and first.height > MOST_ROWS))
            return 0
        escaped: list[int] = []
        with progress_shown(self._quiet or not long):
            outputs.stage(path, lambda handle: escaped.append(write_table(batches, path, handle)))
        return sum(escaped)

    def _documents(self, result: Result) -> dict[str, bytes]:
        documents = {}
        if path := self.paths.get("model"):
            documents[path] = json_bytes(result.model, indent=None)
        if path := self.paths.get("html"):
            from reservekit.artifacts.report.html.page import render_page

            with progress_shown(self._quiet):
                documents[path] = render_page(result.report, result.table, result.frames).encode()
        if path := self.paths.get("report"):
            documents[path] = json_bytes(result.report)
        return documents

    def _summarise(self, document: object, written: list[str]) -> None:
        report = cast(Report, document)
        alerts, lines, warnings = summarise(report, self.paths)
        if self._quiet and was_kept(report):  # The other warnings are about a table not shipped.
            warnings = [each for each in warnings if each["code"] == str(Code.PREVIOUS_MOVED)]
        self._warn(alerts)
        if not self._quiet:
            for line in lines:
                say(line)
            if files := [path for path in written if not is_standard_output(path)]:
                say(f"Wrote {', '.join(files)}")
        self._warn(warnings)

    def _warn(self, warnings: Sequence[WarningRecord]) -> None:
        for each in warnings:
            if each["code"] not in self._muted:
                say_warning(each["code"], each["message"])
