"""A sum of regression trees, evaluated with arrays alone.

Each tree's leaves are the bits of a word, left to right. A split that sends a row right clears
the bits of the leaves on its left, and the lowest bit left standing is the row's leaf (the idea
of QuickScorer). One table for each input holds the words of all trees for each range of its
values, so a row costs one look-up an input.

A saved model is thus plain numbers that no native parser reads, and needs no LightGBM to apply.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import Floats, Ints

MOST_LEAVES = 32
_ALL_LEAVES = 2**MOST_LEAVES - 1
_CELLS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Branch:
    """A split on input number `input`, with leaves `first` to `last - 1` on its left.

    A value goes left if it is at most `test`, or, where `test` lists codes, if it is among them.
    """

    input: int
    test: float | tuple[int, ...]
    missing_left: bool
    first: int
    last: int


@dataclass(frozen=True)
class Tree:
    branches: tuple[Branch, ...]
    leaves: tuple[float, ...]


@dataclass(frozen=True)
class _Lookup:
    """`words[place, tree]`, for values up to each edge, above them all, and missing."""

    edges: Floats
    words: NDArray[np.uint32]

    def places(self, values: Floats) -> Ints:
        return np.where(np.isnan(values), len(self.edges) + 1, np.searchsorted(self.edges, values))


@dataclass(frozen=True, eq=False)
class Forest:
    trees: tuple[Tree, ...]

    def __call__(self, inputs: Sequence[Floats]) -> Floats:
        """The sum of each row's leaves. NaN is missing, and a category is its whole-number code."""
        count, width = len(inputs[0]), len(self.trees)
        total = np.zeros(count)
        if width == 0:
            return total
        places = [(each.words, each.places(inputs[at])) for at, each in self._lookups.items()]
        leaves, before = self._leaves, np.arange(width) * MOST_LEAVES - 1
        step = max(_CELLS_AT_ONCE // width, 1)
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            standing = np.full((rows.stop - start, width), _ALL_LEAVES, np.uint32)
            for words, place in places:
                standing &= words.take(place[rows], axis=0)
            standing ^= standing - np.uint32(1)
            total[rows] = leaves.take(before + np.bitwise_count(standing)).sum(axis=1)
        return total

    @cached_property
    def _leaves(self) -> Floats:
        padded = np.zeros((len(self.trees), MOST_LEAVES))
        for row, tree in zip(padded, self.trees, strict=True):
            row[: len(tree.leaves)] = tree.leaves
        return padded.ravel()

    @cached_property
    def _lookups(self) -> dict[int, _Lookup]:
        by_input: dict[int, list[tuple[int, Branch]]] = {}
        for number, tree in enumerate(self.trees):
            for branch in tree.branches:
                by_input.setdefault(branch.input, []).append((number, branch))
        return {at: _lookup(branches, len(self.trees)) for at, branches in by_input.items()}


def _lookup(branches: list[tuple[int, Branch]], trees: int) -> _Lookup:
    cuts: set[float] = set()
    for _, branch in branches:
        if isinstance(branch.test, tuple):
            cuts.update(branch.test, (code - 1 for code in branch.test))
        else:
            cuts.add(branch.test)
    edges = np.array(sorted(cuts), np.float64)
    place = {cut: at for at, cut in enumerate(edges.tolist())}
    words = np.full((len(edges) + 2, trees), _ALL_LEAVES, np.uint32)
    for tree, branch in branches:
        mask = np.uint32(_ALL_LEAVES ^ (2**branch.last - 2**branch.first))
        if isinstance(branch.test, tuple):
            words[np.delete(np.arange(len(edges) + 1), [place[c] for c in branch.test]), tree] &= (
                mask
            )
        else:
            words[place[branch.test] + 1 : -1, tree] &= mask
        if not branch.missing_left:
            words[-1, tree] &= mask
    return _Lookup(edges, words)
