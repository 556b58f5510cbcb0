from pathlib import Path
from typing import Literal

import numpy as np
import pytest

from reservekit import UsageError
from reservekit.core.options import UNDER_ONE, Options, Texts, argument, option, override, whole


class OnFile(Options, kw_only=False):
    file: str = argument("FILE", "What to read.")


class Shared(Options):
    by: Texts = option((), "COL", "Keys.")
    share: float = option(0.2, "F", "A share.", UNDER_ONE)
    least: int | Literal["auto"] = option(1, "N|auto", "A count.", whole(1, or_auto=True))
    rule: Literal["lazy", "eager"] = option("lazy", "", "A rule.")


class Own(OnFile, Shared):
    share: float = override(default=0.5)


class Diamond(Own, Shared):
    pass


def test_values_take_the_form_that_a_job_reads():
    options = Own(Path("a.csv"), by="slot", least=np.int64(3), rule=None)
    assert options.values() == {"share": 0.5, "by": ("slot",), "least": 3, "rule": "lazy"}
    assert (options.file, type(options.least)) == ("a.csv", int)
    assert list(options.given) == ["file", "by", "least"]


def test_a_large_numpy_integer_keeps_every_digit():
    assert Shared(least=np.int64(2**62 + 1)).least == 2**62 + 1


def test_an_override_keeps_the_check_and_leaves_its_base_alone():
    assert (Shared().share, Own("a").share, Diamond("a").share) == (0.2, 0.5, 0.5)
    assert Own.declared["share"].explanation == "A share. Default 0.5."
    with pytest.raises(UsageError, match="--share must be at least 0 and under 1"):
        Own("a", share=1)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"share": "0.1"}, "share must be a number, and is the text '0.1'"),
        ({"share": float("nan")}, "--share must be"),
        ({"least": 1.5}, "--least must be a whole number from 1 up, or auto"),
        ({"least": "some"}, "--least must be"),
        ({"rule": "keen"}, "--rule cannot be 'keen'. Choose from lazy, eager."),
        ({"shar": 0.1}, "Did you mean 'share'"),
    ],
)
def test_a_wrong_value_names_its_option(wrong, words):
    with pytest.raises(UsageError, match=words):
        Shared(**wrong)


def test_a_part_holds_no_argument_and_a_change_is_checked():
    options = Own("a", by=["x", "y"])
    assert Shared.within(options).values() == options.values()
    assert not hasattr(Shared.within(options), "file")
    assert options.changed(least="auto").values() == options.values() | {"least": "auto"}
    with pytest.raises(UsageError):
        options.changed(least=0)
