"""Naming each arm of a floors file from the `--model-version` template. Prebid logs that name."""

import difflib
import re
from collections.abc import Sequence

import polars as pl

from reservekit.core.errors import InputError, UsageError, quoted, require
from reservekit.core.warnings import Code, Notice
from reservekit.exporters.prebid.rules import Arm
from reservekit.market.arm_labels import ARMS, read_label
from reservekit.market.policies.table import ReserveTable

_BLANKS = ("arm", "round")
_IN_BRACES = re.compile(r"\{([^{}]*)\}")
_USUAL = "--model-version '{arm}-{round}'"


def model_versions(
    template: str | None, arms: Sequence[Arm], table: ReserveTable, name: str
) -> tuple[Sequence[str | None], Notice | None]:
    """Fill in `{arm}` and `{round}` for each arm, and warn if `tune-fpa` would misread the names.

    With no template, each arm goes by its own name. Any other braces are left as text.
    """
    if template is None:
        return [arm.name for arm in arms], None
    blanks = _IN_BRACES.findall(template)
    for blank in blanks:
        _refuse_misspelt(blank)
    if arms[0].name is None:
        require(
            "arm" not in blanks,
            f"--model-version has {{arm}}, and {name} has no arms",
            "Leave {arm} out, or export the table of tune-fpa.",
        )
    else:
        require(
            "arm" in blanks,
            f"--model-version cannot go with {name}, whose arms name the model groups, unless it "
            "has {arm}",
            f"Put {{arm}} where the arm's name belongs, as in {_USUAL}.",
        )
    number = _round_of(table, name) if "round" in blanks else None

    names = [template.replace("{round}", str(number)).replace("{arm}", a.name or "") for a in arms]
    return names, _misread_notice(names, arms, number)


def _misread_notice(names: Sequence[str], arms: Sequence[Arm], number: int | None) -> Notice | None:
    """Warn if `tune-fpa` would not find the arm and the round in these logged model versions."""
    if not all(arm.name in ARMS for arm in arms):
        return None
    for arm, version in zip(arms, names, strict=True):
        label = read_label(version)
        if label is None or ARMS[label.arm] != arm.name:
            fault = f"would not find the arm {quoted(arm.name)} in"
        elif (read := next(iter(label.numbers), None)) == number:
            continue
        elif read is None:
            fault = f"would not find the round, {number}, in"
        else:
            fault = f"would take {read} for the round in"
        return Notice(
            Code.ARM_LABELS,
            f"tune-fpa {fault} the model version {quoted(version)}, so it could not tell which "
            f"floors a logged auction got. Use {_USUAL}.",
        )
    return None


def _refuse_misspelt(blank: str) -> None:
    """Refuse a placeholder that is nearly right, such as `{Round}`, `{rond}` or `{round:03d}`."""
    word = re.split("[:!]", blank)[0].strip().lower()
    alike = difflib.get_close_matches(word, [b for b in _BLANKS if b[0] == word[:1]], 1, 0.8)
    if alike and blank not in _BLANKS:
        raise UsageError(
            f"--model-version has {quoted('{' + blank + '}')}, which would not be filled in",
            f"Write exactly {{{alike[0]}}}.",
        )


def _round_of(table: ReserveTable, name: str) -> int:
    require(
        "round" in table.frame.columns[len(table.keys) :],
        f"--model-version has {{round}}, and {name} has no round column right of its reserve",
        "Leave {round} out. The table of tune-fpa has that column unless a key is named round.",
    )
    texts = table.frame["round"].cast(pl.String, strict=False).fill_null("").unique()
    found = [re.fullmatch(r"([0-9]{1,18})(?:\.0*)?", text.strip()) for text in texts]
    numbers = {int(each[1]) for each in found if each}
    if not all(found) or len(numbers) != 1:
        raise InputError(
            f"--model-version has {{round}}, and the round column of {name} does not hold one "
            "whole number",
            "Give every row the same round.",
        )
    return numbers.pop()
