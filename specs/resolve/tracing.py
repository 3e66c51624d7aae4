"""Resolving a spec so that its written numbers can be followed into the model, for their derivatives.

A written number becomes an input number that is named by its key. Whatever is tabulated from written figures,
such as a curve's forward rates, becomes an input table with a pullback, which turns derivatives by its cells
into derivatives by those figures.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import count

import numpy as np

from ..arrays import Floats, Indices
from ..language.formula import Syntax
from ..model import operations as ops
from ..model.evaluation import Evaluator, Policies
from ..model.expression import ONE, SAME_DATE, ZERO, Expr, const, inner_expressions, substitute, walk
from ..model.inputs import input_number, input_table, is_input, take_input
from ..model.operators import InputTable
from .written_inputs import WrittenInput, number_name, plain_number, with_numbers

BY_AGE, BY_MATURITY = " by age", " by maturity"
"""These end the names of the inputs that no spec has, by which a result's exposure is found."""
LAST_YEAR = 130  # of age or maturity, that has such an input of its own

Derivatives = dict[str, Floats]
"""By the name of a written input, the derivative by each of its figures. NaN means that there is none."""

Pullback = Callable[[Floats], Derivatives]
"""A linear map, from the derivatives by a table's cells to those by the written figures behind them."""


class InputTracer:
    """Makes inputs of what is `written`, and records which of them turn out to have no derivative.

    With nothing written, as in an ordinary valuation, every method gives the plain expression. With
    `hold_zeros`, a number that is 0 stays a constant, and so has no derivative.
    """

    def __init__(self, written: Iterable[WrittenInput] = (), hold_zeros: bool = False) -> None:
        self.written = {each.name: each for each in written}
        self._hold_zeros = hold_zeros
        self._held: set[Expr] = set()
        self._tables: dict[object, InputTable] = {}
        self._pullbacks: dict[str, Pullback] = {}

    def number(self, key: str, written: object) -> Expr | None:
        """Give the input for the number that is written at `key`; None if that is no such number."""
        known = self.written.get(key)
        if known is None or not isinstance(known.source, float) or plain_number(written) != known.source:
            return None
        number = input_number(key, known.source)
        return self.held(number) if self._hold_zeros and not known.source else number

    def formula(self, key: str, tree: Syntax) -> Syntax:
        """Give the parsed formula that is written at `key`, with inputs in place of its numbers."""
        if number_name(key, 1) not in self.written:
            return tree
        counts = count(1)
        return with_numbers(tree, lambda value: self.number(number_name(key, next(counts)), value) or value)

    def shifted(self, key: str, written: str, formula: Expr) -> Expr:
        """Add an input of 0 to the formula that is `written` at `key`, if its shift is one of the inputs."""
        known = self.written.get(key)
        return formula + input_number(key, 0) if known is not None and known.source == written else formula

    def take(self, name: str, values: Floats, places: Indices, *indices: Expr | float) -> Expr:
        """Read a table whose cells are figures of the written input `name`.

        `places` has the shape of `values`. It holds each cell's place among those figures, or -1 for none.
        """
        if name not in self.written:
            return ops.take(values, *indices)
        return self.take_derived(name, places.tobytes(), values, partial(_gather, name, places), *indices)

    def take_derived(
        self, name: str, kind: object, values: Floats, pullback: Pullback, *indices: Expr | float
    ) -> Expr:
        """Read a table that is worked out from the written input `name`. `kind` tells its tables apart."""
        if name not in self.written:
            return ops.take(values, *indices)
        if (key := (name, kind, values.shape, values.tobytes())) not in self._tables:
            self._tables[key] = input_table(f"{name} #{len(self._tables)}", values)
            self._pullbacks[self._tables[key].name] = pullback
        return take_input(self._tables[key], *indices)

    def pick(self, name: str, entries: Sequence[Expr | None], index: Expr) -> Expr:
        """Do as `ops.pick` does, for entries that begin with those of the list `name`."""
        if name not in self.written or not isinstance(listed := self.written[name].source, tuple):
            return ops.pick(entries, index)
        places = np.full(len(entries), -1)
        for place, entry in enumerate(listed):
            places[place] = -1 if plain_number(entry) is None else place
        return ops.pick(entries, index, lambda values, at: self.take(name, values, places, at))

    def by_age(self, key: str, find_age: Callable[[], Expr | None]) -> Expr:
        """Give 1, as a factor of the rate at `key`. It is an input for each age if that is asked for."""
        if (name := key + BY_AGE) not in self.written or (age := find_age()) is None:
            return ONE
        whole_age = ops.least(ops.greatest(ops.floor(age), 0), LAST_YEAR)
        return self.take(name, np.ones(LAST_YEAR + 1), np.arange(LAST_YEAR + 1), whole_age)

    def by_maturity(self, basis: str, elapsed: Callable[[], Expr]) -> Expr:
        """Give 0, as a term of the logarithm of growth on a basis.

        If that is asked for, it is made of an input for each whole maturity, which adds to the spot force.
        """
        if (name := basis + BY_MATURITY) not in self.written:
            return ZERO
        years, places = ops.greatest(elapsed(), 0), np.arange(LAST_YEAR + 1)
        before = ops.least(ops.floor(years), LAST_YEAR - 1)
        low, high = (self.take(name, np.zeros(len(places)), places, at) * at for at in (before, before + 1))
        return low + (high - low) * (years - before)

    def reads_inputs(self, value: Expr) -> bool:
        """Whether an expression depends on any input."""
        return bool(self.written) and any(map(is_input, _parts(value)))

    def untraced(self, value: Expr) -> Expr:
        """Give an expression as an ordinary valuation has it, with numbers in place of its inputs."""
        for part in [part for part in walk([value]) if is_input(part)][::-1] if self.written else ():
            plain = const(part.data.value) if part.op == "input" else ops.take(part.data.values, *part.args)
            value = substitute(value, {part: plain})
        return value

    def held(self, value: Expr) -> Expr:
        """Do as `untraced` does, and record that the inputs of the expression have no derivative."""
        self._held.update(filter(is_input, _parts(value) if self.written else ()))
        return self.untraced(value)

    def compared(self, left: Expr, right: Expr) -> tuple[Expr, Expr]:
        """Give the sides of a comparison, as plain numbers if it is the same for all policies and times.

        The branch that is not taken is then left out, as in an ordinary valuation. A small change in an input
        does not alter the outcome, unless the sides are equal.
        """
        if not self.written or left.reads or right.reads:
            return left, right
        sides = self.untraced(left), self.untraced(right)
        if sides[0].constant is None or sides[1].constant is None:
            return left, right
        if abs(sides[0].constant - sides[1].constant) <= SAME_DATE:
            return self.held(left), self.held(right)
        return sides

    def by_written(self, numbers: Mapping[str, float], cells: Mapping[str, Floats]) -> Derivatives:
        """Turn the derivatives by the model's input `numbers` and `cells` into those by what is written."""
        numbers, cells = dict(numbers), dict(cells)
        for leaf in self._held:
            if leaf.op == "input":
                numbers[leaf.data.name] = np.nan
            else:
                cells[leaf.data.name] = _missing_where_read(leaf, cells.get(leaf.data.name, 0.0))
        total = {name: np.array([derivative]) for name, derivative in numbers.items()}
        for name, derivatives in cells.items():
            add_derivatives(total, _pulled_back(self._pullbacks[name], derivatives))
        return total


def add_derivatives(total: Derivatives, more: Mapping[str, Floats], factor: float = 1) -> None:
    """Add `factor` times some derivatives to a total. An array that stops short is 0 from there on."""
    for name, derivatives in more.items():
        known = total.get(name, np.zeros(0))
        total[name] = np.pad(known, (0, max(len(derivatives) - len(known), 0)))
        total[name][: len(derivatives)] += np.where(derivatives == 0, 0, factor * derivatives)


def uneven(flags: Floats) -> Floats:
    """Give weights that are 0 where the flags are, and elsewhere so irregular that no terms cancel."""
    return np.asarray(flags * (1 + np.sqrt(np.arange(2, flags.size + 2)).reshape(flags.shape)))


def _parts(value: Expr) -> Iterable[Expr]:
    return walk([value], lambda e: (*e.args, *(inner_expressions(e.data) if e.operator.by_solver else ())))


def _missing_where_read(look_up: Expr, derivatives: Floats | float) -> Floats:
    """Put NaN in the cell that a look-up reads, or in all the cells if that differs by policy or in time."""
    marked = np.zeros(look_up.data.values.shape) + derivatives
    if look_up.reads:
        return marked * np.nan
    indices = [Evaluator(Policies(1, {})).at(index, (0,)) for index in look_up.args]
    if all(0 <= index < size for index, size in zip(indices, marked.shape, strict=True)):
        marked[tuple(map(int, indices))] = np.nan
    return marked


def _gather(name: str, places: Indices, derivatives: Floats) -> Derivatives:
    return {name: np.bincount(places[places >= 0], derivatives[places >= 0]).astype(float)}


def _pulled_back(pullback: Pullback, derivatives: Floats) -> Derivatives:
    """Apply a pullback so that a cell without a derivative marks only the figures on which it depends."""
    missing = ~np.isfinite(derivatives)
    by_figures = pullback(np.where(missing, 0, derivatives))
    for name, reached in pullback(uneven(missing.astype(float))).items() if missing.any() else ():
        by_figures[name] = np.where(reached == 0, by_figures[name], np.nan)
    return by_figures
