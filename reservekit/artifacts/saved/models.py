"""Saving and loading models, which are the policies that a table cannot hold.

A model is JSON of one of two kinds: `contextual`, from `cluster-reserves`, or `myerson`. Every
value is checked when it is read, and a wrong one is reported as damage to the file.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, fields
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import polars as pl
from msgspec import Meta, convert

from reservekit.artifacts.saved.envelope import Document, damaged, seal, unseal
from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, quoted
from reservekit.market.auctions import ANY
from reservekit.market.limits import Limits, Window
from reservekit.market.log import is_currency
from reservekit.market.policies.contextual import Bounds, ContextualPolicy, Pricing
from reservekit.market.policies.matching import count_stars
from reservekit.market.policies.myerson import Curves, MyersonAuction
from reservekit.market.policies.policy import Policy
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
from reservekit.market.policies.table import ReserveTable

FORMAT = "reservekit-model"
VERSION = 1

_MOST_TREES = 1_000

Body = Mapping[str, Any]
_Number = Annotated[float, Meta(ge=-1e300, le=1e300)]
_Position = Annotated[float, Meta(ge=0, lt=2**14, multiple_of=1)]
_Share = Annotated[float, Meta(ge=0, le=1)]


def model_document(kind: str, body: Mapping[str, Any]) -> Document:
    return seal(FORMAT, VERSION, {"kind": kind, **body})


def in_currency(document: Document, currency: str | None) -> Document:
    """Record in a saved model the currency of its prices, if that is known."""
    return with_notes(document, {"currency": str(currency)}) if is_currency(currency) else document


def with_notes(document: Document, notes: Mapping[str, str]) -> Document:
    """Add top-level keys to a saved model, and renew its checksum."""
    return seal(FORMAT, VERSION, unseal(document, FORMAT, VERSION, "") | dict(notes))


def load_model(document: bytes | Mapping[str, Any], name: str) -> tuple[Policy, str | None]:
    """Load a saved model. Returns its policy, and the currency of its prices if it names one."""
    body = unseal(document, FORMAT, VERSION, name)
    readers = {"contextual": _contextual_policy, "myerson": myerson_policy}
    if (read := readers.get(str(body.get("kind")))) is None:
        raise InputError(
            f"{name} is a model of an unknown kind, {quoted(body.get('kind'))}",
            "Upgrade reservekit.",
        )
    try:
        policy = read(body)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None
    currency = body.get("currency")
    return policy, currency if isinstance(currency, str) and is_currency(currency) else None


def contextual_document(policy: ContextualPolicy, method: str) -> Document:
    """Return the JSON of a policy that sets reserves from auction features. `method` is a note."""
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


def _contextual_policy(body: Body) -> ContextualPolicy:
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
    trees = tuple(_tree(tree, len(terms) + 1) for tree in body["trees"])
    return TrainedPredictor(
        _number(body["intercept"]),
        terms,
        convert(body["logarithmic"], bool),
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
    return CategoryTerm(name, levels, effects, convert(body["unseen"], _Share))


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
    return convert(value, _Number)


def _numbers(values: object) -> Floats:
    return np.array(convert(values, list[_Number]), np.float64)


def _whole(value: object) -> int:
    return int(convert(value, _Position))


def _texts(name: str, values: object) -> pl.Series:
    return pl.Series(name, convert(values, list[str]), pl.String)


def _text(value: object) -> str:
    return _texts("", [value]).item()


def myerson_document(auction: MyersonAuction, seller_value: float) -> Document:
    """Return the JSON document that saves a Myerson auction. `seller_value` is only a note.

    In it, `keys` names the segment columns and then `bidder`. `reserves` and `curves` list the
    reserves and the marginal revenue curves, each with its values of those columns as `key`.
    """
    table, curves = auction.reserves, auction.curves
    reserves = [
        {"key": key, "reserve": reserve}
        for key, reserve in zip(table.key_frame.rows(), table.reserves, strict=True)
    ]
    points = [
        {"key": key, "bid": curves.bid[a:b], "marginal_revenue": curves.marginal_revenue[a:b]}
        for key, (a, b) in zip(auction.keys.rows(), pairwise(curves.start), strict=True)
    ]
    body = {"keys": table.keys, "reserves": reserves, "curves": points}
    return model_document("myerson", {"seller_value": seller_value, **body})


def myerson_policy(body: Mapping[str, Any]) -> MyersonAuction:
    """Rebuild a Myerson auction from a saved model, or raise `ValueError` if it is invalid."""
    names = list(body["keys"])
    _check(names[-1] == "bidder", "the keys do not end with the bidder")
    _check(len({*names, "reserve", "mechanism"}) == len(names) + 2, "the keys are not distinct")
    reserves = _numbers([row["reserve"] for row in body["reserves"]])
    _check((reserves >= 0).all(), "a reserve is negative")
    frame = _keys(names, body["reserves"]).with_columns(reserve=reserves, mechanism=pl.lit("eager"))

    bids = [_rising(curve["bid"]) for curve in body["curves"]]
    revenues = [_rising(curve["marginal_revenue"]) for curve in body["curves"]]
    sizes = [len(each) for each in bids]
    is_paired = sizes == [len(each) for each in revenues]
    _check(is_paired, "a curve has more of one coordinate than of the other")
    curves = Curves(np.cumsum([0, *sizes]), np.concatenate(bids), np.concatenate(revenues))
    return MyersonAuction(ReserveTable(frame, "eager"), _keys(names, body["curves"]), curves)


def _keys(names: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> pl.DataFrame:
    keys = convert([row["key"] for row in rows], list[tuple[str, ...]])
    _check({len(key) for key in keys} == {len(names)}, "a key lacks one text for each column")
    _check(len(set(keys)) == len(keys), "a key is repeated")
    _check((ANY,) * len(names) in keys, "the fallback is missing")
    return pl.DataFrame(keys, dict.fromkeys(names, pl.String), orient="row")


def _rising(values: object) -> Floats:
    points = _numbers(values)
    _check(len(points) and (np.diff(points) >= 0).all(), "a curve falls, or is empty")
    return points
