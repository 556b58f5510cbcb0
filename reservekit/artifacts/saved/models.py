"""Saving and loading models, which are the policies that a table cannot hold."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from reservekit.artifacts.saved.envelope import Document, damaged, seal, unseal
from reservekit.core.errors import InputError, quoted
from reservekit.market.currency import is_currency
from reservekit.market.policies.policy import Policy

FORMAT = "reservekit-model"
VERSION = 1

# Each of these modules has `policy_from(body)`.
_KINDS = {
    "contextual": "reservekit.artifacts.saved.contextual_model",
    "myerson": "reservekit.artifacts.saved.myerson_model",
}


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
    if (module := _KINDS.get(str(body.get("kind")))) is None:
        raise InputError(
            f"{name} is a model of an unknown kind, {quoted(body.get('kind'))}",
            "Upgrade reservekit.",
        )
    try:
        policy: Policy = import_module(module).policy_from(body)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None
    currency = body.get("currency")
    return policy, currency if isinstance(currency, str) and is_currency(currency) else None
