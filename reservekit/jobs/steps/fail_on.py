"""The `--fail-on` option, which turns chosen warnings into a refusal to write a result."""

from collections.abc import Sequence
from dataclasses import replace

from reservekit.artifacts.saved.envelope import Document
from reservekit.core.errors import GuardrailError
from reservekit.core.options import Options
from reservekit.core.warnings import current_codes
from reservekit.jobs.result import Result, Stream


def enforce_fail_on(result: Result | Stream, options: Options) -> Result | Stream:
    """Return a job's result unless `--fail-on` refuses it. A stream is checked at its end."""
    if not (codes := current_codes(getattr(options, "fail_on", ()))):
        return result
    if isinstance(result, Stream):
        report = result.report
        return replace(result, report=lambda: refuse_if_warned(report(), codes))
    try:
        refuse_if_warned(result.report, codes)
    except GuardrailError as refusal:
        refusal.result = result
        raise
    return result


def refuse_if_warned(report: Document, codes: Sequence[str]) -> Document:
    """Return the report, or raise `GuardrailError` if it has a warning with one of the codes."""
    if (code := next((w["code"] for w in report["warnings"] if w["code"] in codes), None)) is None:
        return report
    cause, warnings = (
        f"the warning {code} was given, and --fail-on names it",
        report.pop("warnings"),
    )
    guardrails = {key: each for key, each in report.get("guardrails", {}).items() if key != "kept"}
    report |= {"guardrails": guardrails | {"refused": True, "reason": cause}, "warnings": warnings}
    raise GuardrailError(cause, "No table was written, and any earlier one stands.", report)
