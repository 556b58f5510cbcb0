import json
from pathlib import Path

import pytest

from tests.support.process import SAMPLES

LOG = SAMPLES / "exchange.csv"
CONFIG = """
by = ["slot", "device"]
seller-value = 0.1
holdout = 0.3
seed = 1
ladder = [0.5, 1, 2]
draws = 5

[optimize-single]
min_auctions = "auto"
seed = 2

[optimize-lazy]
seed = 3
"""


def test_flags_beat_variables_which_beat_the_file(cli, monkeypatch):
    Path("c.toml").write_text(CONFIG)
    monkeypatch.setenv("RESERVEKIT_CONFIG", "c.toml")
    monkeypatch.setenv("RESERVEKIT_SELLER_VALUE", "0.2")
    monkeypatch.setenv("RESERVEKIT_HOLDOUT", "0.4")
    monkeypatch.setenv("RESERVEKIT_AUCTION_COL", "auction id, country")
    monkeypatch.setenv("RESERVEKIT_BIN", "a script's own variable")
    ran = cli("optimize-single", LOG, "--holdout", 0.5, "--report", "-")
    expected = {"by": ["slot", "device"], "seller_value": 0.2, "holdout": 0.5, "seed": 2}
    expected |= {
        "min_auctions": "auto",
        "ladder": [0.5, 1, 2],
        "auction_col": ["auction id", "country"],
    }
    assert expected.items() <= json.loads(ran.out)["settings"].items()


def test_the_file_may_name_the_log_and_the_outputs(cli):
    Path("c.toml").write_text(
        f"logs = '{LOG}'\noutput = 't.csv'\nquiet = true\nby = 'slot'\nholdout = 0"
    )
    ran = cli("optimize-single", "--config", "c.toml")
    assert (ran.code, ran.out, ran.err) == (0, "", "")
    assert Path("t.csv").read_text().startswith("slot,reserve")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seller-valeu = 1", "unknown key 'seller-valeu'.\n  Did you mean 'seller-value'?"),
        ("[optimise-single]\nseed = 1", "Did you mean 'optimize-single'?"),
        ("[optimize-lazy]\ncurve = 'c.csv'", "[optimize-lazy] in c.toml has an unknown key"),
        ("by = slot", "not valid TOML"),
        ("holdout = 'lots'", "--holdout"),
        ("seed = 1.5", "--seed"),
        ("holdout = [1, 2]", "takes one value"),
    ],
)
def test_slips_in_the_file(text, words, cli):
    Path("c.toml").write_text(text)
    refused = cli("optimize-single", LOG, "--config", "c.toml")
    assert (refused.code, words in refused.err) == (2, True), refused.err


def test_a_misspelt_variable(cli, monkeypatch):
    monkeypatch.setenv("RESERVEKIT_MAX_RESRVE", "1")
    refused = cli("optimize-single", LOG)
    assert (refused.code, "Did you mean RESERVEKIT_MAX_RESERVE?" in refused.err) == (2, True)
