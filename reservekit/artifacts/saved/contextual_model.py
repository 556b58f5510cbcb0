"""The saved form of a policy on features: plain numbers and text, each checked when it is read.

A wrong value raises `KeyError`, `TypeError` or `ValueError`, which `load_model` reports as damage.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, astuple, fields
from typing import Any

import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.models import model_document
from reservekit.core.arrays import Floats
from reservekit.market.limits import Limits, Window
from reservekit.market.policies.contextual import Bounds, ContextualPolicy, Pricing
from reservekit.market.policies.matching import count_stars
from reservekit.market.policies.predictors import (
    MOST_LEAVES,
    Branch,
    CategoryTerm,
    Forest,
    GivenPrediction,
    NumberTerm,
    Predictor,
    Term,
    TrainedPredictor,
    Tree,
)

Body = Mapping[str, Any]

_MOST_TREES = 1_000
_MOST_POSITIONS = 2**14
_LARGEST = 1e300


def contextual_document(policy: ContextualPolicy, method: str) -> Document:
    """`method` is there for people. The policy does not depend on it."""
    bounds = policy.bounds
    body = {
        "method": method,
        "price_scale": policy.price_scale,
        "pricing": asdict(policy.pricing),
        "bounds": {
            "keys": [{"name": each.name, "values": each.to_list()} for each in bounds.keys],
            "low": bounds.window.low,
            "high": bounds.window.high,
            "tick": policy.limits.tick,
            "ladder": policy.limits.ladder,
        },
        "predictor": _predictor_body(policy.predictor),
    }
    return model_document("contextual", body)


def policy_from(body: Body) -> ContextualPolicy:
    bounds = body["bounds"]
    tick = None if bounds["tick"] is None else _number(bounds["tick"])
    ladder = _numbers(bounds["ladder"])
    _check(tick is None or tick >= 1e-12, "the tick is not positive")
    _check((np.diff(ladder) > 0).all(), "the ladder does not rise")
    limits = Limits(tick=tick, ladder=tuple(ladder.tolist()))
    scale = _number(body["price_scale"])
    _check(scale > 0, "the price scale is not positive")
    predictor, pricing = _predictor(body["predictor"]), _pricing(body["pricing"])
    return ContextualPolicy(predictor, pricing, _bounds(bounds, limits), limits, scale)


def _predictor_body(predictor: Predictor) -> Body:
    if isinstance(predictor, GivenPrediction):
        return {"kind": "given", "column": predictor.column}
    terms = [
        {"kind": "number", **asdict(term)}
        if isinstance(term, NumberTerm)
        else {
            "kind": "category",
            "name": term.name,
            "levels": term.levels.to_list(),
            "effects": term.effects,
            "unseen": term.unseen,
        }
        for term in predictor.terms
    ]
    trees = [
        {"branches": [astuple(branch) for branch in tree.branches], "leaves": tree.leaves}
        for tree in (predictor.forest.trees if predictor.forest else ())
    ]
    return {
        "kind": "trained",
        "logarithmic": predictor.logarithmic,
        "ceiling": predictor.ceiling,
        "intercept": predictor.intercept,
        "terms": terms,
        "trees": trees,
    }


def _predictor(body: Body) -> Predictor:
    if body["kind"] == "given":
        return GivenPrediction(_text(body["column"]))
    _check(body["kind"] == "trained", "the predictor is of an unknown kind")
    terms = tuple(map(_term, body["terms"]))
    _check(0 < len({term.name for term in terms}) == len(terms), "the features are not distinct")
    _check(len(body["trees"]) <= _MOST_TREES, "there are too many trees")
    _check(isinstance(body["logarithmic"], bool), "the scale is not true or false")
    trees = tuple(_tree(tree, len(terms) + 1) for tree in body["trees"])
    return TrainedPredictor(
        _number(body["intercept"]),
        terms,
        body["logarithmic"],
        _number(body["ceiling"]),
        Forest(trees) if trees else None,
    )


def _term(body: Body) -> Term:
    name = _text(body["name"])
    if body["kind"] == "number":
        term = NumberTerm(name, *(_number(body[each.name]) for each in fields(NumberTerm)[1:]))
        _check(term.low <= term.high, "a feature's range is empty")
        _check(term.log_floor > 0 or term.log_slope == 0, "a logarithm has no floor")
        return term
    _check(body["kind"] == "category", "a feature is of an unknown kind")
    levels, effects = _texts("level", body["levels"]), _numbers(body["effects"])
    _check(levels.n_unique() == len(levels) == len(effects), "levels and effects do not pair up")
    unseen = _number(body["unseen"])
    _check(0 <= unseen <= 1, "a share is not from 0 to 1")
    return CategoryTerm(name, levels, effects, unseen)


def _tree(body: Body, inputs: int) -> Tree:
    leaves, branches = _numbers(body["leaves"]), []
    _check(len(body["branches"]) + 1 == len(leaves) <= MOST_LEAVES, "a tree has the wrong size")
    for at, test, missing_left, first, last in body["branches"]:
        branch = Branch(
            _whole(at),
            tuple(map(_whole, test)) if isinstance(test, list) else _number(test),
            bool(missing_left),
            _whole(first),
            _whole(last),
        )
        _check(branch.input < inputs, "a tree reads an input that is not there")
        _check(branch.first < branch.last < len(leaves), "a tree has leaves out of place")
        branches.append(branch)
    return Tree(tuple(branches), tuple(leaves.tolist()))


def _pricing(body: Body) -> Pricing:
    edges, slopes, intercepts = (_numbers(body[key]) for key in ("edges", "slopes", "intercepts"))
    _check(len(edges) + 1 == len(slopes) == len(intercepts), "clusters and lines do not pair up")
    _check((np.diff(edges) > 0).all(), "the clusters are out of order")
    return Pricing(edges, slopes, intercepts, _number(body["fallback"]))


def _bounds(body: Body, limits: Limits) -> Bounds:
    columns = [_texts(_text(key["name"]), key["values"]) for key in body["keys"]]
    low = _numbers(body["low"])
    high = np.array([math.inf if each is None else _number(each) for each in body["high"]])
    sizes = {len(low), len(high), *map(len, columns)} | (set() if columns else {1})
    _check(len(sizes) == 1, "segments and bounds do not pair up")
    _check(len({column.name for column in columns} - {"bidder"}) == len(columns), "a key is wrong")
    _check(((low >= 0) & (low <= high)).all(), "the bounds leave no reserve")
    _check(not limits.ladder or (high <= limits.ladder[-1]).all(), "a bound is above the ladder")
    keys = pl.DataFrame(columns)
    _check((count_stars(keys, len(low)) == keys.width).any(), "no bounds cover a new segment")
    return Bounds(keys, Window(low, high))


def _check(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= _LARGEST:
        raise ValueError("a value is not a finite number")
    return float(value)


def _numbers(values: Any) -> Floats:
    return np.array([_number(value) for value in values], np.float64)


def _whole(value: object) -> int:
    number = _number(value)
    _check(
        0 <= number < _MOST_POSITIONS and number.is_integer(), "a position is not a whole number"
    )
    return int(number)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError("a name is not text")
    value.encode()
    return value


def _texts(name: str, values: Any) -> pl.Series:
    return pl.Series(name, [_text(value) for value in values], pl.String)
