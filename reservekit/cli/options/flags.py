"""The click parameter for a declared option."""

from typing import Any

import click

from reservekit.core.options import Option

FILE = click.Path(allow_dash=True, readable=False)


class Flag(click.Option):
    """An option whose default, `None`, leaves the choice to the job. See `Option` for `shared`."""

    def __init__(
        self, names: str, help: str, section: str, shared: bool = True, **details: Any
    ) -> None:
        super().__init__(names.split(), help=help, **details)
        self.section, self.shared = section, shared
        self.envvar = f"RESERVEKIT_{self.name}".upper() if shared else None

    def value_from_envvar(self, ctx: click.Context) -> Any:
        """A repeatable option's variable is split at commas, since column names hold spaces."""
        if self.multiple and (text := self.resolve_envvar_value(ctx)):
            return [part.strip() for part in text.split(",")]
        return super().value_from_envvar(ctx)


def parameter_of(option: Option) -> click.Parameter:
    name, metavar, required = option.name, option.metavar, option.default is ...
    if name in ("logs", "files") or metavar in ("TABLE", "OLD", "NEW"):
        count = -1 if "..." in metavar else 1
        return click.Argument([name], nargs=count, required=required, type=FILE, metavar=metavar)
    common = option.explanation, option.section, option.shared
    if option.accepts is bool:
        return Flag(f"{option.flag}/--no-{option.flag[2:]}", *common, default=None)
    repeats = option.default == () and not option.takes_commas
    kind, shown = _type_of(option), metavar or None
    return Flag(option.flag, *common, type=kind, metavar=shown, multiple=repeats, required=required)


def _type_of(option: Option) -> object:
    if option.words:
        return click.Choice(option.words)
    if option.metavar in ("FILE", "DIR"):
        return FILE
    if option.takes_commas:
        return _prices
    if "auto" in option.types:
        return _count_or_auto
    return next(kind for kind in (str, float, int) if kind in option.types)


def _prices(text: object) -> tuple[float, ...]:
    try:
        return tuple(map(float, text if isinstance(text, tuple) else str(text).split(",")))
    except ValueError:
        raise ValueError("expected prices with commas between them, as in 0.5,1,2.5") from None


def _count_or_auto(text: object) -> int | str:
    if str(text) != "auto" and not str(text).isdecimal():
        raise ValueError("expected a whole number or auto")
    return "auto" if text == "auto" else int(str(text))
