"""Running one job for a command: check the outputs, call it, write and show the result."""

import itertools
import os
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, cast

import click
import polars as pl
from click.core import ParameterSource

import reservekit
from reservekit.artifacts.report.document import json_bytes, warning_record
from reservekit.artifacts.report.formatting import printable
from reservekit.artifacts.report.verdicts import has_warning, was_kept
from reservekit.artifacts.report.views.registry import view_of
from reservekit.artifacts.saved.tables import write_table
from reservekit.artifacts.write.atomic import Outputs, is_standard_output, write_file
from reservekit.artifacts.write.spreadsheet_escape import escape_notice
from reservekit.cli.config import drop_outranked
from reservekit.cli.destinations import FRAMES, check_paths, protect_previous, same_file, take_paths
from reservekit.cli.process import finish_regardless
from reservekit.cli.show.display import MOST_ROWS, progress_shown, show_table
from reservekit.cli.show.terminal import is_terminal, say, say_warning
from reservekit.core.errors import GuardrailError, OutputError, require
from reservekit.core.options import Options
from reservekit.core.reports.live import InitReport, JobSetup
from reservekit.core.reports.shared import Report, WarningRecord
from reservekit.core.warnings import Code, current_codes
from reservekit.exporters.exporter import exporter_module, exporters
from reservekit.jobs.options.shared import require_codes
from reservekit.jobs.options.signature import refuse_if_warned
from reservekit.jobs.options.tools import JobOptions
from reservekit.jobs.result import Result, Stream

_TABLES_READ = ("reserves", "min_reserves", "control_reserves", "overrides", "old", "new")
_REWRITTEN = ("state", "history")
_SWITCHED_ON_BY = {"charts": "html", "curve": "curve", "arms": "arms"}
_JOB_FILES = (
    "Makefile",
    "GNUmakefile",
    "makefile",
    "reservekit.toml",
    "before.csv",
    "overrides.csv",
    "job.json",
)


class Run:
    """One run of a command: it checks the output paths, calls the job and writes the result.

    `keywords` are passed to the job, and `paths` has each output's path under its option's name.
    """

    def __init__(self, name: str, options: type[Options], given: Mapping[str, object]) -> None:
        self.name, root = name, click.get_current_context().find_root()
        self.keywords = {key: value for key, value in given.items() if value not in (None, ())}
        self.quiet = bool(self.keywords.pop("quiet") or root.params["quiet"])
        del self.keywords["debug"]
        self._muted = current_codes(cast(Sequence[str], self.keywords.pop("mute", ())))
        require_codes("--mute", self._muted)
        config = self.keywords.pop("config", None)
        drop_outranked(self.keywords, "tick", "ladder")
        self.paths = take_paths(self.keywords)
        logs = cast(Sequence[str], self.keywords.get("logs") or self.keywords.get("files", ()))
        others = map(str, filter(None, [*map(self.keywords.get, _TABLES_READ), config]))
        rewritten = {name: str(given[name]) for name in _REWRITTEN if given.get(name) is not None}
        check_paths(self.paths, [*logs, *others], rewritten)
        if previous := self.keywords.get("previous"):
            # Only the new policy may take the place of the one in use.
            is_optimiser = name.startswith("optimize-")
            successor = "model" if "model" in given else "output" if is_optimiser else None
            protect_previous(self.paths, str(previous), successor)
        for keyword, flag in _SWITCHED_ON_BY.items():
            if keyword in options.declared:
                self.keywords[keyword] = flag in self.paths

    def perform(self) -> None:
        """Do the command's work. If a guardrail refuses the table, only the report is written."""
        usual = _export if self.name in exporters() else Run.call_and_deliver
        try:
            _OWN_STEPS.get(self.name, usual)(self)
        except GuardrailError as refusal:
            if refusal.report is not None:
                if path := self.paths.get("report"):
                    write_file(path, json_bytes(refusal.report))
                self._summarise(refusal.report, [path] if path else [])
            raise

    def call_and_deliver(self) -> None:
        result = self.call()
        if isinstance(result, Result) and was_kept(cast(Report, result.report)):
            self._drop_needless_outputs(result)
        self.deliver(result)

    def _drop_needless_outputs(self, result: Result) -> None:
        """Cancel the outputs that are not needed when `--allow-keep` keeps the previous policy.

        A kept table writes no model, and a kept model no table. An unchanged file is not rewritten.
        """
        previous = str(self.keywords["previous"])
        is_moved = has_warning(cast(Report, result.report), Code.PREVIOUS_MOVED)
        for name, has_it in (("output", result.table.width > 0), ("model", bool(result.model))):
            is_same = same_file(self.paths.get(name, "-"), previous)
            if not has_it or (is_same and not is_moved):
                self.paths.pop(name, None)

    def call(self) -> Any:
        """Call the command's Python function, or its `_batches` version if there is one."""
        function = self.name.replace("-", "_")
        job = getattr(reservekit, f"{function}_batches", None) or getattr(reservekit, function)
        with progress_shown(self.quiet):
            return job(**self.keywords)

    def deliver(
        self,
        result: Result | Stream,
        extra: dict[str, bytes] | None = None,
        first: Callable[[], object] = tuple,
    ) -> None:
        """Write all outputs together or none of them, and print the summary.

        `extra` has the content of further files by path. An entry for the table's own path is
        written in place of the table. `first` is called once all are ready, and before any appears.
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
                if table is None:  # The report is ready only after the last batch.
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
            for path, content in {**self.documents(result), **extra}.items():
                if path != table:
                    outputs.stage_bytes(path, content)
            first()
            finish_regardless()
            outputs.commit()
        self.quiet |= outputs.pipe_closed
        self._summarise(result.report, list(self.paths.values()))

    def _stage_table(
        self, outputs: Outputs, path: str, batches: Iterator[pl.DataFrame], long: bool
    ) -> int:
        """Write or display a table. Return how many values were escaped for spreadsheets."""
        if is_standard_output(path) and is_terminal(sys.stdout):
            first, *rest = itertools.islice(batches, 2)
            first = ranking_as_shown(first) if self.name == "compare" else first
            show_table(first, more=bool(rest) or (long and first.height > MOST_ROWS))
            return 0
        escaped: list[int] = []
        with progress_shown(self.quiet or not long):
            outputs.stage(path, lambda handle: escaped.append(write_table(batches, path, handle)))
        return sum(escaped)

    def documents(self, result: Result) -> dict[str, bytes]:
        documents = {}
        if path := self.paths.get("model"):
            documents[path] = json_bytes(result.model, indent=None)
        if path := self.paths.get("html"):
            with progress_shown(self.quiet):
                documents[path] = result.html().encode()
        if path := self.paths.get("report"):
            documents[path] = json_bytes(result.report)
        return documents

    def show_step(self, report: Mapping[str, object]) -> None:
        """Print the summary and the warnings of one step of a job."""
        if "settings" in report:
            self._summarise(report, [])
        else:
            self._warn(cast(Report, report)["warnings"])

    def _summarise(self, report: Mapping[str, object], written: list[str]) -> None:
        view = view_of(report, written=self.paths)
        warnings = view.warnings
        if self.quiet and view.was_kept:  # The other warnings are about a table not shipped.
            warnings = [each for each in warnings if each["code"] == str(Code.PREVIOUS_MOVED)]
        self._warn(view.alerts)
        if not self.quiet:
            for line in view.lines:
                say(line)
            if files := [path for path in written if not is_standard_output(path)]:
                say(f"Wrote {', '.join(files)}")
        self._warn(warnings)

    def _warn(self, warnings: Sequence[WarningRecord]) -> None:
        for each in warnings:
            if each["code"] not in self._muted:
                say_warning(each["code"], each["message"])


def ranking_as_shown(table: pl.DataFrame) -> pl.DataFrame:
    """Rearrange `compare`'s table for a terminal, with the recommendation and the lift first."""
    revenue, is_chosen = pl.col("revenue"), pl.col("recommended_floors")
    is_ceiling = (pl.col("policy") == "myerson") & (revenue > revenue.filter(is_chosen).sum())
    verdict = pl.when(is_chosen).then(pl.lit("yes")).when(is_ceiling).then(pl.lit("ceiling"))
    first = ["policy", "recommended", "lift", "lift_low", "lift_high"]
    shown = table.with_columns(recommended=verdict).drop("recommended_floors")
    return shown.select(*first, pl.exclude(first))


def _export(run: Run) -> None:
    """Run an export command, and write the ad server's file to `--output`."""
    result, path = run.call(), run.paths.get("output")
    file_bytes = exporter_module(run.name, "export").file_bytes
    run.deliver(result, {path: file_bytes(result)} if path else None)


def _publish(run: Run) -> None:
    """Run `publish`, and copy each file to its destination."""
    result = run.call()
    run.paths.pop("output", None)
    run.deliver(result, {to: content for _, to, content in result.table.iter_rows()})


def _sample_size(run: Run) -> None:
    require("logs" in run.keywords or "curve" not in run.paths, "--curve needs a log")
    run.call_and_deliver()


def _tune_fpa(run: Run) -> None:
    """Run `tune-fpa` and save its new state, with the state file locked throughout."""
    from reservekit.jobs.tune_fpa import saving
    from reservekit.live.saved import locked

    with locked(state := str(run.keywords["state"])), ExitStack() as saved:
        result = run.call()
        first = partial(saved.enter_context, saving(result, state))
        run.deliver(result, {state: json_bytes(result.model, None)}, first)


def _monitor(run: Run) -> None:
    """Run `monitor` with its history file locked.

    If `--fail-on` refuses the result, the HTML page and the history are still written, so that
    whoever is alerted to a loss can look into it.
    """
    from reservekit.live.saved import locked

    history, refusal = run.keywords.get("history"), None
    # A job's config file names its last days only to limit what is tested for alarms.
    source = click.get_current_context().get_parameter_source("since")
    if source is ParameterSource.DEFAULT_MAP and str(run.keywords.get("since")).startswith("last-"):
        run.keywords.setdefault("headline", "total")
    with locked(str(history)) if history else nullcontext():
        try:
            result = run.call()
        except GuardrailError as refused:
            result, refusal = refused.result, refused
            run.paths.pop("output", None)
            refused.report = None
        if result.ledger is None:
            run.deliver(result)
        else:
            run.paths["history"] = path = str(history)
            # The ledger may be ahead of the history, and must never be behind it.
            run.deliver(result, {path: json_bytes(result.model, None)}, result.ledger.save)
            result.ledger.trim()
    if refusal is not None:
        raise refusal


def _init(run: Run) -> None:
    """Write the files of a nightly job into its folder, and print what to do next."""
    folder = Path(str(run.keywords.get("dir", ".")))
    if taken := [name for name in _JOB_FILES if os.path.lexists(folder / name)]:
        raise OutputError(
            f"{folder / taken[0]} exists, and init overwrites nothing", "Name another --dir."
        )
    result, may_print = run.call(), run.paths.pop("output", None)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make {folder}: {error.strerror}", "Check --dir.") from None
    files = {str(folder / name): text.encode() for name, text in result.table.iter_rows()}
    run.deliver(result, files)
    if may_print:
        for line in _next_steps(cast(InitReport, result.report)["job"]):
            click.echo(printable(line))


def _job(run: Run) -> None:
    """Run `job`. Its steps print as they end, and what it says of the job is its output."""
    from reservekit.cli.job import run_job

    options = JobOptions.of(run.keywords)
    try:
        with progress_shown(run.quiet):
            result = run_job(options, run.show_step)
    except GuardrailError as refusal:
        refusal.report = None  # The step has shown and written its own.
        raise
    run.paths.pop("output", None)
    lines = view_of(result.report).lines
    with Outputs() as outputs:
        for path, content in run.documents(result).items():
            outputs.stage_bytes(path, content)
        outputs.commit()
    if options.action == "status" and not any(map(is_standard_output, run.paths.values())):
        click.echo("\n".join(map(printable, lines)))
    elif not run.quiet:
        for line in lines:
            say(line)


def _next_steps(job: JobSetup) -> Iterator[str]:
    is_prebid = job["serve"].endswith(".json")
    how = "Prebid draws the arms" if is_prebid else "each arm to its share, at random"
    yield from ("", "1. Run the first night, and read what it says:", "")
    yield f"     reservekit job run {shlex.quote(job['dir'])}"
    yield from ("", f"2. Have the ad server serve this file ({how}):", "", f"     {job['serve']}")
    yield from ("", "3. Have it log:", "", *(f"     {each}" for each in job["to_log"]))
    yield from ("", "4. Add this line with crontab -e, at a time when the day's log has come:", "")
    yield f"     {job['cron']}"


_OWN_STEPS = {
    "init": _init,
    "job": _job,
    "monitor": _monitor,
    "publish": _publish,
    "sample-size": _sample_size,
    "tune-fpa": _tune_fpa,
}
"""For each command that does more than call its job and write a table, the function to run."""
