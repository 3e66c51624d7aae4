"""Transition matrices to the moves of a model."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError, show, suggest
from ..language.contract import Contract, Transition
from ..language.matrices import MatrixFile, MatrixRows, WrittenMatrix, by_period
from ..model import operations as ops
from ..model.expression import ONE, Expr, T, apply, const
from ..model.resolved import Dates, Move, Stage, edge
from .names import PRODUCT_KEY, keyed_terms
from .scope import Context, Scope
from .timing import Schedule
from .written_inputs import MatrixCells, WrittenInput, plain_number

_SLACK = 1e-9  # by which a row's sum may miss 1


@dataclass
class _ResolvedMatrix:
    """A matrix of probabilities. `varying` has the entries that are expressions, whose `shares` are 0."""

    key: str
    shares: Floats
    varying: dict[int, dict[int, Expr]] = field(default_factory=dict)
    place: str = ""  # within a file


def matrix_moves(
    written: WrittenMatrix, timing: Schedule, states: Sequence[str], stage: Stage, dates: Dates
) -> list[Move]:
    """Resolve a matrix, or one for each period, to moves on `dates`. Each row must sum to 1."""
    scope, states = timing.scope, _states_of(timing.scope, timing.key, states)
    key = _key(scope, written, f"{timing.key}.matrix")
    matrices, periodic = _read(scope, written, key, states)
    if dates.frequency is None:
        if periodic:
            raise ThieleError("one date takes one matrix. Give frequency in place of at.", key=key)
        acting = timing.within(dates.start)
        moves = [replace(m, rate=ops.choose(acting, m.rate)) for m in _moves(matrices[0], states)]
        return [replace(move, stage=stage, dates=dates, until=dates.start) for move in moves]
    spans = [(dates, _moves(matrices[0], states))]
    if periodic:
        bounds = [dates.start + count / dates.frequency for count in range(len(matrices) + 1)]
        spans = [
            (replace(dates, start=start, end=ops.least(end, dates.end)), _moves(matrix, states))
            for matrix, start, end in zip(matrices, bounds, bounds[1:], strict=False)
        ]
        if ops.at_most(dates.end, bounds[-1]) is not ONE:
            spans.append((replace(dates, start=bounds[-1]), _run_out(len(matrices), dates, key, states)))
    return [replace(move, stage=stage, dates=span, until=span.end) for span, moves in spans for move in moves]


def states_in_files(scope: Scope, contract: Contract) -> tuple[str, ...]:
    """The states that the first matrix file with labels names, for a spec that lists none; or empty."""
    for prefix, terms in keyed_terms(scope.resources.spec, contract):
        for number, transition in enumerate(terms.transitions, 1):
            if (written := transition.matrix) is not None:
                key = _key(scope, written, f"{prefix}transition[{number}].matrix")
                for place, matrix in _parts(written, key):
                    if isinstance(matrix, MatrixFile) and (names := _open(scope, matrix, place)[0]):
                        return names
    return ()


def matrix_inputs(
    scope: Scope, transitions: Iterable[tuple[str, Transition]], states: Sequence[str]
) -> Iterator[WrittenInput]:
    """Yield an input for each matrix of these keyed transitions, unless a product's own code makes it."""
    for transition_key, transition in transitions:
        if (written := transition.matrix) is None:
            continue
        key = _key(scope, written, f"{transition_key}.matrix")
        own_states = _states_of(scope, transition_key, states)
        for place, matrix in () if key.startswith(PRODUCT_KEY) else _parts(written, key):
            names, figures = (
                _open(scope, matrix, place) if isinstance(matrix, MatrixFile) else (None, _numbers(matrix))
            )
            yield WrittenInput(place, place, "", MatrixCells(tuple(names or own_states), figures))


def _numbers(rows: MatrixRows) -> Floats:
    """The entries that are plain numbers, with NaN for each formula."""
    return np.array(
        [[plain_number(x) if isinstance(x, str) else x for x in row] for row in rows], dtype=float
    )


def _states_of(scope: Scope, key: str, states: Sequence[str]) -> Sequence[str]:
    """The states of the matrix of the transition at `key`. A product's knows nothing of riders' states."""
    if key.startswith(PRODUCT_KEY):
        return states[: len(states) - len(scope.resources.spec.states)] or states
    return states


def _key(scope: Scope, written: WrittenMatrix, key: str) -> str:
    """The key to blame for a matrix: that of the policy's field, if a product only passed it on."""
    if key.startswith(PRODUCT_KEY):
        for name, setting in scope.fields.settings.items():
            if setting is written or (isinstance(setting, tuple) and setting == written):
                return f"policy.{name}"
    return key


def _parts(written: WrittenMatrix, key: str) -> list[tuple[str, MatrixRows | MatrixFile]]:
    if (listed := by_period(written)) is None:
        return [(key, written)]  # type: ignore[list-item]
    return [(f"{key}[{place}]", matrix) for place, matrix in enumerate(listed, 1)]


def _open(scope: Scope, file: MatrixFile, key: str) -> tuple[tuple[str, ...] | None, Floats]:
    return scope.resources.read(key, lambda reader, folder: reader.matrix(file.file, file, folder))


def _read(
    scope: Scope, written: WrittenMatrix, key: str, states: Sequence[str]
) -> tuple[list[_ResolvedMatrix], bool]:
    """The matrices, and whether each is for one period."""
    matrices, periodic = [], by_period(written) is not None
    for place, matrix in _parts(written, key):
        if not isinstance(matrix, MatrixFile):
            matrices.append(_in_place(scope, matrix, place, states))
            _read_as_inputs(scope, matrices[-1], 0, range(len(states)))
            continue
        names, figures = _open(scope, matrix, place)
        name = str(matrix.file) if isinstance(matrix.file, str | PathLike) else "the frame"
        scope.resources.sources[place] = name
        order = _order(names, figures.shape[-1], states, name, place)
        periodic |= figures.ndim == 3
        for count, shares in enumerate(figures if figures.ndim == 3 else [figures], 1):
            within = f"{name}, matrix {count}: " if figures.ndim == 3 else f"{name}: "
            matrices.append(_ResolvedMatrix(place, shares[np.ix_(order, order)], place=within))
            _read_as_inputs(scope, matrices[-1], count - 1, order)
    return matrices, periodic


def _read_as_inputs(scope: Scope, matrix: _ResolvedMatrix, period: int, order: Sequence[int]) -> None:
    """For a gradient, make an expression of each cell that has a derivative.

    `period` is the matrix's index among those that are written at its key, and `order` has the index there
    of each state.
    """
    tracer, size = scope.resources.tracer, len(order)
    if matrix.key not in tracer.written or not isinstance(
        cells := tracer.written[matrix.key].source, MatrixCells
    ):
        return
    for source, written_row in enumerate(order):
        places = (period * size + written_row) * size + np.array(order)
        row = matrix.shares[source].copy()
        for target in np.flatnonzero(cells.movable.ravel()[places]).tolist():
            matrix.varying.setdefault(source, {})[target] = tracer.take(matrix.key, row, places, target)
            matrix.shares[source, target] = 0


def _order(names: Sequence[str] | None, size: int, states: Sequence[str], file: str, key: str) -> list[int]:
    """The index in the file of each of the model's states."""
    if size != len(states):
        raise ThieleError(
            f"{file} has {size} rows for {len(states)} states. Give a row for each state.", key=key
        )
    if names is None or tuple(names) == tuple(states):
        return list(range(size))
    places = {name.casefold(): place for place, name in enumerate(names)}
    order = [places.pop(state.casefold(), -1) for state in states]
    if -1 in order:
        lacking = states[order.index(-1)]
        known = suggest(lacking, names, "It has")
        raise ThieleError(f"{file} has no state {show(lacking)}. {known}", key=key)
    return order


def _in_place(scope: Scope, rows: MatrixRows, key: str, states: Sequence[str]) -> _ResolvedMatrix:
    size = len(states)
    if len(rows) != size:
        raise ThieleError(f"it has {len(rows)} rows for {size} states. Give a row for each state.", key=key)
    matrix, known = _ResolvedMatrix(key, np.zeros((size, size))), dict[str, Expr]()
    for source, row in enumerate(rows):
        if len(row) != size:
            message = f"{_label(source, states)} has {len(row)} entries for {size} states. Make it square."
            raise ThieleError(message, key=key)
        numbers = list(row)
        for target, entry in enumerate(row) if str in set(map(type, row)) else ():
            if isinstance(entry, str):
                if entry not in known:
                    known[entry] = scope.quantity(entry, f"{key}[{source + 1}]", Context(ending=True))
                numbers[target] = known[entry].constant or 0.0
                if known[entry].constant is None:
                    matrix.varying.setdefault(source, {})[target] = known[entry]
        matrix.shares[source] = numbers
    return matrix


def _label(source: int, states: Sequence[str]) -> str:
    return f"row {source + 1} (from {show(states[source])})"


def _moves(matrix: _ResolvedMatrix, states: Sequence[str]) -> Iterator[Move]:
    shares, totals = matrix.shares, matrix.shares.sum(axis=1)
    fixed = ~np.isin(np.arange(len(states)), list(matrix.varying))
    # "1 - p - q" may round to just below 0.
    negative, wrong_sum = shares.min(axis=1) < -1e-15, fixed & ~(np.abs(totals - 1) <= _SLACK)
    for source in np.flatnonzero(negative | wrong_sum)[:1].tolist():
        fault = f"sums to {show(float(totals[source]))}, not 1"
        if negative[source]:
            fault = f"has the negative entry {show(float(shares[source].min()))}"
        percentages = not negative[source] and abs(totals[source] - 100) < 0.5
        way_out = "Write 90% or 0.9, not 90." if percentages else "Correct it."
        row = f"the row from {show(states[source])}" if matrix.place else _label(source, states)
        raise ThieleError(f"{matrix.place}{row} {fault}. {way_out}", key=matrix.key)
    sources, targets = np.nonzero((shares > 0) & fixed[:, None])
    if len(sources):
        yield Move(matrix.key, sources, targets, shares[sources, targets] / totals[sources], ONE)
    for source, formulas in matrix.varying.items():
        numbers = {target: const(x) for target, x in enumerate(shares[source].tolist()) if x > 0}
        yield from _varying_row(source, numbers | formulas, matrix.key, _label(source, states))


def _varying_row(source: int, entries: dict[int, Expr], key: str, label: str) -> Iterator[Move]:
    """A row that differs by policy or in time is checked wherever a life can meet it."""
    when = (" at t = ", T, ". Correct it.")
    shares = {
        target: ops.require(
            ops.greatest(x, 0), 1 - ops.exceeds(-1e-15, x), key, f"{label} has the negative entry ", x, *when
        )
        for target, x in entries.items()
    }
    total = ops.total(list(shares.values()))
    whole = 1 - ops.exceeds(apply("abs", total - 1), _SLACK)
    total = ops.require(total, whole, key, f"{label} sums to ", total, ", not 1,", *when)
    return (edge(key, source, target, share / total) for target, share in shares.items())


def _run_out(count: int, dates: Dates, key: str, states: Sequence[str]) -> Iterator[Move]:
    """Past the last matrix, every state has a move whose probability is missing."""
    period = ops.ceil((T - dates.start) * (dates.frequency or 1))
    way_out = f" is needed, but there are matrices for only {count}. Add more, or shorten the term."
    missing = ops.require(ONE, ops.at_most(period, count), key, "period ", period, way_out)
    return (edge(key, state, state, missing) for state in range(len(states)))
