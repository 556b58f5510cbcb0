from typing import Any

import click

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import (
    FILE,
    Option,
    choice,
    count,
    file_option,
    number,
    only,
    section,
)


@declare.command(
    "export-prebid",
    [click.Argument(["reserves"], type=FILE, metavar="TABLE")],
    [
        choice("--target", "js|go|java", "Prebid.js, or Prebid Server in Go or Java. Default js."),
        Option(
            "--field",
            "The Prebid field for a key column whose name differs; repeatable.",
            metavar="COL=FIELD",
            multiple=True,
        ),
        Option(
            "--custom-field",
            "A field that the page defines in additionalSchemaFields; repeatable.",
            metavar="FIELD",
            multiple=True,
        ),
        number("--skip-rate", "PERCENT", "Serve this much with no floor, as a control. Default 0."),
        Option("--currency", "The table's currency. Default USD.", metavar="CODE"),
        Option(
            "--price-scale",
            "Multiply the reserves, if they are not CPM.",
            shared=False,
            type=float,
            metavar="X",
        ),
        Option("--model-version", "The name that Prebid logs. Default a hash.", metavar="NAME"),
        choice("--mechanism", "single|eager|first-price", "Supply or override the table's rule."),
    ],
    section(
        "Limits (each is the target's default unless given)",
        count("--max-rules", "Rules in a model group."),
        count("--max-kb", "Size of the file."),
        count("--max-fields", "Fields of a rule."),
    ),
    section("Output", file_option("-o --output", "The floors file. Default standard output.")),
    only(options.OUTPUT, "report"),
    only(options.DIALECT, "decimal"),
    example="reservekit export-prebid floors.csv --target js --field slot=adUnitCode "
    "--skip-rate 5 -o floors.json",
)
def command(**given: Any) -> None:
    """Write a reserve table as a Prebid price floors file.

    Floors are rounded down, there is always a catch-all rule, and the arms of tune-fpa become
    model groups. Over the target's limits, the rules worth most are kept.
    """
    from reservekit.artifacts.exports.prebid.floors_file import floors_bytes
    from reservekit.cli.run.runner import Run

    run = Run(given, _lines)
    result = reservekit.export_prebid(**run.keywords)
    path = run.paths.get("output")
    run.deliver(result, {path: floors_bytes(result.model)} if path else None)


def _lines(report: dict[str, Any]) -> list[str]:
    output, skipped = report["output"], report["settings"]["skip_rate"]
    groups = output["model_groups"]
    return [
        f"Rules by {', '.join(output['fields'])}: {output['rules']:,} written, "
        f"{output['dropped_rules']:,} dropped, in {output['bytes']:,} bytes",
        *(
            f"Model group {group['version']}: weight {group['weight']}, catch-all "
            f"{group['catch_all']:.14g} {report['settings']['currency']}"
            for group in groups
        ),
        *([f"{skipped}% of auctions get no floor"] if skipped else []),
    ]
