"""Warnings that travel to the report."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """A stable `code` for programs and a `message` for people."""

    code: str
    message: str
