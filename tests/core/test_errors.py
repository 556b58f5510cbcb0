import pickle

import polars as pl
import pytest

import reservekit
from reservekit.core.errors import MissingColumnError, ModelTableError, counted, first_few
from tests.support.process import SAMPLES

LOG = SAMPLES / "top_two.csv"


def test_a_missing_column_comes_with_its_near_name_and_survives_pickling():
    with pytest.raises(MissingColumnError) as caught:
        reservekit.optimize_single(LOG, by="slots")
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.column, error.near, error.exit_code) == ("slots", "slot", 3)
        assert error.remedy == "Did you mean 'slot'? Check --by."


def test_a_table_s_missing_key_is_put_down_to_the_table_whatever_it_is_called():
    key = "slot" + "s" * 80
    with pytest.raises(MissingColumnError, match="is read as a key") as caught:
        reservekit.evaluate(LOG, pl.DataFrame({key: ["a"], "reserve": [1.0]}))
    assert caught.value.column == key


def test_a_model_s_table_names_the_command_that_wrote_it():
    with pytest.raises(ModelTableError) as caught:
        reservekit.evaluate(LOG, reservekit.optimize_myerson(LOG).table)
    assert caught.value.command == "optimize-myerson"


def test_counts_and_lists_in_messages():
    assert [counted(n, "row") for n in (0, 1, 1200)] == ["0 rows", "1 row", "1,200 rows"]
    assert first_few(["a", "b", "c"]) == "a, b, c"
    assert first_few(["a", "b", "c"], most=1) == "a and 2 more"
    assert first_few(["a", "b"], total=1202) == "a, b and 1,200 more"
