"""A book's values over scenarios, kept so that a second reading of its policies need not find them again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from hashlib import sha256

import numpy as np

from ...specs.model.resolved import Model
from ..common.scenario_results import ScenarioBook, ScenarioResults
from ..compiled.fingerprint import fingerprint

_Valuation = Callable[[], ScenarioResults]
_in_use: ContextVar["Callable[[Model, ScenarioBook, _Valuation], ScenarioResults] | None"] = ContextVar(
    "thiele_known_scenario_values", default=None
)


class KnownScenarioValues:
    """The results that `values_by_scenario` has given for policies without errors.

    They serve again only where every number of the model, of its paths and of the policies is the same.
    """

    def __init__(self) -> None:
        self._known: dict[bytes, list[tuple[Model, ScenarioResults]]] = {}

    @contextmanager
    def in_use(self, keeping: bool) -> Iterator[None]:
        """A block that adds to these results if it is `keeping` its own, and otherwise draws on them."""
        token = _in_use.set(self._keep if keeping else self._recall)
        try:
            yield
        finally:
            _in_use.reset(token)

    def _keep(self, model: Model, book: ScenarioBook, value: _Valuation) -> ScenarioResults:
        if not (results := value()).means.errors:
            self._known.setdefault(_digest(book), []).append((model, deepcopy(results)))
        return results

    def _recall(self, model: Model, book: ScenarioBook, value: _Valuation) -> ScenarioResults:
        known = self._known.get(_digest(book), [])
        if known and (wanted := fingerprint(model)) is not None:
            for earlier, results in known:
                if fingerprint(earlier) == wanted:
                    return deepcopy(results)
        return value()


def known_or_valued(model: Model, book: ScenarioBook, value: _Valuation) -> ScenarioResults:
    """Give the results of calling `value`, or the same from the `KnownScenarioValues` that are in use."""
    return value() if (source := _in_use.get()) is None else source(model, book, value)


def _digest(book: ScenarioBook) -> bytes:
    fields, queries = dict(sorted(book.policies.fields.items())), book.queries
    digest = sha256(repr(list(fields)).encode())
    for values in (*fields.values(), book.weights, queries.t, queries.state, queries.entered, queries.stage):
        digest.update(np.ascontiguousarray(values).data)
    return digest.digest()
