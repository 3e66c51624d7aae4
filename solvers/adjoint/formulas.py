"""Reverse differentiation of expressions: from the weights of formulas at points to those of the inputs.

Where a formula stands on a threshold or a kink, one side's derivative is taken and the tie is noted. The
whole pass is then made again as a probe, in which each tie also adds the derivative of the gap between its
two sides. An input that moves such a gap comes out differently the second time, and so has no derivative.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import JUMPING, SAME_DATE, ZERO, Expr, TimeDependence, walk
from ...specs.model.operators import InputTable
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.results import PresentValueSolver
from .results import Gradient

Weights = dict[Expr, Floats]
"""The weights of expressions, each with the shape of an evaluator's points."""
OperatorReverser = Callable[["Reversal", Expr, Queries, list[Floats], Floats], None]
"""Takes back the weights of an operator that needs a solve: from its points, arguments and weights there."""

_TIE, _LEAST_GAP = 1e-11, 1e-12  # a gap between two sides that is only rounding: relative, and absolute
_COMPARISONS = ("less", "equal")
_CROSSING = 1e-6  # the share of a step by which its end may miss the time at which a threshold is crossed

# The derivatives by each operand, from the result and the operands.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda *_: 1.0, lambda *_: 1.0),
    "sub": (lambda *_: 1.0, lambda *_: -1.0),
    "mul": (lambda result, x, y: y, lambda result, x, y: x),
    **dict.fromkeys(("div", "ratio"), (lambda result, x, y: 1 / y, lambda result, x, y: -result / y)),
    "pow": (
        lambda result, x, y: np.where(y == 0, 0, y * x ** (y - 1)),
        lambda result, x, y: np.where(result == 0, 0, result * np.log(x)),
    ),
    "exp": (lambda result, x: result,),
    "expm1": (lambda result, x: np.exp(x),),
    "log": (lambda result, x: 1 / x,),
    "log1p": (lambda result, x: 1 / (1 + x),),
    "sqrt": (lambda result, x: 0.5 / result,),
    "require": (lambda *_: 1.0,),
    # A condition's weight only tells the comparisons within it that their outcome matters here.
    "if": (lambda *_: 1.0, lambda result, holds, *_: holds == 1, lambda result, holds, *_: holds == 0),
}


@dataclass
class Differentiation:
    """What one pass shares. `solve` gives present values, and `reversers` serve the operators that need one.

    `varies` tells whether an expression depends on an input, or on one of the policy `fields` that are
    differentiated. `tied` says whether the pass has met a tie, and `probing` whether it is the second pass,
    which tests them.
    """

    varies: Callable[[Expr], bool]
    fields: frozenset[str]
    solve: PresentValueSolver
    reversers: Mapping[str, OperatorReverser]
    on_edge: bool = False  # whether an input of a rate is exactly 0 or 1, where kernels take short cuts
    parts: int = 1  # how many totals of this size the caller differentiates, which one kernel can serve
    probing: bool = False
    tied: bool = False
    _probes: dict[object, float] = field(default_factory=dict)

    def probe(self, tie: object) -> float:
        """Note a tie, and return the weight of its gap: 0 unless probing, and then its own, so none
        cancel.
        """
        self.tied = True
        return self._probes.setdefault(tie, 1 + len(self._probes) * 0.6180339887 % 1) if self.probing else 0

    def checked(self, differentiate: Callable[[], Gradient]) -> Gradient:
        """Return what a pass gives, with NaN for the inputs that move one of its ties."""
        before = self.probing, self.tied
        self.probing = self.tied = False
        gradient = differentiate()
        if self.tied:
            self.probing = True
            gradient = gradient.unless_changed_in(differentiate())
        self.probing, self.tied = before
        return gradient


class ReserveWeights(NamedTuple):
    """The weights of a "reserve" expression at the points of an evaluator."""

    expr: Expr
    evaluator: MeshEvaluator
    weights: Floats


class Reversal:
    """Adds the derivatives of weighted formulas of some `policies` to a `gradient`.

    The gradient is among `size` policies, and `owners` has the place there of each of these. The weights that
    reach a reserve are left in `reserves`, and those that reach a "carried" leaf in `carried`.
    """

    def __init__(self, task: Differentiation, policies: Policies, parent: "Reversal | None" = None) -> None:
        self.task, self.policies = task, policies
        self.gradient: Gradient = parent.gradient if parent else Gradient()
        self.size: int = parent.size if parent else policies.size
        self.owners: Indices = np.arange(policies.size)
        self.reserves: list[ReserveWeights] = []
        self.carried: dict[tuple[Expr, MeshEvaluator], Floats] = {}

    def of_rows(self, rows: Indices) -> "Reversal":
        """Return a reversal for the policies at `rows`, which adds to the same gradient."""
        reversal = Reversal(self.task, self.policies.select(rows), self)
        reversal.owners = self.owners[rows]
        return reversal

    def add(self, gradient: Gradient) -> None:
        """Add derivatives that were found in another way for the same policies."""
        total = self.gradient + gradient.for_owners(self.owners, self.size)
        vars(self.gradient).update(vars(total))

    def back(
        self, read: MeshEvaluator, seeds: Iterable[tuple[Expr, Floats]], ends: MeshEvaluator | None = None
    ) -> None:
        """Take the weights of formulas at an evaluator's points back to the inputs.

        If the points lie within steps, `ends` is an evaluator at both ends of each step. A point at which a
        formula is missing is left out, since nobody who counts can be there.
        """
        weights: Weights = {}
        with np.errstate(all="ignore"):
            for expr, weight in seeds:
                if self.task.varies(expr):
                    known = np.where(np.isfinite(read.full(expr)), weight, 0.0)
                    weights[expr] = weights.get(expr, 0.0) + known
            self._back(read, weights, ends)

    def _back(self, read: MeshEvaluator, weights: Weights, ends: MeshEvaluator | None) -> None:
        """An evaluator leaves to another whatever varies less with time than its points do."""
        finest = TimeDependence(2 if read.step else 0 if read.rows is None else 1)

        def into(expr: Expr) -> Iterable[Expr]:
            return filter(self.task.varies, expr.operands) if expr.time_dependence >= finest else ()

        coarser: Weights = {}
        for expr in reversed(list(walk(list(weights), into))):
            if (weight := weights.pop(expr, None)) is None or not weight.any():
                continue
            if expr.time_dependence < finest:
                coarser[expr] = weight.sum(axis=0) if weight.ndim > 1 else weight
                continue
            for operand, share in self._operand_weights(read, expr, weight, ends):
                weights[operand] = weights[operand] + share if operand in weights else share
        if coarser and read.step is not None:
            self._back(read.step, coarser, ends)
        elif coarser and read.rows is not None:
            rows, size = read.rows, self.policies.size
            by_policy = {expr: np.bincount(rows, each, size).astype(float) for expr, each in coarser.items()}
            self._back(MeshEvaluator(self.policies), by_policy, None)

    def _operand_weights(
        self, read: MeshEvaluator, expr: Expr, weight: Floats, ends: MeshEvaluator | None
    ) -> Iterator[tuple[Expr, Floats]]:
        varies = self.task.varies
        if expr.op in _PARTIALS:
            values = [read(each) for each in (expr, *expr.operands)]
            for operand, partial in zip(expr.args, _PARTIALS[expr.op], strict=False):
                if varies(operand):
                    yield operand, times_or_zero(weight, partial(*values))
        elif expr.operator.bends:
            yield from self._bend(read, expr, weight)
        elif expr.op in JUMPING:
            yield from self._jump(read, expr, weight, ends)
        elif expr.op == "take":
            self._add_to_cells(read, expr, weight)
            yield from ((index, weight) for index in expr.args if varies(index))
        else:
            self._leaf(read, expr, weight)

    def _bend(self, read: MeshEvaluator, expr: Expr, weight: Floats) -> Iterator[tuple[Expr, Floats]]:
        # A step may begin exactly on a bend, so its side is read from within.
        first, second = expr.args if len(expr.args) == 2 else (expr.args[0], -expr.args[0])
        x, y = ((read.step or read)(side) for side in (first, second))
        share = np.asarray(x <= y if expr.op == "min" else x >= y, dtype=float)
        if np.any((tied := _is_tied(*map(read.step or read, tie_sides(expr)))) & (weight != 0)):
            share = share + tied * self.task.probe(expr)
        sides = [(first, 2 * share - 1)] if expr.op == "abs" else [(first, share), (second, 1 - share)]
        yield from ((side, weight * part) for side, part in sides if self.task.varies(side))

    def _jump(
        self, read: MeshEvaluator, expr: Expr, weight: Floats, ends: MeshEvaluator | None
    ) -> Iterator[tuple[Expr, Floats]]:
        crossed = ends is not None and any(arg.time_dependence == TimeDependence.SMOOTH for arg in expr.args)
        at = ends if ends is not None and crossed else read
        if expr.op in _COMPARISONS:
            x, y = map(at.full, tie_sides(expr))
        else:
            x, y = at.full(expr.args[0]), _threshold(at, expr)
        slack = 2 * (SAME_DATE if expr.op == "index" else expr.data)
        tied = _is_tied(x, y, slack + (_CROSSING * np.abs(x[1] - y[1] - x[0] + y[0]) if crossed else 0))
        if not np.any(tied & (weight != 0)):
            return
        gap = tied * weight * self.task.probe(expr)
        sides = [(side, gap * sign) for side, sign in zip(expr.args, (1, -1), strict=False)]
        if crossed:
            self.back(at, sides)
        else:
            yield from ((side, share) for side, share in sides if self.task.varies(side))

    def _add_to_cells(self, read: MeshEvaluator, expr: Expr, weight: Floats) -> None:
        if isinstance(table := expr.data, InputTable):
            if (cells := self.gradient.cells.get(table.name)) is None:
                cells = self.gradient.cells[table.name] = np.zeros(table.values.shape)
            used = (weight != 0) & ~np.isnan(read.full(expr))
            places = [read.full(index)[used].astype(np.intp) for index in expr.args]
            np.add.at(cells.reshape(-1), np.ravel_multi_index(places, cells.shape), weight[used])

    def _leaf(self, read: MeshEvaluator, expr: Expr, weight: Floats) -> None:
        numbers, fields = self.gradient.numbers, self.gradient.fields
        if expr.op == "input":
            numbers[expr.data.name] = numbers.get(expr.data.name, 0.0) + float(weight.sum())
        elif expr.op == "field":
            by_owner = np.bincount(self.owners, weight, self.size).astype(float)
            fields[expr.data] = fields.get(expr.data, 0.0) + by_owner
        elif expr.op == "carried":
            self.carried[expr, read] = weight
        elif expr.op == "reserve":
            self.reserves.append(ReserveWeights(expr, read, weight))
        elif expr.op in self.task.reversers:
            used = (weight != 0) & ~np.isnan(read.full(expr))
            rows = np.arange(self.policies.size) if read.rows is None else read.rows
            given = (rows, 0.0 if read.entered is None else read.entered, *map(read, expr.args))
            rows, entered, *arguments = (np.broadcast_to(each, weight.shape)[used] for each in given)
            if len(rows):
                points = Queries.of(rows, arguments[0], 0, entered)
                self.task.reversers[expr.op](self, expr, points, arguments, weight[used])
        else:
            raise ThieleError(f"a formula uses the operation {expr.op}, whose derivative is not known.")


def of_formulas(task: Differentiation, read: MeshEvaluator, seeds: Sequence[tuple[Expr, Floats]]) -> Gradient:
    """Differentiate the sum of some formulas, each times its weights at the evaluator's points."""

    def differentiate() -> Gradient:
        reversal = Reversal(task, read.policies)
        reversal.back(read, seeds)
        return reversal.gradient

    return task.checked(differentiate)


def times_or_zero(weight: Floats, partial: Any) -> Floats:
    """Return the product, but 0 where either is 0: a branch that is not taken may be missing or infinite."""
    with np.errstate(all="ignore"):
        product: Floats = weight * partial
    return np.where((weight == 0) | (partial == 0), 0.0, product) if np.isnan(product).any() else product


def tie_sides(expr: Expr) -> tuple[Expr, Expr]:
    """Return the two values that are equal where a bend or a comparison stands on its kink or threshold.

    The rounding of a difference goes by the size of its terms, so for `max(a - b, c)` they are a and c + b.
    """
    first, second = expr.args if len(expr.args) == 2 else (expr.args[0], ZERO)
    if not expr.operator.bends and expr.op not in _COMPARISONS:
        return first, second
    (first, off_first), (second, off_second) = _as_difference(first), _as_difference(second)
    return first + off_second, second + off_first


def _as_difference(expr: Expr) -> tuple[Expr, Expr]:
    """The first term of `a - b - c`, and the sum of those that are taken from it, which may be `ZERO`."""
    subtracted = ZERO
    while expr.op == "sub":
        expr, subtracted = expr.args[0], subtracted + expr.args[1]
    return expr, subtracted


def _is_tied(x: Any, y: Any, slack: Any = 0.0) -> Any:
    return np.isfinite(gap := np.abs(x - y)) & (gap <= _TIE * np.abs(y) + _LEAST_GAP + slack)


def _threshold(read: MeshEvaluator, expr: Expr) -> Floats:
    """The nearest level of its operand at which a floor or a look-up changes."""
    if expr.op != "index":
        return np.round(read.full(expr.args[0]))
    keys = expr.data.keys
    nearest: Floats = keys[np.searchsorted((keys[1:] + keys[:-1]) / 2, read.full(expr.args[0]))]
    return nearest
