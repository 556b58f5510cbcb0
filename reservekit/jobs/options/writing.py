"""The options of the commands that write a file, and read no log."""

from typing import TYPE_CHECKING

from reservekit.core.options import (
    Check,
    Converted,
    Texts,
    argument,
    option,
)
from reservekit.jobs.options.shared import FailOn
from reservekit.logs.options import PathLike
from reservekit.synthetic.options import MarketOptions

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves


class GenerateOptions(MarketOptions, FailOn):
    reserves: "Reserves | None" = option(
        None,
        "FILE",
        "In prebid or marketplace, serve this table, arms or floors file, and log what happens.",
        shared=False,
    )


class _OnFiles(FailOn, kw_only=False):
    files: Texts = argument("FILE...", "The tables, floors files or pages.", default=())


class PublishOptions(_OnFiles):
    to: Converted[PathLike | None, str | None] = option(
        None, "DIR", "A folder, or a prefix such as s3://BUCKET/floors.", Check(bool, "a place")
    )
