import polars as pl
import pytest

import reservekit
from tests.support.process import SAMPLES

LOG = SAMPLES / "exchange.csv"


def warned(result, code):
    return [each["message"] for each in result.report["warnings"] if each["code"] == code]


def test_a_held_out_figure_comes_with_its_condition():
    table = reservekit.optimize_lazy(LOG)
    (message,) = warned(reservekit.evaluate(LOG, table, holdout=0.2), "holdout-unchecked")
    assert "only if" in message
    assert not warned(reservekit.evaluate(LOG, table), "holdout-unchecked")


JOBS = [reservekit.evaluate, reservekit.apply]


@pytest.mark.parametrize("job", JOBS)
def test_keys_that_look_like_slips_are_named(job):
    table = pl.DataFrame({"slot": ["Slot_1", "slot_6", "slot2", "gone"], "reserve": [1, 7, 3, 1]})
    (message,) = warned(job(LOG, table), "misspelt-keys")
    assert ": 'Slot_1' for 'slot_1', 'slot2' for 'slot_2'. " in message


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("mechanism", ["lazy", "eager"])
def test_a_slip_in_a_bidder_under_a_fallback_is_named(job, mechanism):
    keys = {"slot": ["*", "slot_1", "*"], "bidder": ["DSP-2", "*", "*"]}
    table = pl.DataFrame({**keys, "reserve": 1.0, "mechanism": mechanism})
    assert "'* / DSP-2' for '* / dsp_2'" in warned(job(LOG, table), "misspelt-keys")[0]


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    ("typed", "logged", "slip"),
    [
        (["1.0"], ["1"], True),
        (["7"], ["007"], True),
        (["new york"], ["New-York"], True),
        (["Ko\u0308ln"], ["K\xf6ln"], True),
        (["1.5", "-2", "a_1_1", "1.05", "-"], ["15", "2", "a_11", "1.5.0", "?"], False),
        (["a", "A"], ["a"], False),
        (["a"], ["a", "A"], False),
    ],
)
def test_what_counts_as_a_slip(job, typed, logged, slip):
    table = pl.DataFrame({"^k$": [*typed, "*"], "reserve": 1.0})
    log = pl.DataFrame({"^k$": logged, "top_bid": 2.0})
    assert bool(warned(job(log, table), "misspelt-keys")) == slip


@pytest.mark.parametrize("job", JOBS)
def test_a_fitted_table_with_absent_segments_has_no_slips(job):
    log = pl.read_csv(LOG)
    early = pl.col("auction_id") < 200
    table = reservekit.optimize_lazy(log.filter(early), by=["slot", "country"], holdout=0)
    assert not warned(job(log.filter(~early).head(300), table), "misspelt-keys")


@pytest.mark.parametrize("job", JOBS)
def test_a_column_that_only_the_table_asks_for_is_put_down_to_it(job):
    table = pl.DataFrame({"slot": ["slot_1"], "note": ["hi"], "reserve": [0.5]})
    with pytest.raises(reservekit.InputError, match="'note' is read as a key") as refusal:
        job(LOG, table)
    assert "--by" not in str(refusal.value)


def test_a_missing_by_column_is_put_down_to_by():
    with pytest.raises(reservekit.InputError, match="Check --by"):
        reservekit.evaluate(LOG, pl.DataFrame({"note": ["hi"], "reserve": [0.5]}), by="note")


def test_the_summary_gives_the_condition_beside_the_figure(cli):
    cli("optimize-lazy", LOG, "-o", "floors.csv")
    ran = cli("evaluate", LOG, "--reserves", "floors.csv", "--holdout", 0.2)
    assert ran.err.splitlines()[0].endswith("if the fit never saw them")
