"""Figures to expressions, and to the models whose present values they are."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from ..errors import ThieleError, at_key, show, suggest
from ..language.figures import Figure
from ..language.formula import KEYWORDS
from ..model import operations as ops
from ..model.expression import ENTRY, NEVER, ONE, RESERVE, SCENARIO, TIME, Expr, T, field, reads
from ..model.reach import reached
from ..model.resolved import Dates, Model, Stage, StatePayment, claim_states
from .current_curve import is_current
from .fields import UNKNOWN, Fields
from .names import PRODUCT_KEY, keyed_terms
from .reserves import value_of
from .resolution import Resolution
from .scope import POLICY_ONLY, Context

FIGURE = "<figure>"  # starts the name by which an expression reads a figure


@dataclass(frozen=True, eq=False)
class PresentValue:
    """A figure that is the present value of the `payments` of a model, with the fields in `changes` set.

    `at` is its time in years since entry, and `state` the state on entering which it is read. None stands for
    the valuation date and for the policy's own state.
    """

    model: Model
    payments: tuple[int, ...]
    changes: Mapping[str, Expr]
    at: Expr | None
    state: int | None
    own: tuple[int, ...] | None  # the payments of the policy's own valuation that it is the sum of, if it is


@dataclass(frozen=True, eq=False)
class ResolvedFigure:
    """A figure's value, the condition `when` on which a policy has it, and how a book takes its `total`.

    If the value is a formula that reads a scenario's path, `as_payment` is a model that pays it for certain,
    undiscounted, at its `term`. The engine finds that model's mean far faster than the formula's.
    """

    key: str
    value: Expr | PresentValue
    when: Expr
    total: str
    target: Expr | None  # only where a field is being solved for
    as_payment: Model | None = None

    @property
    def needs(self) -> set[str]:
        """The other figures that it reads."""
        exprs = (e for e in (self.value, self.when, self.target) if isinstance(e, Expr))
        return {name.removeprefix(FIGURE) for e in exprs for name in e.reads if name.startswith(FIGURE)}


def resolve_figures(resolution: Resolution, model: Model) -> dict[str, ResolvedFigure]:
    """Resolve the product's and the spec's figures, by name. `model` is that of the basis being valued."""
    written = {
        name: (f"{prefix}figures.{name}", figure)
        for prefix, terms in keyed_terms(resolution.spec, resolution.contract)
        for name, figure in terms.figures.items()
    }
    resolver = _FigureResolver(resolution, model, written)
    figures = {name: resolver.figure(name, key, figure) for name, (key, figure) in written.items()}
    in_order(figures, figures)
    aims = [key for key, figure in written.values() if figure.target is not None]
    if len(aims) > 1:
        raise ThieleError(f"{aims[0]} has a target already. Remove one.", key=f"{aims[1]}.target")
    for figure in figures.values():
        _check_total(figure, figures)
    return figures


def in_order(figures: Mapping[str, ResolvedFigure], wanted: Iterable[str]) -> list[str]:
    """List the figures `wanted` and those that they read, each after what it reads. A circle is refused."""
    graph, waiting = dict[str, list[str]](), list(wanted)
    while waiting:
        if (name := waiting.pop(0)) not in graph:
            graph[name] = sorted(figures[name].needs)
            waiting += graph[name]
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        message = f"these are defined in a circle: {' -> '.join(circle)}. Give one a value."
        raise ThieleError(message, key=figures[circle[0]].key) from None


def _check_total(figure: ResolvedFigure, figures: Mapping[str, ResolvedFigure]) -> None:
    of_totals = figure.total in ("formula", "only")
    for name in sorted(figure.needs):
        if of_totals and figures[name].total == "none":
            message = f'it reads {name}, of which a book has no total. Give that one total = "sum".'
            raise ThieleError(message, key=figure.key)
        if figures[name].total == "only" and figure.total != "only":
            message = f'it reads {name}, which is only for a whole book. Give this total = "only" too.'
            raise ThieleError(message, key=figure.key)
    if of_totals and isinstance(figure.value, Expr):
        for name in sorted(figure.value.reads | figure.when.reads):
            if not name.startswith("<"):
                raise ThieleError(
                    f"{figure.key.split('.')[-1]} is worked out for the whole book, but {name} may differ "
                    f"from policy to policy. Give {name} one value, in [policy].",
                    key=figure.key,
                )


class _ChangedFields(Fields):
    """A policy's fields, of which those that a figure sets are numbers yet to be given."""

    def __init__(self, fields: Fields, names: frozenset[str], key: str) -> None:
        self.__dict__.update(fields.__dict__)  # what is asked of the row is noted in the same place
        self._names, self._key = names, key

    def given(self, name: str) -> bool:
        return name in self._names or super().given(name)

    def setting(self, name: str) -> object:
        return UNKNOWN if name in self._names else super().setting(name)

    def number(self, name: str) -> float:
        if name in self._names:
            message = "this field shapes the contract, so a figure cannot set it. Value the policy twice."
            raise ThieleError(message, key=f"{self._key}.{name}")
        return super().number(name)


class _FigureResolver:
    def __init__(
        self, resolution: Resolution, model: Model, written: Mapping[str, tuple[str, Figure]]
    ) -> None:
        self.resolution, self.model = resolution, model
        self.of_product = [figure for key, figure in written.values() if key.startswith(PRODUCT_KEY)]
        self.scope = resolution.scope(model.basis)
        self.bound = tuple((name, field(FIGURE + name)) for name in written)
        self.models: dict[tuple[object, ...], tuple[Model, dict[int, int]]] = {}
        self.resolutions = {frozenset[str](): resolution}

    def figure(self, name: str, key: str, figure: Figure) -> ResolvedFigure:
        scope = self.scope
        if not name.isidentifier() or name in (*KEYWORDS, "id") or name.startswith("pv_"):
            raise ThieleError("a figure cannot have this name. Use a word, not id or pv_ first.", key=key)
        if scope.knows(name):
            raise ThieleError(f"{show(name)} has another meaning in formulas. Rename the figure.", key=key)
        at = None if figure.at is None else scope.time(figure.at, f"{key}.at")
        context = Context(scope.valuation_time() if at is None else at, bound=self.bound, known_until=NEVER)
        solving = figure.target is not None and self.resolution.fields.solving() is not None
        value: Expr | PresentValue
        if figure.formula is not None:
            value = self._fixed(figure.formula, key, context)
        elif not figure.set and is_current(self.resolution.scope(self._basis(figure, key))):
            value = self._on_current_curve(figure, key, context)
        else:
            value = self._present_value(figure, key, at)
        resolved = ResolvedFigure(
            key,
            value,
            ONE if figure.when is None else ops.truth(self._fixed(figure.when, f"{key}.when", context)),
            figure.total or ("sum" if figure.formula is None else "none"),
            self._fixed(figure.target or 0, f"{key}.target", context) if solving else None,
        )
        on_paths = isinstance(resolved.value, Expr) and SCENARIO in resolved.value.reads
        if figure.formula is None or self.model.scenarios is None or not on_paths:
            return resolved
        amount = scope.quantity(figure.formula, key, replace(context, time=T))
        paid = StatePayment(key, 0, 0, amount, Stage.ADVANCE, Dates(context.time), context.time)
        model = Model(("any",), ("figure",), (1.0,), (), (paid,), (), context.time, last_due=context.time)
        return replace(resolved, as_payment=replace(model, scenarios=self.model.scenarios))

    def _fixed(self, written: float | str, key: str, context: Context) -> Expr:
        expr = self.scope.quantity(written, key, context)
        if expr.reads & {TIME, ENTRY, RESERVE}:
            raise ThieleError("a figure is in no one state, so it cannot read the stay. Use t.", key=key)
        return expr

    def _basis(self, figure: Figure, key: str) -> str:
        with at_key(f"{key}.basis"):
            return self.model.basis if figure.basis is None else self.resolution.basis_key(figure.basis)

    def _on_current_curve(self, figure: Figure, key: str, context: Context) -> Expr:
        """A present value on the curve of its own day, which is a `pv` that counts premiums as positive."""
        resolution, by_sign = self.resolution, dict[float, dict[str, None]]()
        state = (
            resolution.state
            if figure.state is None
            else resolution.state_number(figure.state, f"{key}.state")
        )
        _require_payments(figure, key, resolution)
        for place in _payments_of(figure, resolution):
            by_sign.setdefault(self.model.signs[place], {})[self.model.payments[place]] = None
        with at_key(key):
            return ops.total(
                [
                    sign * value_of(self.scope, self._basis(figure, key), names, state, context.time)
                    for sign, names in by_sign.items()
                ]
            )

    def _present_value(self, figure: Figure, key: str, at: Expr | None) -> PresentValue:
        resolution, basis = self.resolution, self._basis(figure, key)
        state = None if figure.state is None else resolution.state_number(figure.state, f"{key}.state")
        changes = {name: self._change(name, value, f"{key}.set.{name}") for name, value in figure.set.items()}
        resolution = self._changed(frozenset(changes), f"{key}.set")
        _require_payments(figure, key, resolution)
        payments = _payments_of(figure, resolution)
        # Figures that differ only in the values that they set share a model, and so one solve. So do a
        # product's figures that set the same fields, as the liabilities of tranches do.
        sums = {payments}
        for other in self.of_product if changes and key.startswith(PRODUCT_KEY) else ():
            if (set(other.set), other.basis, other.state) == (set(changes), figure.basis, figure.state):
                sums.add(_payments_of(other, resolution))
        if (alike := (basis, frozenset(changes), frozenset(sums), state)) not in self.models:
            whole = resolution.model(basis) if changes or basis != self.model.basis else self.model
            self.models[alike] = _only(whole, sums, state)
        model, column_of = self.models[alike]
        if at is not None and model.scenarios and SCENARIO in reads(model.expressions()):
            raise ThieleError(
                "a present value at a later time would need scenarios within each scenario. Remove this key, "
                'or give the figure a basis that has no paths, or one with interest = "current".',
                key=f"{key}.at",
            )
        columns = tuple(dict.fromkeys(column_of[payment] for payment in payments))
        plain = basis == self.model.basis and not changes and at is None and state is None
        return PresentValue(model, columns, changes, at, state, payments if plain else None)

    def _change(self, name: str, value: float | str, key: str) -> Expr:
        fields = self.resolution.fields
        if not fields.has(name):
            raise ThieleError(f"no field {show(name)}. {suggest(name, fields.settings, 'Fields')}", key=key)
        declared = fields.declared.get(name)
        if name in (*POLICY_ONLY, "factor") or (declared and not declared.numeric):
            raise ThieleError("a figure can set only numbers that formulas read. Remove this one.", key=key)
        expr = self.scope.time(value, key)
        if declared:
            self.scope.bounds.append((declared, key, expr))
        return expr

    def _changed(self, names: frozenset[str], key: str) -> Resolution:
        if names not in self.resolutions:
            base = self.resolution
            self.resolutions[names] = Resolution(
                base.resources, base.product, _ChangedFields(base.fields, names, key)
            )
            if self.resolutions[names].states != base.states:
                raise ThieleError("this changes the states. Give these a value in [policy] too.", key=key)
        return self.resolutions[names]


def _require_payments(figure: Figure, key: str, resolution: Resolution) -> None:
    names = [payment.name for _, payment in resolution.payments]
    for name in figure.payments or ():
        if name not in names:
            known = suggest(name, names, "Payments")
            raise ThieleError(f"no payment {show(name)}. {known}", key=f"{key}.payments")


def _payments_of(figure: Figure, resolution: Resolution) -> tuple[int, ...]:
    return tuple(
        place
        for place, (_, payment) in enumerate(resolution.payments)
        if payment.name in (figure.payments or ()) or payment.kind in (figure.kind or ())
    )


def _only(model: Model, sums: set[tuple[int, ...]], state: int | None) -> tuple[Model, dict[int, int]]:
    """Cut a model down to what these sums of payments need from `state` on, and give each payment's column.

    Payments that are in the same sums, and are discounted alike, share a column. If one reads a reserve, the
    whole model is kept.
    """
    columns: dict[tuple[bool | Expr | None, ...], int] = {}
    interest = model.state_interest
    waited = interest.waited if interest else {}
    column_of = {
        payment: columns.setdefault((*(payment in each for each in sums), waited.get(payment)), len(columns))
        for payment in sorted(set[int]().union(*sums))
    }
    by_column = {column_of[payment]: factor for payment, factor in waited.items() if payment in column_of}
    reachable = set(range(len(model.states))) if state is None else reached(model.moves, state)
    dues = [due for due in model.state_payments if due.payment in column_of and due.state in reachable]
    claims = [c for c in model.claims if c.payment in column_of and reachable.intersection(claim_states(c))]
    reduced = replace(
        model,
        payments=("figure",) * max(len(columns), 1),
        signs=(1.0,) * max(len(columns), 1),
        moves=tuple(move for move in model.moves if reachable.intersection(move.sources.tolist())),
        state_payments=tuple(replace(due, payment=column_of[due.payment]) for due in dues),
        claims=tuple(replace(claim, payment=column_of[claim.payment]) for claim in claims),
        bases={},
        state_interest=interest._replace(waited=by_column) if interest else None,
    )
    return (
        (model, {payment: payment for payment in column_of})
        if reduced.reads_reserve
        else (reduced, column_of)
    )
