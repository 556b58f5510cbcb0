"""A frozen dataclass that is quick to define, for the modules that every command imports.

`dataclass(frozen=True)` compiles six methods for each class on every start, which comes to a
tenth of the time of a small fit. Here only `__init__` is compiled, and the rest are shared.
"""

from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, NoReturn, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """It compares, hashes and prints by its fields, and each of them is set only once."""
    for name, method in _SHARED.items():
        if name not in vars(cls):
            setattr(cls, name, method)
    return dataclass(cls, repr=False, eq=False)


def _compared(self: Any) -> tuple[object, ...]:
    return tuple(getattr(self, each.name) for each in fields(self) if each.compare)


def _equals(self: Any, other: object) -> Any:
    return _compared(self) == _compared(other) if type(other) is type(self) else NotImplemented


def _shown(self: Any) -> str:
    parts = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(parts)})"


def _set_once(self: Any, name: str, value: object) -> None:
    if name in (own := self.__dict__) or name not in self.__dataclass_fields__:
        _refuse(self, name)
    own[name] = value


def _refuse(self: Any, name: str) -> NoReturn:
    raise FrozenInstanceError(f"cannot change {name!r} of a {type(self).__name__}")


_SHARED = {
    "__eq__": _equals,
    "__hash__": lambda self: hash(_compared(self)),
    "__repr__": _shown,
    "__setattr__": _set_once,
    "__delattr__": _refuse,
}
