"""The `job` command, whose steps take their settings from a config as the command line does."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import click

from reservekit.cli.commands import COMMANDS
from reservekit.cli.config import drop_outranked, sections_of
from reservekit.cli.destinations import OUTPUTS
from reservekit.core.errors import UsageError
from reservekit.core.warnings import current_codes
from reservekit.jobs.options import signature
from reservekit.jobs.options.shared import require_codes
from reservekit.jobs.options.tools import JobOptions
from reservekit.jobs.result import Result
from reservekit.nightly.actions import perform
from reservekit.nightly.steps import CONFIG, Step, Steps


@signature.job(JobOptions)
def job(options: JobOptions) -> Result:
    """Run a night of the job that `init` wrote, show its status, or pause, resume or roll it back.

    Unlike the other functions, this one writes files, in the job's folder. That folder is the
    working folder until it returns, so do not call it while other threads use relative paths.

    Returns
    -------
    Result
        `table` has the arms that are being served. `report["job"]` has the job's `state` and its
        `statement`, and `report["warnings"]` has the warnings of all the steps that ran.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import reservekit
    >>> with tempfile.TemporaryDirectory() as logs, tempfile.TemporaryDirectory() as folder:
    ...     reservekit.generate(auctions=2000).table.write_parquet(f"{logs}/monday.parquet")
    ...     made = reservekit.init(logs, by="slot", dir=folder, auction_type="second-price")
    ...     for name, text in made.table.iter_rows():
    ...         _ = pathlib.Path(folder, name).write_text(text)
    ...     night = reservekit.job("run", folder)
    ...     paused = reservekit.job("pause", folder)
    >>> night.report["job"]["state"], paused.table["arm"].unique().to_list()
    ('running', ['control'])
    """
    return run_job(options, lambda report: None)


def run_job(options: JobOptions, show: Callable[[Mapping[str, object]], None]) -> Result:
    """Carry out the job's action, and pass each step's report to `show` as that step ends."""
    return perform(options, Steps(_step, show))


def _step(name: str) -> Step:
    """Read one command's settings from the job's config and from `RESERVEKIT_*` variables."""
    command, program = COMMANDS[name], click.Context(click.Group(commands=[*COMMANDS.values()]))
    with click.Context(command, program) as context:
        given = {}
        try:
            # The eager --config comes first. The job itself supplies what a command requires.
            for parameter in sorted(command.params, key=lambda each: not each.is_eager):
                value, source = parameter.consume_value(context, {"config": CONFIG})
                if source.name != "DEFAULT":
                    context.set_parameter_source(key := str(parameter.name), source)
                    given[key] = parameter.process_value(context, value) if value != [] else ()
        except click.ClickException as error:
            cause = f"a setting of {name} is wrong: {error.format_message().rstrip('.')}"
            raise UsageError(cause, f"Check {CONFIG}.") from None
        keywords = {key: value for key, value in given.items() if value not in (None, ())}
        drop_outranked(keywords, "tick", "ladder")
    muted = current_codes(cast(Sequence[str], keywords.pop("mute", ())))
    require_codes("mute", muted)
    paths = {key: str(keywords.pop(key)) for key in OUTPUTS if key in keywords}
    keywords = {key: value for key, value in keywords.items() if key in command.options.declared}
    return Step(name, keywords, paths, muted, name in sections_of(CONFIG))
