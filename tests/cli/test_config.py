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


def test_a_shared_price_scale_is_not_applied_again_on_export(cli, monkeypatch):
    Path("floors.csv").write_text("reserve\n0.93\n")
    Path("c.toml").write_text("price-scale = 0.01")
    monkeypatch.setenv("RESERVEKIT_PRICE_SCALE", "0.01")
    assert "0.93" in cli("export-prebid", "floors.csv", "--config", "c.toml").out
    Path("c.toml").write_text("[export-prebid]\nprice-scale = 10")
    assert "9.3" in cli("export-prebid", "floors.csv", "--config", "c.toml").out


def test_a_ladder_on_the_command_line_beats_a_tick_in_the_file(cli):
    Path("c.toml").write_text("tick = 0.01")
    fit = ["optimize-single", LOG, "--config", "c.toml", "--ladder", "0.7,100"]
    assert cli(*fit).out.splitlines()[1].startswith("0.7,")
    assert cli(*fit, "--tick", "0.1").code == 2


@pytest.mark.parametrize(
    ("command", "option", "path"),
    [
        ("optimize-single", "--report", "live.csv"),
        ("optimize-single", "--curve", "live.csv"),
        ("optimize-single", "--report", "c.toml"),
        ("optimize-myerson", "-o", "live.csv"),
        ("compare", "-o", "live.csv"),
    ],
)
def test_no_output_overwrites_the_config_or_the_table_in_use(cli, command, option, path):
    files = {"live.csv": "reserve\n1\n", "c.toml": "seed = 1"}
    for name, text in files.items():
        Path(name).write_text(text)
    ran = cli(command, LOG, "--previous", "live.csv", "--config", "c.toml", option, path)
    assert (ran.code, "would overwrite" in ran.err) == (2, True)
    assert {name: Path(name).read_text() for name in files} == files
