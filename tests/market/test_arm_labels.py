import pytest

from reservekit.market.arm_labels import ARMS, read_label


@pytest.mark.parametrize(
    ("text", "arm", "number"),
    [
        ("low", "low", None),
        ("HIGH-12", "high", 12),
        ("7_control", "control", 7),
        ("lowr7", "low", 7),
        ("v2-high-9", "high", 9),
        ("site3 round 4 low", "low", 4),
    ],
)
def test_the_arm_and_the_likeliest_round(text, arm, number):
    label = read_label(text)
    assert (ARMS[label.arm], next(iter(label.numbers), None)) == (arm, number)


@pytest.mark.parametrize("text", ["", "slow", "highlights", "low-high", "skipped"])
def test_text_that_names_no_one_arm(text):
    assert read_label(text) is None
