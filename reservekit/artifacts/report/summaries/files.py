"""The own lines of the commands that replay a table or write a file."""

from reservekit.core.errors import quoted
from reservekit.core.reports.files import ApplyReport, EvaluateReport, GenerateReport, PrebidReport

_SERVER_CODE = "On the server, adUnitCode is the gpid, else the tagid, pbadslot or stored request"


def evaluate_lines(report: EvaluateReport) -> list[str]:
    return [f"Met a fallback or no row: {report['fallback_share']:.1%} of auctions"]


def apply_lines(report: ApplyReport) -> list[str]:
    rows, fallback = report["output"]["rows"], report["output"]["fallback_rows"]
    lines = [f"Gave {rows:,} rows a reserve; {fallback:,} met a fallback or no row"]
    if column := report["output"].get("floor_column"):
        kept = report["output"]["own_floor_rows"]
        lines.append(f"{kept:,} kept their own floor from {quoted(column)}, which was higher")
    return lines


def prebid_lines(report: PrebidReport) -> list[str]:
    output, skipped = report["output"], report["output"].get("skipped_share")
    groups = output["model_groups"]
    by_gpid = report["settings"]["target"] != "js" and "adUnitCode" in output["fields"]
    return [
        f"Rules by {', '.join(output['fields'])}: {output['rules']:,} written, "
        f"{output['dropped_rules']:,} dropped, in {output['bytes']:,} bytes",
        *(
            f"Model group {group['version']}: weight {group['weight']}, catch-all "
            f"{group['catch_all']:.14g} {report['settings']['currency']}"
            for group in groups
        ),
        *([f"{100 * skipped:.3g}% of auctions get no floor"] if skipped else []),
        *([_SERVER_CODE] if by_gpid else []),
    ]


def generate_lines(report: GenerateReport) -> list[str]:
    return [f"Generated {report['output']['rows']:,} rows of a synthetic log"]
