"""An entry of a basis as a plain curve, and a spec with a given curve in its place."""

from typing import TypeGuard

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError, at_key, show, suggest
from ..language.base import is_number
from ..language.basis import Curve, Entry
from ..language.contract import Contract
from ..language.product import Product
from ..language.scenarios import Generated, Paths
from ..language.spec import Spec
from ..model.evaluation import Evaluator, Policies
from ..model.expression import Expr
from ..model.extrapolation import YEARS
from ..model.term_structure import BasisCurve, TermStructure
from .calendar import Calendar
from .fields import Fields, field_settings
from .formulas import resolve_syntax
from .indices import log_index, quoted_points
from .names import BasisEntry, own_names
from .own_fields import OwnFields
from .path_entries import trend_of
from .reserves import basis_named
from .resources import Resources
from .scope import Scope

_OTHER_DURATION = 7.3  # a rate that is the same for this policy as for a new one does not count from entry
_SAME_FORCE = 1e-11


def basis_curve(resources: Resources, name: str = "interest", basis: str | None = None) -> BasisCurve:
    """Give an entry of the main basis, or of a named one, as a curve from the valuation date.

    A flat rate and a curve are exact. A formula is read at the end of each month, and is refused if it can
    differ from policy to policy. A generator of scenarios gives the curve that it starts from.
    """
    scope = _scope(resources, "", 0)
    scope = _scope(resources, basis_named(scope, basis), 0) if basis else scope
    named = scope.meanings.get(name)
    if not isinstance(named, BasisEntry):
        entries = [entry for entry, meaning in scope.meanings.items() if isinstance(meaning, BasisEntry)]
        raise ThieleError(
            f"[basis] has no entry {show(name)}. {suggest(name, entries, 'Entries')}", key="basis"
        )
    if isinstance(named.entry, Paths | Generated):
        trend = trend_of(scope, name, named) if _starts_from_curve(named.entry) else None
        if trend is None or isinstance(trend[1].entry, Paths | Generated):
            raise _no_one_curve(name, named.key)
        name, named = trend
    with at_key(named.key):
        if isinstance(named.entry, Curve):
            return BasisCurve.of(named.entry, quoted_points(scope, named, named.entry))
        if is_number(rate := named.entry) and not named.options and rate > -1:  # type: ignore[operator]
            curve = TermStructure.flat(rate, named.key)  # type: ignore[arg-type]
        else:
            curve = _from_formula(scope, name, named)
    return BasisCurve(curve, curve)


def with_curve(spec: Spec, curve: TermStructure, name: str = "interest", basis: str | None = None) -> Spec:
    """Copy a spec with `curve` as an entry of its main basis, or of a named one, which may be new.

    A spec without `[bases.pricing]` solves its premiums on the main basis. To hold them, give a `basis`.
    A generator of scenarios stays, and starts from the new curve.
    """
    entry: Entry = curve.entry()
    written = {**spec.basis, **spec.bases.get(basis or "", {})}.get(name)
    if isinstance(written, Paths | Generated):
        if not _starts_from_curve(written):
            raise _no_one_curve(name, f"basis.{name}")
        kept = {key: x for key, x in (written.model_extra or {}).items() if key not in Curve.model_fields}
        entry = Generated.model_validate({"model": written.model, **kept, "curve": entry})
    if basis is None:
        return spec.model_copy(update={"basis": {**spec.basis, name: entry}})
    entries = {**spec.bases.get(basis, {}), name: entry}
    return spec.model_copy(update={"bases": {**spec.bases, basis: entries}})


def _starts_from_curve(entry: Paths | Generated) -> TypeGuard[Generated]:
    """Whether an entry's paths are drawn so as to reproduce a curve, as those of Hull-White are."""
    return isinstance(entry, Generated) and "curve" in (entry.model_extra or {})


def _no_one_curve(name: str, key: str) -> ThieleError:
    message = f"{name} differs from scenario to scenario, and starts from no curve."
    return ThieleError(
        f"{message} Use a basis on which it is a rate, a curve, or a model with `curve`.", key=key
    )


def _scope(resources: Resources, basis: str, duration: float) -> Scope:
    """The scope of a policy that has no fields but its duration and the spec's valuation date."""
    spec = resources.spec
    dated = {"duration": duration, "valuation_date": spec.policy.get("valuation_date")}
    written = Calendar(dated, (), None, lambda _: None, ()).written
    own = OwnFields(Product, spec, own_names(spec), written)
    fields = Fields(Product, field_settings(Product, written, None, own), own, None, 0, False)
    return Scope(resources, fields, Contract(), resolve_syntax, basis)


class _IntegratingEvaluator(Evaluator):
    """Evaluates at times that rise from the lower bound of every integral, by Gauss's rule between them."""

    def solved(self, expr: Expr) -> Floats:
        """Return an integral from the first time to each of them."""
        if expr.op != "integral" or self.t is None:
            return super().solved(expr)
        nodes, weights = np.polynomial.legendre.leggauss(32)  # many, since the rate may jump within a month
        widths = np.diff(self.t)
        inside = self.t[:-1] + widths * (nodes[:, None] + 1) / 2
        rates = Evaluator(self.policies, np.zeros(len(widths), int), inside).full(expr.data[0])
        return np.append(0, np.cumsum(weights @ rates * widths / 2))


def _from_formula(scope: Scope, name: str, named: BasisEntry) -> TermStructure:
    years = np.arange(YEARS * 12 + 1) / 12
    way_out = 'Write a number, a formula of `elapsed`, or { curve = "file" }.'

    def logs_at(duration: float) -> Floats:
        try:
            index = log_index(_scope(scope.resources, scope.basis, duration), name, named)
        except ThieleError as error:
            message = f"{name} is needed as one curve for all policies. {way_out} ({error.message})"
            raise ThieleError(message) from None
        return _IntegratingEvaluator(Policies(1, {}), np.zeros(len(years), int), years + duration).full(index)

    logs = logs_at(0)
    if not np.allclose(logs, logs_at(_OTHER_DURATION), rtol=0, atol=1e-9, equal_nan=True):
        raise ThieleError(f"{name} counts from each policy's entry, so it is not one curve. {way_out}")
    known = len(logs) if np.isfinite(logs).all() else int(np.isfinite(logs).argmin())
    if known < 2:
        raise ThieleError(f"{name} gives no rate above -100% on the valuation date. {way_out}")
    forces = np.diff(logs[:known]) * 12
    bends = np.concatenate([[True], np.abs(np.diff(forces)) > _SAME_FORCE, [True]])
    return TermStructure(named.key, years[:known][bends], logs[:known][bends], repeats=known == len(logs))
