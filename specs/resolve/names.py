"""The names that formulas may read: one meaning each, and none unknown or unused."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from ..errors import ThieleError, show
from ..language.base import Quantity, join_key
from ..language.basis import Entry, Lookup, Rate
from ..language.contract import Account, Contract, Terms
from ..language.formula import KEYWORDS, names_in, parse
from ..language.product import Product
from ..language.scenarios import Paths, ScenarioSettings
from ..language.spec import Spec
from ..language.updates import Update, assignments_of

RUNNING = ("t", "age", "year", "policy_year", "valuation_time", "elapsed", "stay", "entered", "reserve")
FUNCTIONS = ("min", "max", "abs", "exp", "log", "sqrt", "floor", "ceil", "round")
ON_VALUATION_DATE, PRESENT_VALUE = "on_valuation_date", "pv"
PRODUCT_FUNCTIONS = ("_probability", "_is_nil", "_on_basis", "_in_coming_year", "_solving")
# Each is a function unless the spec defines the name. Those with an underscore serve the built-in products.
FUNCTIONS_THAT_GIVE_WAY = (
    *PRODUCT_FUNCTIONS,
    ON_VALUATION_DATE,
    PRESENT_VALUE,
    *("index", "index_linked", "compounded", "revalued", "_varies", "_reads_curve"),
)
# Any policy may have these, although no spec reads them: the built-in regimes of capital do.
REGIME_FIELDS = ("revisable", "health_module", "group_pension", "unit_linked")
PRODUCT_KEY = "product: "  # starts the key of whatever a product supplied

_SIGNATURE = re.compile(r"\s*([^\W\d]\w*)\s*(?:\(\s*([^\W\d]\w*(?:\s*,\s*[^\W\d]\w*)*)\s*\))?\s*")


@dataclass(frozen=True)
class NamedFormula:
    """An entry of `[formulas]`, with the names of its parameters."""

    key: str
    parameters: tuple[str, ...]
    body: Quantity


@dataclass(frozen=True)
class BasisEntry:
    """An entry of the basis. `options` has what a named basis adds to the main entry, with its key."""

    key: str
    entry: Entry
    options: tuple[tuple[str, Rate], ...] = ()  # a named basis's, with their keys


@dataclass(frozen=True)
class NamedTable:
    """An entry of `[tables]`."""

    key: str
    table: Lookup


@dataclass(frozen=True)
class NamedAccount:
    """An entry of `[accounts]`."""

    key: str
    account: Account


Meaning = NamedFormula | BasisEntry | NamedTable | NamedAccount


def meanings(spec: Spec, contract: Contract, basis: str) -> dict[str, Meaning]:
    """What each name means on a basis. The spec's entries replace the product's of the same kind."""
    by_name: dict[str, Meaning] = {}

    def add(name: str, meaning: Meaning, replaces: bool) -> None:
        rival = by_name.get(name)
        if name in (*RUNNING, *FUNCTIONS, *KEYWORDS):
            raise ThieleError(f"{show(name)} has a meaning in every formula. Rename it.", key=meaning.key)
        if rival is not None and not (replaces and type(rival) is type(meaning)):
            raise ThieleError(f"{show(name)} is {rival.key} already. Rename one of them.", key=meaning.key)
        by_name[name] = meaning

    for prefix, terms in keyed_terms(spec, contract):
        for name, meaning in _defined(prefix, terms):
            add(name, meaning, name in by_name and by_name[name].key.startswith(PRODUCT_KEY) and not prefix)
    for name, entry in spec.bases.get(basis, {}).items():
        key, main = f"bases.{basis}.{name}", by_name.get(name)
        if isinstance(entry, Rate) and entry.form is None and isinstance(main, BasisEntry):
            add(name, BasisEntry(main.key, main.entry, ((key, entry),)), True)
        else:
            add(name, BasisEntry(key, entry), True)
    return by_name


def own_names(spec: Spec) -> set[str]:
    """The names that a spec defines itself, on any basis."""
    return {name for name, _ in _defined("", spec)}.union(spec.figures, *spec.bases.values())


def contract_names(contract: Contract) -> set[str]:
    """The names that a product's contract defines."""
    return {name for name, _ in _defined(PRODUCT_KEY, contract)}.union(contract.figures)


def _defined(prefix: str, terms: Terms) -> Iterator[tuple[str, Meaning]]:
    for name, entry in terms.basis.items():
        yield name, BasisEntry(f"{prefix}basis.{name}", entry)
    for name, table in terms.tables.items():
        yield name, NamedTable(f"{prefix}tables.{name}", table)
    for name, account in terms.accounts.items():
        yield name, NamedAccount(f"{prefix}accounts.{name}", account)
    for signature, body in terms.formulas.items():
        key = f"{prefix}formulas.{signature}"
        if not (match := _SIGNATURE.fullmatch(signature)):
            raise ThieleError('this cannot name a formula. Write salary, or "salary(s)" in quotes.', key=key)
        parameters = tuple(re.findall(r"\w+", match[2] or ""))
        if len(set(parameters)) < len(parameters):
            raise ThieleError("two parameters have one name. Rename one.", key=key)
        yield match[1], NamedFormula(key, parameters, body)


# Keys whose text is never a formula or the name of a field.
_NOT_FORMULAS = frozenset(
    {"name", "kind", "state", "states", "move", "on", "message", "law", "table", "curve", "file", "keys"}
    | {"value", "column", "sheet", "where", "product", "portfolio", "policy", "escalations"}
)
# The same holds for these, except that a law's parameter may have one of these names.
_NOT_FORMULAS_IF_DECLARED = ("approach", "premium_variance", "coverage_states", "risk_adjustment", "tags")


def mentions(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[str, str]]:
    """Yield each name that any text within `value` may be reading as a formula, with that text's key."""
    if isinstance(value, str):
        try:
            yield from ((name, join_key("", path)) for name in names_in(parse(value)))
        except ThieleError:
            return
    elif isinstance(value, Update):
        for place, (_, formula) in enumerate(assignments_of(value)):
            yield from mentions(formula, (*path, "set", place))
        yield from mentions({name: child for name, child in value if name != "set"}, path)
    elif isinstance(value, Paths | ScenarioSettings):
        return
    elif isinstance(value, BaseModel):
        for name, child in value:
            if name in _NOT_FORMULAS_IF_DECLARED and name in type(value).model_fields:
                continue
            if name not in _NOT_FORMULAS and child is not None:
                yield from mentions(child, (*path, name))
    elif isinstance(value, Mapping | tuple | list):
        for place, child in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from mentions(child, (*path, place if isinstance(place, int) else str(place)))


def fields_read(spec: Spec, contract: Contract, written: Mapping[str, Any]) -> set[str]:
    """Every name that could be a field which something reads, on any basis and for any policy."""
    names = {name for name, _ in mentions([spec, contract])} | {*Product.model_fields, *REGIME_FIELDS}
    names |= {name for terms in (spec, contract) for figure in terms.figures.values() for name in figure.set}
    lives = {move.life for terms in (spec, contract) for move in terms.transitions if move.life}
    while more := {n for field in names & written.keys() for n, _ in mentions(written[field])} - names:
        names |= more
    lives |= {name.removesuffix("_age") for name in names if name.endswith("_age")}
    # Of any other field that a rate reads there is one value for all the lives.
    personal = {"entry_age", "birth_date", "sex"}
    personal |= {name for name, key in mentions([spec, contract]) if key.endswith(".by")}
    return names | {f"{life}_{name}" for life in lives for name in personal}


def keyed_updates(spec: Spec, contract: Contract) -> list[tuple[str, Update]]:
    """The product's updates and then the spec's, each with its key."""
    return [
        (f"{prefix}update[{number}]", update)
        for prefix, terms in keyed_terms(spec, contract)
        for number, update in enumerate(terms.updates, 1)
    ]


def keyed_terms(spec: Spec, contract: Contract) -> tuple[tuple[str, Terms], ...]:
    """The product's terms and then the spec's, each with the prefix of its keys."""
    return (PRODUCT_KEY, contract), ("", spec)
