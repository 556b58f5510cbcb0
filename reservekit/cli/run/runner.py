"""Running one job for a command: check the outputs, call it, write and show the result."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import click
import polars as pl

from reservekit.artifacts.report.document import Report, json_bytes, warning
from reservekit.artifacts.saved.tables import write_table
from reservekit.artifacts.write.atomic import Outputs, is_standard_output, write_file
from reservekit.artifacts.write.spreadsheet_escape import escape_notice
from reservekit.cli.run.config import drop_outranked
from reservekit.cli.run.destinations import FRAMES, Destinations
from reservekit.cli.run.signals import finish_regardless
from reservekit.cli.show.display import MOST_ROWS, progress_shown, show_table
from reservekit.cli.show.summary import standard_lines
from reservekit.cli.show.terminal import is_terminal, say, say_warning
from reservekit.core.errors import GuardrailError
from reservekit.jobs.result import Result, Stream

Lines = Callable[[Report], Iterable[str]]


def run_job(
    job: Callable[..., Result | Stream], options: dict[str, Any], lines: Lines | None = None
) -> None:
    """Call the job with the options that the user set. `lines` adds to the summary."""
    run = Run(options, lines)
    try:
        with run.progress():
            result = job(**run.keywords)
    except GuardrailError as refusal:
        run.refuse(refusal)
        raise
    run.deliver(result)


def run_fit(
    job: Callable[..., Result], options: dict[str, Any], lines: Lines | None = None
) -> None:
    """`run_job` for a job that takes `FitKeywords`, which makes its charts' data only if asked."""
    run_job(job, {**options, "charts": options["html"] is not None}, lines)


class Run:
    """The steps of `run_job`, for a command that has more to do between them.

    `keywords` are the job's. `also_writes` names options whose files the command writes itself.
    """

    def __init__(
        self, options: dict[str, Any], lines: Lines | None = None, also_writes: Sequence[str] = ()
    ) -> None:
        self.keywords = {name: value for name, value in options.items() if value not in (None, ())}
        self._quiet = (
            self.keywords.pop("quiet") or click.get_current_context().find_root().params["quiet"]
        )
        del self.keywords["debug"]
        config = self.keywords.pop("config", None)
        drop_outranked(self.keywords, "tick", "ladder")
        self._lines = lines
        destinations = Destinations.take_from(self.keywords)
        self.paths = destinations.paths
        inputs = [
            *self.keywords.get("logs", ()),
            *filter(None, [self.keywords.get("reserves"), config]),
        ]
        destinations.check(inputs, {name: self.keywords[name] for name in also_writes})
        if previous := self.keywords.get("previous"):
            # Only the new policy may take the place of the one in use.
            is_optimiser = str(click.get_current_context().command.name).startswith("optimize-")
            successor = "model" if "model" in options else "output" if is_optimiser else None
            destinations.require_spared(previous, successor)

    def progress(self) -> AbstractContextManager[None]:
        return progress_shown(self._quiet)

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
                result.report["warnings"].append(warning(escape_notice(escaped)))
            for path, content in {**self._documents(result), **extra}.items():
                if path != table:
                    outputs.stage_bytes(path, content)
            finish_regardless()
            outputs.commit()
        self._quiet |= outputs.pipe_closed
        self._summarise(result.report, list(self.paths.values()))

    def refuse(self, refusal: GuardrailError) -> None:
        """A refused table leaves only its report."""
        if refusal.report is None:
            return
        if path := self.paths.get("report"):
            write_file(path, json_bytes(refusal.report))
        self._summarise(refusal.report, [path] if path else [])

    def _stage_table(
        self, outputs: Outputs, path: str, batches: Iterator[pl.DataFrame], long: bool
    ) -> int:
        if is_standard_output(path) and is_terminal(sys.stdout):
            first, *rest = itertools.islice(batches, 2)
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

            with self.progress():
                documents[path] = render_page(result.report, result.table, result.frames).encode()
        if path := self.paths.get("report"):
            documents[path] = json_bytes(result.report)
        return documents

    def _summarise(self, report: Report, written: list[str]) -> None:
        if not self._quiet:
            for line in (*standard_lines(report), *(self._lines(report) if self._lines else ())):
                say(line)
            if files := [path for path in written if not is_standard_output(path)]:
                say(f"Wrote {', '.join(files)}")
        for each in report["warnings"]:
            say_warning(each["code"], each["message"])
