"""`--fail-on`: a warning as a refusal."""

from collections.abc import Sequence
from dataclasses import replace

from reservekit.artifacts.saved.envelope import Document
from reservekit.core.errors import GuardrailError
from reservekit.core.options import Options
from reservekit.core.warnings import current_codes
from reservekit.jobs.result import Result, Stream


def enforce_fail_on(result: Result | Stream, options: Options) -> Result | Stream:
    """A stream's warnings are known only after its last batch, when its report is asked for."""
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
    """The report, unless it has one of these warnings."""
    if (code := next((w["code"] for w in report["warnings"] if w["code"] in codes), None)) is None:
        return report
    cause, warnings = f"the warning {code} came, and --fail-on names it", report.pop("warnings")
    guardrails = {key: each for key, each in report.get("guardrails", {}).items() if key != "kept"}
    report |= {"guardrails": guardrails | {"refused": True, "reason": cause}, "warnings": warnings}
    raise GuardrailError(cause, "No table was written, and any earlier one stands.", report)
