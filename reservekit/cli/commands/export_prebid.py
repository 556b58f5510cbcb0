"""Write a reserve table as a Prebid price floors file.

Floors are rounded down, there is always a catch-all rule, and the arms of tune-fpa become
model groups. Over the target's limits, the rules worth most are kept.
"""

from typing import TYPE_CHECKING

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import output
from reservekit.jobs.options.writing import PrebidOptions

if TYPE_CHECKING:
    from reservekit.cli.run.runner import Run
    from reservekit.core.reports.files import PrebidReport

_SERVER_CODE = "On the server, adUnitCode is the gpid, else the tagid, pbadslot or stored request"


def _run(run: "Run") -> None:
    from reservekit.artifacts.exports.prebid.floors_file import floors_bytes

    result, path = run.call(), run.paths.get("output")
    run.deliver(result, {path: floors_bytes(result.model)} if path else None)


def _lines(report: "PrebidReport") -> list[str]:
    output, skipped = report["output"], report["settings"]["skip_rate"]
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
        *([f"{skipped}% of auctions get no floor"] if skipped else []),
        *([_SERVER_CODE] if by_gpid else []),
    ]


command = Command(
    "export-prebid",
    PrebidOptions,
    output("-o --output", "The floors file. Default standard output."),
    help=__doc__,
    example="reservekit export-prebid floors.csv --target js --field slot=adUnitCode "
    "--skip-rate 5 -o floors.json\n"
    "reservekit export-prebid arms.csv --model-version '{arm}-{round}' -o floors.json",
    lines=_lines,
    run=_run,
)
