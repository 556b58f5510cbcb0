"""What `init` tells its user: what to serve, what to log, and what it has assumed."""

from collections.abc import Mapping

from reservekit.core.errors import quoted
from reservekit.logs.meaning import doubted_statuses
from reservekit.logs.reader import Reading

CREDENTIALS = (
    "The job's files hold no credentials, and cron has none of your shell's variables. Keep the "
    "keys in the store's own file, such as ~/.aws/credentials, and set AWS_ENDPOINT_URL in the "
    "crontab if you use it."
)
SPARK_TOKEN = (
    "--spark-master may hold a secret, so it is not in the config. Give it to the job as "
    "RESERVEKIT_SPARK_MASTER."
)


def file_to_serve(reading: Reading) -> str:
    if not reading.log.first_price:
        return "arms.csv"
    return "floors.json" if _is_prebid(reading) else "floors.csv"


def files_to_publish(reading: Reading, exports: bool) -> list[str]:
    """A Prebid page's bucket is public, so it gets the floors file and not the table's counts."""
    if not reading.log.first_price:
        return ["arms.csv", "floors.csv"]
    return ["floors.json"] * exports + ["floors.csv"] * (not _is_prebid(reading))


def to_log(reading: Reading) -> list[str]:
    preset = reading.plan.layout.preset
    if preset and preset.name == "prebid":
        return ["Prebid's auctionEnd events, whole. They name each sale's arm, floor and time."]
    arm = "floors, low or control"
    if reading.log.first_price:
        arm = "low, high or control, with its round, as in low-7"
    return [
        "Every auction, with an empty bid where there was none.",
        f"arm: the arm that it got, which is {arm}.",
        "floor: the floor that it was served.",
        "time: when it ran.",
    ]


def notes_on(
    reading: Reading, floors_from_log: bool, export: Mapping[str, object] | None
) -> list[str]:
    rule, by, notes = reading.rule, reading.log.names.by, []
    other = "second-price" if reading.log.first_price else "first-price"
    notes.append(f"The auctions are {rule.kind.replace('-', ' ')}, since {rule.reason}.")
    if not rule.stated:
        notes[-1] += f" If they are not, remove the job and pass --auction-type {other}."
    notes.append(
        f"Floors are by {', '.join(by)}."
        if by
        else "There is one floor for everything. For segments, pass --by."
    )
    if reading.log.first_price and reading.choice.has_a_table:
        notes.append(
            "The tuner learns from each file that it has not met, so a compaction of this table "
            "would make it count auctions twice. Give the job a table that is only appended to."
        )
    if floors_from_log:
        notes.append("before.csv has the floors in use, as the log shows them. Check it.")
    if doubts := doubted_statuses(reading.plan, reading.census):
        column = quoted(doubts[0].column)
        notes.append(f"The config's eligible leaves out bids that {column} seems to rule out.")
    if export and not _is_prebid(reading):
        notes.append("The job also writes its arms as floors.json, for Prebid.")
    if export and export["target"] == "go":
        notes.append("The export is for Prebid Server in Go. The config has its target and limits.")
    if export and export["custom"]:
        notes.append(
            "Prebid has no field for some keys. The config lists those that the page must define."
        )
    return notes


def _is_prebid(reading: Reading) -> bool:
    return (reading.summary["preset"] or "").startswith("prebid")
