import re

from reservekit.core.warnings import FORMER_CODES, Code
from tests.support.process import ROOT


def test_every_released_code_is_still_taken():
    lists = (ROOT / "tests/frozen").glob("release-*/warnings.txt")
    released = {code for each in lists for code in each.read_text().split()}
    assert released - set(map(str, Code)) == set(FORMER_CODES)


def test_every_code_is_raised_somewhere_and_none_is_an_alias():
    source = "".join(path.read_text() for path in (ROOT / "reservekit").rglob("*.py"))
    raised = re.findall(r"(?:Notice|Doubt)\(\s*Code\.(\w+)|Code\.(\w+): \(", source)
    assert {"".join(found) for found in raised} == set(Code.__members__)
    assert len(Code) == len(Code.__members__)
