"""The reference of the Python API, from its docstrings."""

import inspect
import re
import textwrap

import reservekit
from docs.generate.commands import loaded
from docs.generate.markdown import fenced, paragraph
from reservekit.cli.commands import COMMANDS

_OPENING = """\
# Python API

This page lists every name that `import reservekit` offers. [Work in Python and
notebooks](python.md) shows how they are used. The names, their keywords and the keys of their
reports keep working in later releases. The errors are also in `reservekit.errors`, and every other
submodule is internal.

In a signature, `**options` stands for the options of the function's command, with underscores for
hyphens. `help()` explains each of them, as the [command reference](commands.md) does.
`reservekit.__version__` is the version as a string."""


def _sections(thing):
    """A docstring's opening text, and its other parts by their headings."""
    opening, *rest = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "")
    return opening.strip(), dict(zip(rest[::2], map(str.strip, rest[1::2]), strict=True))


def _entries(text):
    """Each unindented line, with the indented text under it."""
    found = re.findall(r"^(\S.*)\n?((?:(?: +.*)?\n?)*)", text, re.MULTILINE)
    return {name: " ".join(meaning.split()) for name, meaning in found}


def _listed(entries):
    items = (f"`{name.partition(' : ')[0]}`: {text}" for name, text in entries.items())
    return "\n".join("- " + paragraph(item).replace("\n", "\n  ") for item in items)


def _described(thing, keeps=lambda name: True):
    opening, sections = _sections(thing)
    yield from map(paragraph, opening.split("\n\n"))
    for title, text in sections.items():
        if title.startswith("Example"):
            yield fenced("pycon", textwrap.dedent(text))
        elif title in ("Returns", "Raises"):
            for kind, meaning in _entries(text).items():
                yield paragraph(f"**{title}** `{kind}`. {meaning}")
        elif title in ("Parameters", "Attributes"):
            if kept := {n: t for n, t in _entries(text).items() if keeps(n.partition(" ")[0])}:
                yield from (f"**{title}**", _listed(kept))
        else:
            yield paragraph(f"**{title}** {text}")


def _function(name):
    """The keywords that the command also has are left to the command reference."""
    command = name.removesuffix("_batches").replace("_", "-")
    declared = loaded(command)[0].options.declared
    own = [n for n, each in declared.items() if each.positional or each.python_only]
    shown = [
        str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(getattr(reservekit, name)).parameters.values()
        if declared[parameter.name].positional
    ]
    yield f"### {name}"
    yield fenced("text", f"reservekit.{name}({', '.join([*shown, '**options'])})")
    yield from _described(getattr(reservekit, name), own.__contains__)
    yield f"The options are those of [`{command}`](commands.md#{command})."


def _class(name):
    kind = getattr(reservekit, name)
    yield f"### {name}"
    yield from _described(kind)
    for member, method in vars(kind).items():
        if inspect.isfunction(method) and member[0] != "_":
            yield f"#### {name}.{member}()"
            yield from _described(method)


def page():
    jobs = [name.replace("-", "_") for name in COMMANDS]
    functions = [n for job in jobs for n in (job, f"{job}_batches") if hasattr(reservekit, n)]
    classes = [name for name in reservekit.__all__ if name[0].isupper()]
    errors = [name for name in classes if issubclass(getattr(reservekit, name), Exception)]
    errors.sort(key=lambda name: name != "ReservekitError")
    parts = [_OPENING, "## Results"]
    parts += [part for name in classes if name not in errors for part in _class(name)]
    parts += ["## Functions", *(part for name in functions for part in _function(name))]
    parts += ["## Errors and warnings", *(part for name in errors for part in _class(name))]
    return "\n\n".join(parts) + "\n"
