"""The bases of a comparison: a base, and the named bases and shocks that are set beside it."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ...specs.errors import ThieleError, ThieleWarning, show
from ...specs.language.spec import Spec
from ...specs.resolve.parameters import VariedAssumptions
from ..policy.cohort import locate_errors
from ..policy.request import ValuationRequest
from .reserve_floors import FlooredRequest
from .shocks import SHOCKED, ShockedSpec, parse_shocks

BASE = "base"


@dataclass(frozen=True)
class ComparedBasis:
    """The basis `basis` of a spec, or its main one for None, under the `name` that results show."""

    name: str
    spec: Spec
    basis: str | None

    def basis_key(self, name: str | None) -> str:
        """Give the key in `[bases]` of a basis, or "" if the main one stands for it."""
        return name if name is not None and name in self.spec.bases else ""


@dataclass(frozen=True)
class BasisComparison:
    """A `base` and the `others`, which differ from it in the basis entries and moves in `varied`.

    `shifted` are those of `varied` to which a shock adds a number. With `reprice`, each basis solves a
    "solve" field on its own pricing basis; without, the base's solution is held.
    """

    base: ComparedBasis
    others: tuple[ComparedBasis, ...]
    varied: frozenset[str]
    shifted: frozenset[str]
    reprice: bool

    @property
    def names(self) -> list[str]:
        """The names of all the bases, the base first."""
        return [compared.name for compared in (self.base, *self.others)]

    def request(
        self, compared: ComparedBasis, keywords: Mapping[str, Any], floor: float | str | None
    ) -> FlooredRequest:
        """Prepare one of the bases for valuing, with a parameter for each assumption that varies."""
        bases = (compared.basis, "pricing") if self.reprice else (compared.basis,)
        varied = VariedAssumptions(tuple(map(compared.basis_key, bases)), self.varied, self.shifted)
        with locate_errors(compared.spec):
            return FlooredRequest(compared.spec, compared.basis, keywords, floor, varied)


def define_comparison(
    request: ValuationRequest,
    bases: Sequence[str],
    shocks: Sequence[str],
    reprice: bool,
    spared: Collection[str] = (),
) -> BasisComparison:
    """Set beside the request's basis each of the named `bases`, and then that basis after each of `shocks`.

    One item of `shocks` may hold several, as "interest - 1%, mortality * 1.1" does. A shock to one of
    the names in `spared` is left out.
    """
    spec, others = request.spec, []
    varied, shifted = set[str](), set[str]()
    for name in bases:
        priced = ShockedSpec(request.resources, {})
        if reprice:
            priced.add("pricing", name, [])
        others.append(ComparedBasis(name, priced.spec(), name))
        for basis in (name, request.basis or "", "pricing" if reprice else ""):
            varied.update(spec.bases.get(basis, ()))
    defaults = _product_entries(request) if shocks else {}
    for text in shocks:
        changes = [change for change in parse_shocks(text) if change.name not in spared]
        shocked = ShockedSpec(request.resources, defaults)
        shocked.add(SHOCKED, request.basis, changes)
        if reprice:
            shocked.add("pricing", "pricing", changes)
        others.append(ComparedBasis(text, shocked.spec(), SHOCKED))
        varied.update(change.entry for change in changes)
        shifted.update(change.entry for change in changes if not change.scales)
    base = ComparedBasis(BASE, spec, request.basis)
    return BasisComparison(base, tuple(others), frozenset(varied), frozenset(shifted), reprice)


def names_lacking(requests: Mapping[str, ValuationRequest], shocks: Sequence[str]) -> dict[str, set[str]]:
    """Give, by the label of each spec, the shocked entries and moves that it lacks and another spec has."""
    changes = [change for text in shocks for change in parse_shocks(text)]
    present = {}
    for label, request in requests.items():
        with locate_errors(request.spec):
            spec = ShockedSpec(request.resources, _product_entries(request) if changes else {})
        present[label] = {change.name for change in changes if spec.has(request.basis, change)}
    anywhere = set[str]().union(*present.values())
    return {label: anywhere - names for label, names in present.items()}


@contextmanager
def naming_basis(name: str) -> Iterator[None]:
    """Make the errors raised inside name the basis, and silence the warnings, which the base has given."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ThieleWarning)
            yield
    except ThieleError as error:
        error.message = f"in the scenario {show(name)}, {error.message}"
        raise


def _product_entries(request: ValuationRequest) -> dict[str, Any]:
    """Give the product's own basis entries, or none if the spec's policy is too incomplete to tell them."""
    try:
        fields = request.fields(request.calendar().written)
        return dict(request.resolution(fields).contract.basis)
    except ThieleError:
        return {}
