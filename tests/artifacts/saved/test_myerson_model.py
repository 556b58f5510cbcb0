import json

import pytest

import reservekit
from reservekit.artifacts.saved.models import model_document
from tests.support import brute
from tests.support.brute import Sale
from tests.support.process import ROOT

FROZEN = ROOT / "tests" / "frozen" / "myerson-model-v1.json"


def test_a_version_1_model_still_runs():
    sales = [Sale([("a", 6), ("b", 3.5)]), Sale([("a", 9), ("b", 3)]), Sale([("a", 4), ("b", 1)])]
    sales += [Sale([("a", 2), ("b", 1.5)], segment="new")]
    report = reservekit.evaluate(brute.frame(sales), FROZEN).report
    assert report["revenue"]["optimized"] == 3 + 6 + 0 + 1.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda body: body["curves"][1]["marginal_revenue"].reverse(), "a curve falls"),
        (lambda body: body["curves"][0]["bid"].pop(), "more of one coordinate"),
        (lambda body: body["curves"][0].update(bid=[None, 1]), "Expected `float`, got `null`"),
        (lambda body: body["curves"].pop(0), "fallback is missing"),
        (lambda body: body["reserves"].append(body["reserves"][0]), "key is repeated"),
        (lambda body: body["reserves"][0].update(reserve=-1), "negative"),
        (lambda body: body["reserves"][1].update(key=[1, 2]), "Expected `str`, got `int`"),
        (lambda body: body["keys"].reverse(), "end with the bidder"),
    ],
)
def test_a_model_that_is_no_truthful_auction_is_refused(change, cause):
    document = json.loads(FROZEN.read_text())
    body = {name: document[name] for name in ("keys", "reserves", "curves")}
    change(body)
    with pytest.raises(reservekit.InputError, match=cause):
        reservekit.evaluate(brute.frame([Sale([("a", 1)])]), model_document("myerson", body))
