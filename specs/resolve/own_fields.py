"""The fields that a spec adds to those of its product, such as `smoker` or `loading`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from ..errors import ThieleError, show, suggest
from ..language.declarations import FREQUENCIES, declarations
from ..language.product import RESERVED_FIELDS, Product
from .names import FUNCTIONS, ON_VALUATION_DATE, REGIME_FIELDS, RUNNING, mentions

_TAKEN = frozenset((*RUNNING, *FUNCTIONS, ON_VALUATION_DATE, *RESERVED_FIELDS, *FREQUENCIES, "continuous"))


class OwnFields:
    """The names that may be the user's own fields: those that the spec reads and gives no other meaning.

    `terms` is the spec, or its raw data, and `defined` has the names that it defines. `written` is
    `[policy]`, after any keywords. A product that allows extra fields takes every name, since its contract
    may read any.
    """

    def __init__(
        self, product: type[Product], terms: object, defined: set[str], written: Mapping[str, Any]
    ) -> None:
        self._product, self._terms, self._defined, self._written = product, terms, defined, written
        self._declared = declarations(product)

    def __contains__(self, name: str) -> bool:
        if self._product.model_config.get("extra") == "allow":
            return True
        if name in _TAKEN or name in self._defined or self._is_running_age(name):
            return False
        read, personal = self._mentioned
        return name in read or name in REGIME_FIELDS or name.endswith(personal)

    def _is_running_age(self, name: str) -> bool:
        """Whether the name is like `spouse_age`, which is the age at `t` of one of the product's lives."""
        return name.endswith("_age") and f"{name.removesuffix('_age')}_entry_age" in self._declared

    @cached_property
    def _mentioned(self) -> tuple[set[str], tuple[str, ...]]:
        """The names that the spec may be reading, and the endings of those that a further life has too."""
        formulas = [value for name, value in self._written.items() if self._is_formula(name, value)]
        keyed = list(mentions([self._terms, formulas]))
        read = {name for name, _ in keyed}
        lives = {name for name, key in keyed if key.endswith(".life")}
        lives |= {name.removesuffix("_age") for name in read if name.endswith("_age")}
        read |= {f"{life}_{name}" for life in lives for name in ("entry_age", "sex")}
        return read, tuple({f"_{name}" for name, key in keyed if key.endswith(".by")})

    def _is_formula(self, name: str, value: object) -> bool:
        """Whether a field's value may read other fields. Where a field takes text, a bare word is text."""
        if (declared := self._declared.get(name)) is None:
            return True
        is_word = isinstance(value, str) and value.replace("-", "_").isidentifier()
        return not is_word or (declared.numeric and not declared.takes_text)

    def refusal(self, name: str, key: str) -> ThieleError:
        """The error for a name that is neither a field of the product nor one of these."""
        lacks = f"{show(self._product.name)} has no such field"
        if name in self._defined:
            way_out = "To vary it by policy, write it as a formula of a field with another name."
            return ThieleError(f"{lacks}, and the spec defines {name} elsewhere. {way_out}", key=key)
        known = suggest(name, self._declared, "Fields")
        return ThieleError(f"{lacks}, and nothing reads it as one of your own. {known}", key=key)
