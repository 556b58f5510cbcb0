import pickle
from dataclasses import FrozenInstanceError, dataclass, field, replace
from functools import cached_property

import pytest

from reservekit.core.frozen import frozen


def made(decorate):
    class Row:
        price: float
        keys: tuple = ()
        note: str = field(default="", compare=False, repr=False)

        @cached_property
        def doubled(self):
            return 2 * self.price

    return decorate(Row)


@frozen
class Kept:
    price: float

    def __repr__(self):
        return "its own"


@pytest.mark.parametrize("decorate", [frozen, dataclass(frozen=True)])
def test_it_behaves_as_a_frozen_dataclass_does(decorate):
    kind = made(decorate)
    row = kind(1.5, note="a")
    assert (row.doubled, repr(row)) == (3, "made.<locals>.Row(price=1.5, keys=())")
    assert row == kind(1.5, note="b") != replace(row, keys=("x",))
    assert row != made(decorate)(1.5)
    assert hash(row) == hash((1.5, ()))
    for name in ("price", "keys", "unknown"):
        with pytest.raises(FrozenInstanceError):
            setattr(row, name, 2)
        with pytest.raises(FrozenInstanceError):
            delattr(row, name)


def test_its_own_methods_stay_and_it_can_be_pickled():
    copy = pickle.loads(pickle.dumps(Kept(2.0)))
    assert (copy, repr(copy)) == (Kept(2.0), "its own")
