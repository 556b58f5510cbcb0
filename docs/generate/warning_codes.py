"""The table of warnings, from their registry."""

from reservekit.core.warnings import FORMER_CODES, Code

_OPENING = """\
# Warnings

A warning says that a result should not be taken at face value. It is printed on standard error, and
listed under `warnings` in the report, with a `code` for programs and a `message` that gives the
particulars. A warning changes the exit code only if `--fail-on` names its code.

| Code | Meaning | What to do |
| --- | --- | --- |
"""
_FORMER = """
`--mute` and `--fail-on` also take these codes, which no warning has any more:

"""


def page():
    rows = (f"| `{code}` | {code.meaning} | {code.remedy} |\n" for code in sorted(Code, key=str))
    former = (
        f"- `{code}` " + (f"stands for `{successor}`.\n" if successor else "has no effect.\n")
        for code, successor in sorted(FORMER_CODES.items())
    )
    return _OPENING + "".join(rows) + _FORMER + "".join(former)
