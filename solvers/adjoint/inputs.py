"""Which inputs of a model have a derivative, as far as that can be told before it is solved."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Evaluator, Policies
from ...specs.model.expression import ENTERED, JUMPING, ZERO, Expr, apply, const, inner_expressions, walk
from ...specs.model.inputs import input_number, is_input
from ...specs.model.operations import is_guard
from ...specs.model.operators import InputTable, Table
from ...specs.model.resolved import Dates, Model
from ..lowering.shapes import is_level, is_line
from .caps import with_exact_certainty, worked_out_values
from .results import Gradient
from .rewriting import rewritten

Holder = TypeVar("Holder", Model, Expr)
Leaf = Expr | InputTable  # an input number, a field, or an input table

_INSIDE = 1e-13
"""How far a rate is moved into its range: more than rounding, and too little to show in a derivative."""
_COMPARISONS = frozenset({"less", "equal", "index"})


class Dependence:
    """Tells which expressions depend on the inputs, or on the policy `fields` that are differentiated."""

    def __init__(self, fields: Iterable[str] = ()) -> None:
        self.fields = frozenset(fields)
        self._known: dict[Expr, bool] = {}

    def __call__(self, expr: Expr) -> bool:
        """Whether a change in some input can change the expression, if only by a jump."""
        if expr in self._known:
            return self._known[expr]
        for part in walk([expr], lambda part: () if part in self._known else parts_read(part)):
            if part not in self._known:
                own = is_input(part) or part.op in ("reserve", "carried", "account", "continuous_account")
                own |= part.op == "field" and part.data in self.fields
                self._known[part] = own or any(self._known[each] for each in parts_read(part))
        return self._known[expr]


def parts_read(expr: Expr) -> Sequence[Expr]:
    """Return the expressions on which a value depends, which leaves out the condition of a "require"."""
    if expr.op == "require":
        return expr.args[:1]
    inner = inner_expressions(expr.data) if expr.operator.by_solver and expr.op != "reserve" else ()
    return (*expr.args, *inner)


@dataclass(frozen=True)
class Prepared(Generic[Holder]):
    """A model or an expression in the form that is differentiated, and the `fields` that have a derivative.

    The inputs that have none are constants in `form`, and are listed in `fixed`. A rate's inputs lie just
    inside their range, since the solvers take short cuts where nobody makes a move or nobody is left. Those
    that a threshold reads must stay as they are, and are listed in `unmoved`.
    """

    form: Holder
    fields: frozenset[str]
    fixed: frozenset[Leaf]
    moved: frozenset[Leaf] = frozenset()
    unmoved: frozenset[Leaf] = frozenset()
    certain: tuple[Expr, ...] = ()  # the look-ups of tables in which a cell of 1 means that all move
    caps: tuple[Expr, ...] = ()  # the probabilities of `form` that are worked out, and may come to 1

    def policies(self, policies: Policies) -> Policies:
        """Return the policies with the differentiated fields of rates just inside their range."""
        for leaf in self.moved:
            if isinstance(leaf, Expr) and leaf.op == "field":
                policies = policies.with_field(leaf.data, _inside(policies.fields[leaf.data]))
        return policies

    def on_edge(self, policies: Policies) -> Gradient:
        """Return NaN for each input of a rate that is exactly 0 or 1, and could not be moved from there."""
        return without_derivative(self.unmoved, policies, lambda values: (values == 0) | (values == 1))


def without_derivative(
    leaves: Iterable[Leaf], policies: Policies, chosen: Callable[[Floats], object] = np.ones_like
) -> Gradient:
    """Return a gradient that is NaN for each of the leaves' values that is `chosen`, and 0 otherwise."""
    gradient = Gradient()
    for leaf in leaves:
        values = leaf.values if isinstance(leaf, InputTable) else Evaluator(policies)(leaf)
        if not np.isnan(missing := np.where(np.asarray(chosen(values)), np.nan, 0.0)).any():
            continue
        if isinstance(leaf, InputTable):
            gradient.cells[leaf.name] = missing
        elif leaf.op == "field":
            gradient.fields[leaf.data] = missing
        else:
            gradient.numbers[leaf.data.name] = np.nan
    return gradient


def leaves_read(
    exprs: Iterable[Expr], fields: frozenset[str], into: Callable[[Expr], Iterable[Expr]] = parts_read
) -> set[Leaf]:
    """Return the inputs, and those of `fields`, that are met on the way down from the expressions."""
    leaves: set[Leaf] = set()
    for part in walk(exprs, into):
        if is_input(part) or (part.op == "field" and part.data in fields):
            leaves.add(part.data if part.op == "take" else part)
    return leaves


def prepare(holder: Holder, fields: Iterable[str]) -> Prepared[Holder]:
    """Sort the inputs of a model or an expression, and give the form in which it is differentiated."""
    survey = Survey(holder, frozenset(fields))
    fixed = survey.leaves(survey.dates()) | survey.on_thresholds()
    of_rates = leaves_read(survey.shares(), survey.fields, _plain_operands) - fixed
    unmoved = of_rates & survey.leaves(arg for part in survey.thresholds for arg in part.args)
    moved, certain = of_rates - unmoved, [part for part in survey.probabilities() if part.data not in fixed]
    tables: dict[InputTable, Table] = {}
    for table in (leaf for leaf in fixed | moved if isinstance(leaf, InputTable)):
        inside = np.where(
            (table.values == 1) & any(part.data is table for part in certain), 1, _inside(table.values)
        )
        tables[table] = Table(table.values) if table in fixed else replace(table, values=inside)

    free = survey.fields - {leaf.data for leaf in fixed if isinstance(leaf, Expr) and leaf.op == "field"}
    varies = Dependence(free)

    def change(expr: Expr) -> Expr:
        if expr.op == "take" and expr.data in tables:
            return apply("take", *expr.args, data=tables[expr.data])
        if expr.op == "input" and expr in fixed:
            return const(expr.data.value)
        if expr.op == "input" and expr in moved:
            return input_number(expr.data.name, float(_inside(expr.data.value)))
        return with_exact_certainty(expr, varies)

    form = rewritten(holder, change)
    caps = Survey(form, free).caps() if any(map(is_guard, survey.parts)) else ()
    return Prepared(form, free, frozenset(fixed), frozenset(moved), frozenset(unmoved), tuple(certain), caps)


def may_vanish(rate: Expr) -> bool:
    """Whether a rate of a prepared model would be 0 for some time, had its inputs not been moved from 0."""

    def as_given(expr: Expr) -> Expr:
        empty = expr.op == "take" and is_input(expr) and (expr.data.values == _INSIDE).any()
        if expr.op == "input":
            return const(round(expr.data.value, 12))
        return ZERO if empty else expr

    unguarded = rewritten(rate, lambda expr: expr.args[0] if expr.op == "require" else as_given(expr))
    return unguarded is ZERO


def _inside(values: Floats) -> Floats:
    shares = (values > 0) & (values <= 1)
    return np.where(values == 0, _INSIDE, np.where(shares, values * (1 - _INSIDE), values))


def _plain_operands(expr: Expr) -> Sequence[Expr]:
    """The operands through which an input can make a rate exactly 0, or a share exactly 1."""
    opaque = expr.op in JUMPING or (expr.operator.by_solver and expr.op != "exits")
    return () if opaque else parts_read(expr)


def _chosen_operands(expr: Expr) -> Sequence[Expr]:
    """The operands that the expression may simply be equal to, with the probability that a guard tests."""
    if expr.op == "if":
        return (*expr.args[1:], *(expr.args[0].args if is_guard(expr) else ()))
    return parts_read(expr) if expr.op in ("require", "min") else ()


class Survey:
    """The parts of a model or an expression that bear on whether its inputs have derivatives."""

    def __init__(self, holder: Model | Expr, fields: frozenset[str]) -> None:
        self.fields = fields
        self.models = holder.family if isinstance(holder, Model) else []
        roots = [holder] if isinstance(holder, Expr) else [e for m in self.models for e in m.expressions()]
        self.parts = list(walk(roots, parts_read))
        self.models += [model for part in self.parts if part.op == "pv" for model in part.data.model.family]
        self._bases: dict[str, list[Expr]] = {}
        for model in self.models:
            self._bases.setdefault(model.basis, []).extend(model.expressions())
        self._accounts = {
            name: part
            for part in self.parts
            if part.op in ("account", "continuous_account")
            for name in part.data.local_names()
        }
        guards = {part.args[0] for part in self.parts if part.op == "if" and is_guard(part)}
        self.thresholds = [part for part in self.parts if part.op in _COMPARISONS and part not in guards]

    def leaves(self, exprs: Iterable[Expr]) -> set[Leaf]:
        """All the inputs on which the expressions depend, through reserves and balances too."""

        def into(expr: Expr) -> Sequence[Expr]:
            if expr.op == "field" and expr.data in self._accounts:
                return [self._accounts[expr.data]]
            return self._bases.get(expr.data[0], ()) if expr.op == "reserve" else parts_read(expr)

        return leaves_read(exprs, self.fields, into)

    def shares(self) -> list[Expr]:
        """The rates and factors, which decide how much mass reaches each state."""
        return [expr for model in self.models for move in model.moves for expr in (move.rate, move.factor)]

    def dates(self) -> Iterator[Expr]:
        """Yield the expressions that are times, that are rounded, or that are compared with the time."""
        schedules: list[Dates | None] = []
        for model in self.models:
            yield from (model.term, model.last_due, model.last_named, model.entered)
            yield from [move.until for move in model.moves] + [due.until for due in model.state_payments]
            yield from (time for claim in model.claims for time in (claim.until, claim.paid))
            schedules += [move.dates for move in model.moves] + [due.dates for due in model.state_payments]
        for part in self.parts:
            if part.op in ("floor", "call") or part.operator.by_solver:
                yield from part.args
            if part.op == "account":
                schedules += [step.dates for step in part.data.system.steps]
                yield from (time for step in part.data.system.steps for time in (step.first, step.count))
            if part.op == "continuous_account":
                yield part.data.first
        yield from (time for dates in schedules if dates for time in (dates.start, dates.end))
        for part in self.thresholds:
            smooth = walk(part.args, lambda expr: () if expr.op in JUMPING else expr.operands)
            if (all(map(is_line, part.args)) and not all(map(is_level, part.args))) or ENTERED in smooth:
                yield from part.args

    def on_thresholds(self) -> set[Leaf]:
        """The input numbers that stand exactly on a threshold or a kink, whatever the policy."""
        read, tied = Evaluator(Policies(1, {})), list[Expr]()
        for part in self.parts:
            if is_guard(part) and part.op == "min":
                chosen = walk([part], _chosen_operands)
                tied += [each for each in chosen if each.op == "input" and each.data.value == 1]
            elif (part.op in ("min", "max", "less", "equal")) and _of_numbers(part):
                tested = part.operator.bends or part in self.thresholds
                tied += part.args if tested and read(part.args[0]) == read(part.args[1]) else ()
        return self.leaves(tied)

    def caps(self) -> tuple[Expr, ...]:
        """The capped probabilities of a prepared form that are worked out from its inputs."""
        caps = (part for part in self.parts if part.op == "min" and is_guard(part))
        return tuple(cap for cap in caps if worked_out_values(cap))

    def probabilities(self) -> list[Expr]:
        """The look-ups of input tables whose cells are probabilities as they stand, and may be 1."""
        shares = [move.rate for model in self.models for move in model.moves if move.dates]
        shares += [part for part in self.parts if part.op == "min" and is_guard(part)]
        chosen = (part for part in walk(shares, _chosen_operands) if part.op == "take" and is_input(part))
        return [part for part in chosen if (part.data.values == 1).any()]


def _of_numbers(expr: Expr) -> bool:
    """Whether the expression is plain arithmetic on constants and input numbers."""
    return not expr.reads and not any(part.op == "take" or part.operator.by_solver for part in walk([expr]))
