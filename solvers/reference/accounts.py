"""The numbers that accounts carry: step by step on their dates, or by a differential equation."""

from typing import Any

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.accounts import STEP_ORDER, AccountRule, AccountSystem, ContinuousRule
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, ZERO, Expr, field, slope, substitute, walk
from ..common.cuts import evaluator_at_starts, jump_cuts, switches
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Mesh, TimeSpans
from ..common.tolerances import ACCOUNT_ATOL, ACCOUNT_RTOL, NEGLIGIBLE_AMOUNT

_MOST_KEPT, _BLOCK = 2**21, 2**19  # steps, over all the policies of one history


def carried_numbers(
    expr: Expr, policies: Policies, rows: Indices, entered: Floats, count: Floats
) -> tuple[Floats, ThieleError | None]:
    """Return an "account" for the policies `rows` after `count` steps, and the cause of the first NaN.

    It does not depend on `entered`.
    """
    rule: AccountRule = expr.data
    known = np.isfinite(count)
    made = np.where(known, count, 0).astype(np.intp)
    most = int(made.max(initial=0))
    if policies.size > 1 and policies.size * most > _MOST_KEPT:
        return _in_blocks(expr, policies, rows, count, max(_BLOCK // most, 1))
    history = history_of(rule.system, policies, most)
    values = history.numbers[made, rule.place, rows]
    missing = np.flatnonzero(np.isnan(values))[:1].tolist()
    cause = history.cause(int(made[missing[0]]), rule.place, int(rows[missing[0]])) if missing else None
    return np.where(known, values, np.nan), cause


def history_of(system: AccountSystem, policies: Policies, length: int) -> "AccountHistory":
    """Return at least so many steps of a system. They are kept with the policies."""
    history: AccountHistory | None = policies.known.get(system)
    if history is None or history.length < length:
        # Doubling keeps the work in proportion when ever later dates are asked for.
        length = length if history is None else max(length, 2 * history.length)
        history = policies.known[system] = AccountHistory(system, policies, length)
    return history


def _in_blocks(
    expr: Expr, policies: Policies, rows: Indices, count: Floats, size: int
) -> tuple[Floats, ThieleError | None]:
    """As `carried_numbers`, for `size` policies at a time, so that a large book's history is never held."""
    values, cause = np.empty(len(rows)), None
    order = np.argsort(rows, kind="stable")
    firsts = range(0, policies.size, size)
    for first, places in zip(firsts, np.split(order, np.searchsorted(rows[order], firsts[1:])), strict=True):
        if len(places):
            block = policies.select(np.arange(first, min(first + size, policies.size)))
            values[places], own = carried_numbers(
                expr, block, rows[places] - first, np.zeros(0), count[places]
            )
            cause = cause or own
    return values, cause


def _straight_line(system: AccountSystem) -> tuple[Expr, Expr] | None:
    """If a system's one step multiplies its one number and adds to it, the factor and the amount added."""
    if len(system.carried) != 1 or len(system.steps) != 1:
        return None
    number, (value,) = field(system.carried[0].name), system.steps[0].values
    factor, added = slope(value, number), substitute(value, {number: ZERO})
    if factor is None or factor is ZERO or (factor.reads | added.reads) & system.names:
        return None
    return factor, added


class AccountHistory:
    """The first `length` steps of a system, for each policy.

    `numbers` is by (steps made, carried number, policy). `dates` and `steps` are by (turn, policy), and have
    the date and the index of the step that is made in each turn; the index is -1 once there are no more.
    """

    def __init__(self, system: AccountSystem, policies: Policies, length: int) -> None:
        self.system, self.length = system, length
        self.policies = Policies(policies.size, policies.fields)  # not the owner's cache, which holds this
        fixed = MeshEvaluator(policies)
        self.dates, self.steps = self._calendar(fixed)
        self.numbers = np.empty((length + 1, len(system.carried), policies.size))
        self.numbers[0] = [fixed.full(carried.opening) for carried in system.carried]
        self._causes: dict[tuple[int, int, int], ThieleError | None] = {}
        if (line := _straight_line(system)) is None:
            self._step_by_step(policies)
        else:
            due, evaluator = self.steps == 0, MeshEvaluator(policies, np.arange(policies.size), self.dates)
            kept, added = np.where(due, evaluator.full(line[0]), 1), np.where(due, evaluator.full(line[1]), 0)
            for turn in range(length):
                self.numbers[turn + 1] = self.numbers[turn] * kept[turn] + added[turn]

    def _step_by_step(self, policies: Policies) -> None:
        inputs = [self._inputs(number, policies) for number in range(len(self.system.steps))]
        for turn in range(self.length):
            self.numbers[turn + 1] = self.numbers[turn]
            for number, step in enumerate(self.system.steps):
                if turn in inputs[number]:
                    evaluator, due = self._before(turn, slice(None)), self.steps[turn] == number
                    evaluator.known.update(inputs[number][turn])
                    evaluator.policies.known.update(evaluator.known)
                    for after, value in zip(self.numbers[turn + 1], step.values, strict=True):
                        np.copyto(after, evaluator(value), where=due)

    def _calendar(self, fixed: MeshEvaluator) -> tuple[Floats, Indices]:
        """Merge the dates of all the steps into the order in which they are made."""
        steps, earlier = self.system.steps, np.arange(self.length)[:, None]
        dates = np.concatenate(
            [
                np.where(earlier < fixed.full(s.count), fixed.full(s.first) + earlier / s.frequency, np.inf)
                for s in steps
            ]
        )
        numbers = np.repeat(np.arange(len(steps)), self.length)[:, None]
        if len(steps) > 1:
            order = np.argsort(dates + STEP_ORDER * numbers, axis=0, kind="stable")[: self.length]
            dates, numbers = np.take_along_axis(dates, order, axis=0), numbers[order, 0]
        is_made = np.isfinite(dates)
        return np.where(is_made, dates, np.nan), np.where(is_made, numbers, -1)

    def _inputs(self, number: int, policies: Policies) -> dict[int, dict[Expr, Floats]]:
        """For each turn in which a step is made, its parts that read no carried number, found all at once."""
        names, due = self.system.names, self.steps == number
        parts = walk(self.system.steps[number].values, lambda e: e.operands if e.reads & names else ())
        turns = np.flatnonzero(due.any(axis=1))
        dates = np.where(due[turns], self.dates[turns], np.nan)
        evaluator = MeshEvaluator(policies, np.arange(policies.size), dates)
        values = {part: evaluator.full(part) for part in parts if part.reads and not part.reads & names}
        return {
            turn: {part: by_turn[place] for part, by_turn in values.items()}
            for place, turn in enumerate(turns.tolist())
        }

    def _before(self, turn: int, rows: slice) -> MeshEvaluator:
        """An evaluator for some policies on the date of a turn, with the carried numbers as they stand."""
        fields = {name: values[rows] for name, values in self.policies.fields.items()}
        fields |= {each.name: self.numbers[turn, n, rows] for n, each in enumerate(self.system.carried)}
        dates = self.dates[turn, rows]
        return MeshEvaluator(Policies(len(dates), fields), np.arange(len(dates)), dates)

    def cause(self, made: int, place: int, row: int) -> ThieleError | None:
        """Return the reason why a policy's carried number is missing after so many steps, if one is known."""
        if (made, place, row) not in self._causes:
            self._causes[made, place, row] = self._trace(made, place, row)
        return self._causes[made, place, row]

    def _trace(self, made: int, place: int, row: int) -> ThieleError | None:
        """Go back to the step at which a missing number first arose from numbers that were all known."""
        carried = self.system.carried
        while len(known := np.flatnonzero(~np.isnan(self.numbers[:made, place, row]))):
            made = int(known[-1])
            value = self.system.steps[self.steps[made, row]].values[place]
            missing = np.flatnonzero(np.isnan(self.numbers[made, :, row])).tolist()
            if not (sources := [n for n in missing if carried[n].name in value.reads]):
                return self._before(made, slice(row, row + 1)).why_missing(value, (0,))
            place = sources[0]
        return MeshEvaluator(self.policies).why_missing(carried[place].opening, (row,))


def continuous_units(
    expr: Expr, policies: Policies, rows: Indices, entered: Floats, t: Floats
) -> tuple[Floats, ThieleError | None]:
    """Return a "continuous_account" for the policies `rows` at `t`, and the cause of the first NaN."""
    rule: ContinuousRule = expr.data
    t = np.where(np.isfinite(t), t, np.nan)
    values, cause = np.full(len(t), np.nan), None
    for row in np.unique(rows).tolist():
        if (rule, row) not in policies.known:
            policies.known[rule, row] = _BalancePath(rule, policies.select(np.array([row])))
        path = policies.known[rule, row]
        values[rows == row] = path.at(t[rows == row])
        cause = cause or path.cause
    return values, cause


class _BalancePath:
    """One policy's balance, integrated from cut to cut as far as it has been asked for."""

    def __init__(self, rule: ContinuousRule, policy: Policies) -> None:
        self.rule, self.policy = rule, policy
        fixed = MeshEvaluator(policy)
        self.times, self.balance = [fixed.at(rule.first, (0,))], fixed.at(rule.opening, (0,))
        self.opening = self.balance
        self.pieces: list[Any] = []
        self.cause = fixed.why_missing(rule.opening, (0,))

    def at(self, t: Floats) -> Floats:
        """Return the balance at these times, with NaN beyond the time to which it could be integrated."""
        if (end := np.nanmax(t, initial=-np.inf)) > self.times[-1] + SAME_DATE:
            self._extend(float(end))
        piece = np.clip(np.searchsorted(self.times, t) - 1, 0, len(self.pieces) - 1)
        values = np.where(t <= self.times[0] + SAME_DATE, self.opening, np.nan)
        for place in np.unique(piece).tolist() if self.pieces else ():
            chosen = (piece == place) & (t <= self.times[-1] + 10 * SAME_DATE)
            values[chosen] = self.pieces[place](t[chosen])[0] if chosen.any() else 0
        return values

    def _extend(self, end: float) -> None:
        from scipy.integrate import solve_ivp

        rule, row = self.rule, np.zeros(1, dtype=np.intp)
        spans = TimeSpans(row, np.array(self.times[-1:]), np.array([end]), np.zeros(1))
        known = [pair for pair in switches([rule.change]) if rule.balance not in pair[1].reads]
        mesh = Mesh.through(
            spans, {None: jump_cuts(known, evaluator_at_starts(self.policy, spans), spans)}
        ).at_most(1)
        for start, finish in zip(mesh.t[:-1], mesh.t[1:], strict=True):
            # Read just inside the ends, where it may jump. Step control finds jumps that the balance causes.
            margin = min(2 * SAME_DATE, (finish - start) / 2)

            def rate(
                t: float, units: Floats, low: float = start + margin, high: float = finish - margin
            ) -> Floats:
                evaluator = MeshEvaluator(
                    self.policy.with_field(rule.balance, units), row, np.clip([t], low, high)
                )
                if not np.isfinite(change := evaluator.full(rule.change)).all():
                    raise evaluator.why_missing(rule.change, (0,)) or ThieleError(
                        "an account's change is not a number. Check its formula."
                    )
                return change

            try:
                scale = abs(self.balance) + abs(rate(start, np.array([self.balance]))[0]) + NEGLIGIBLE_AMOUNT
                path = solve_ivp(
                    rate,
                    (start, finish),
                    [self.balance],
                    "DOP853",
                    dense_output=True,
                    rtol=ACCOUNT_RTOL,
                    atol=ACCOUNT_ATOL * scale,
                )
            except ThieleError as error:
                self.cause = error
                return
            if not path.success:
                self.cause = ThieleError("an account's balance cannot be followed. Make its change smoother.")
                return
            self.times.append(float(finish))
            self.pieces.append(path.sol)
            self.balance = float(path.y[0, -1])
