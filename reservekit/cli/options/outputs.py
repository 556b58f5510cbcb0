"""The flags that name what a command writes. A job returns these things, and has no such option."""

from reservekit.cli.options.flags import FILE, Flag
from reservekit.core.options import bad_rows


def output(names: str, help: str, section: str = "Output", required: bool = False) -> Flag:
    return Flag(names, help, section, type=FILE, metavar="FILE", required=required)


TABLE = output("-o --output", "The table: .csv, .parquet or .json. Default standard output.")
REPORT = output("--report", "The JSON report; - for standard output.")
MODEL = output("--model", "Save the policy here, as JSON.")
HTML = output("--html", "A self-contained page with the charts.")
REJECTS = output("--rejects", "List the skipped rows here.", bad_rows.title)
ARMS = output("--arms", "Also write the table as arms: floors, low and control.", "Serving as arms")
