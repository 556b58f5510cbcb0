"""Reserve prices from auction bid logs, with an honest report of what they earn.

Each command is one function here. It takes paths or frames, returns a `Result` with the
table and the report, and prints nothing. Only `job` writes files.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reservekit.cli.job import job
    from reservekit.errors import (
        GuardrailError,
        InputError,
        MemoryLimitError,
        OutputError,
        ReservekitError,
        ReservekitWarning,
        UsageError,
    )
    from reservekit.exporters.prebid.export import export_prebid
    from reservekit.jobs.apply import apply, apply_batches
    from reservekit.jobs.cluster_reserves import cluster_reserves
    from reservekit.jobs.compare import compare
    from reservekit.jobs.diff import diff
    from reservekit.jobs.evaluate import evaluate
    from reservekit.jobs.generate import generate, generate_batches
    from reservekit.jobs.init import init
    from reservekit.jobs.inspect import inspect
    from reservekit.jobs.monitor import monitor
    from reservekit.jobs.optimize_eager_lp import optimize_eager_lp
    from reservekit.jobs.optimize_fpa import optimize_fpa
    from reservekit.jobs.optimize_lazy import optimize_lazy
    from reservekit.jobs.optimize_myerson import optimize_myerson
    from reservekit.jobs.optimize_single import optimize_single
    from reservekit.jobs.publish import publish
    from reservekit.jobs.result import Result, Stream
    from reservekit.jobs.sample_size import sample_size
    from reservekit.jobs.simulate_ab import simulate_ab
    from reservekit.jobs.simulate_fpa import simulate_fpa
    from reservekit.jobs.tune_fpa import tune_fpa
    from reservekit.version import __version__

__all__ = [
    "GuardrailError",
    "InputError",
    "MemoryLimitError",
    "OutputError",
    "ReservekitError",
    "ReservekitWarning",
    "Result",
    "Stream",
    "UsageError",
    "__version__",
    "apply",
    "apply_batches",
    "cluster_reserves",
    "compare",
    "diff",
    "evaluate",
    "export_prebid",
    "generate",
    "generate_batches",
    "init",
    "inspect",
    "job",
    "monitor",
    "optimize_eager_lp",
    "optimize_fpa",
    "optimize_lazy",
    "optimize_myerson",
    "optimize_single",
    "publish",
    "sample_size",
    "simulate_ab",
    "simulate_fpa",
    "tune_fpa",
]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used, so that `--help` does not wait for polars."""
    if name in ("errors", "version"):
        return import_module(f"reservekit.{name}")
    if name.startswith("export_"):
        from reservekit.exporters.exporter import exporter_module, exporters

        if (command := name.replace("_", "-")) in exporters():
            return getattr(exporter_module(command, "export"), name)
    if name not in __all__:
        raise AttributeError(f"module 'reservekit' has no attribute {name!r}")
    homes = {
        "Result": "jobs.result",
        "Stream": "jobs.result",
        "__version__": "version",
        "job": "cli.job",
    }
    is_error = name.endswith(("Error", "Warning"))
    usual = "errors" if is_error else f"jobs.{name.removesuffix('_batches')}"
    return getattr(import_module(f"reservekit.{homes.get(name, usual)}"), name)


def __dir__() -> list[str]:
    return __all__
