"""The text of a nightly job: its config, Makefile and cron line, and `init`'s advice to the user.

A user's text goes only into the config, as TOML strings. The Makefile holds one path, that of the
program, so no user's text can be taken for make's or the shell's own syntax.
"""

import io
import json
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from reservekit.artifacts.saved.tables import write_table
from reservekit.core.errors import quoted, require
from reservekit.live.overrides import PRICES
from reservekit.logs.reader import Reading
from reservekit.market.policies.policy import OnTop

CREDENTIALS = (
    "The job's files hold no credentials, and cron has none of your shell's variables. Keep the "
    "keys in the store's own file, such as ~/.aws/credentials, and set AWS_ENDPOINT_URL in the "
    "crontab if you use it."
)
SPARK_TOKEN = (
    "--spark-master may hold a secret, so it is not in the config. Give it to the job as "
    "RESERVEKIT_SPARK_MASTER."
)


def job_files(values: Mapping[str, object], by: Sequence[str], arms: str) -> dict[str, str]:
    """Return the text of the config, the Makefile and the overrides, by file name.

    `values` fill in the config, and `arms` names the table that has every arm.
    """
    return {
        "reservekit.toml": _filled("reservekit.toml", {**values, "by": list(by)}),
        "Makefile": makefile(arms),
        "overrides.csv": empty_overrides(by),
    }


def makefile(arms: str, program: str | None = None) -> str:
    """Return the job's Makefile. `program` runs reservekit, and is by default this Python."""
    program = program or f"{_for_make(sys.executable)} -P -m reservekit"
    return _filled("Makefile", {"run": program, "arms": arms})


def empty_overrides(by: Sequence[str]) -> str:
    """Return an overrides file that has only its header."""
    names = dict.fromkeys([*by, *(each[0] for each in PRICES)], pl.String)
    write_table([pl.DataFrame(schema=names)], "overrides.csv", stream := io.BytesIO())
    return stream.getvalue().decode()


def _filled(name: str, values: Mapping[str, object]) -> str:
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    environment.filters["toml"] = _toml
    template = Path(__file__).with_name(f"{name}.jinja").read_text("utf-8")
    return environment.from_string(template).render(values)


def cron_line(folder: Path) -> str:
    """Return the crontab line for the job, with a full path to make and every % escaped."""
    words = [shutil.which("make") or "make", "-s", "-C", str(folder), "nightly"]
    quoted = ("\\%".join(map(shlex.quote, word.split("%"))) for word in words)
    return " ".join(["15 3 * * *", *quoted])


def _toml(value: object) -> str:
    """Write a string, number or list as TOML. That is its JSON, with the DEL character escaped."""
    text = json.dumps(value, ensure_ascii=False)
    is_text = not any("\ud800" <= character <= "\udfff" for character in text)
    require(is_text, f"{value!a} is not valid UTF-8, which a config must be", "Rename it.")
    return text.replace("\x7f", "\\u007f")


def _for_make(path: str) -> str:
    return shlex.quote(path).replace("$", "$$").replace("#", "\\#")


def file_to_serve(reading: Reading) -> str:
    if not reading.log.first_price:
        return "arms.csv"
    return "floors.json" if is_prebid(reading) else "floors.csv"


def files_to_publish(reading: Reading, exports: bool) -> list[str]:
    """List the floor files to upload. Prebid's are public, so they must hold no auction counts."""
    if not reading.log.first_price:
        return ["arms.csv", "floors.csv"]
    return ["floors.json"] * exports + ["floors.csv"] * (not is_prebid(reading))


def to_log(reading: Reading, own_floors: OnTop | None) -> list[str]:
    """List what the ad server must log for the job to measure and learn."""
    preset = reading.plan.layout.preset
    if preset and preset.name == "prebid":
        return ["Prebid's auctionEnd events, whole. They name each sale's arm, floor and time."]
    arm = "floors, low or control"
    if reading.log.first_price:
        arm = "low, high or control, with its round, as in low-7"
    return [
        "Every auction, with an empty bid where there was none.",
        f"arm: the arm that it got, which is {arm}.",
        f"{own_floors.column if own_floors else 'floor'}: the floor that it was served.",
        "time: when it ran.",
    ]


def notes_on(
    reading: Reading,
    floors_from_log: bool,
    export: Mapping[str, object] | None,
    own_floors: OnTop | None,
) -> Iterator[str]:
    """Yield what `init` assumed or chose, for the user to check."""
    rule, by = reading.rule, ", ".join(reading.log.names.by)
    reason = rule.reason if rule.stated else "the floors in use are for that kind"
    yield f"The auctions are {rule.kind.replace('-', ' ')}, since {reason}."
    one_floor = "There is one floor for everything. For segments, pass --by."
    yield f"Floors are by {by}." if by else one_floor
    if own_floors:
        yield (
            f"Each auction has its own floor in {quoted(own_floors.column)}, and the reserves "
            "go on top of it. In every arm, serve the greater of the two."
        )
    if floors_from_log:
        yield ("before.csv has the floors in use, as the log shows them. Check it.")
    if export and not is_prebid(reading):
        yield ("The job also writes its arms as floors.json, for Prebid.")
    if export and export["target"] == "go":
        yield ("The export is for Prebid Server in Go. The config has its target and limits.")
    if export and export["custom"]:
        yield (
            "Prebid has no field for some keys. The config lists those that the page must define."
        )


def is_prebid(reading: Reading) -> bool:
    return (reading.summary["preset"] or "").startswith("prebid")
