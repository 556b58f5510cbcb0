"""Every framing of JSON gives the records that were written, wherever the reads cut them."""

import json

import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from tests.support.samples import baseline

RECORDS = [{"auction_id": n // 2, "bid": n, "note": 'é}{"[' * (n % 40)} for n in range(3000)]
TEXTS = [json.dumps(record, ensure_ascii=False) for record in RECORDS]
FRAMINGS = {
    "array": json.dumps(RECORDS, indent=1),
    "glued": "".join(TEXTS),
    "joined arrays": json.dumps(RECORDS[:999]) + "\n" + json.dumps(RECORDS[999:]),
    "mixed lines": "\n".join([*TEXTS[:-4], "".join(TEXTS[-4:-2]), json.dumps(RECORDS[-2:])]),
}


@pytest.mark.parametrize("framing", FRAMINGS)
def test_each_auction_pays_its_second_bid(framing, write, monkeypatch):
    monkeypatch.setattr(Budget, "block_rows", 256)
    assert baseline(write(FRAMINGS[framing])) == sum(range(0, 3000, 2))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"[\n{TEXTS[0]},\n7]", "line 3: not valid JSON .expected an object at '7]'"),
        (f"[\n{TEXTS[0]},\n", "line 3: not valid JSON .the array is not closed"),
        (f"{TEXTS[0]}\n[{TEXTS[1]}\n", "line 2: not a JSON object"),
    ],
)
def test_a_broken_framing_is_refused_at_its_line(text, words, write):
    with pytest.raises(reservekit.InputError, match=words):
        baseline(write(text))
