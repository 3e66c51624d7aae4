"""The value of a field that makes the reserve zero at entry, or closes any other gap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, ZERO, field, reads, slope
from ...specs.model.resolved import Model
from ..common.cuts import TooManyJumps
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..engine.solve import present_values

# Each of these is relative to the largest present value in the gap.
_NO_SLOPE = 1e-9  # a slope within the solver's accuracy of 0
_SECANT_GAP, _LADDER_GAP = 1e-12, 1e-13  # gaps that count as closed, for a secant step and for a rung
_JUMP = 3e-10  # a gap that is left in the narrowest bracket, and so shows a jump instead of a root
_BRACKET_TOLERANCES: Any = {"xrtol": 1e-14, "xatol": 1e-18, "fatol": 1e-14}  # close to rounding

# Tried outward from 0, first above it and then below, until the reserve changes sign.
_SHARES = (0, 0.001, 0.01, 0.03, 0.06, 0.1, 0.2, 0.35, 0.5, 0.75)
_TIMES = (1, 1.5, 2, 3, 5, 7.5, 10, 15, *range(20, 130, 10), 200, 500, 1e3, 1900, 2100, 5e3)
_LADDER = np.array([*_SHARES, *_TIMES, *10.0 ** np.arange(4, 14)])
_RUNGS_AT_ONCE = 8
_LEAST_SIZE = 1e-300  # keeps a relative gap finite where nothing is paid

Admissible = Callable[[Policies], Flags]
Gap = Callable[[Policies], tuple[Floats, Floats, dict[int, ThieleError]]]
"""By policy: what must be made zero, the size that it is judged by, and the cause of any failure."""


def solve(
    model: Model, policies: Policies, name: str, admissible: Admissible
) -> tuple[Floats, dict[int, ThieleError]]:
    """The value of the field `name` that makes each policy's reserve 0 at entry, and the errors by row.

    A policy without such a value has NaN and an error. `admissible` flags the trial policies that may be
    valued.
    """
    model = _without_idle_moves(model)
    aim = "the reserve zero at entry. Check that premiums and benefits can balance"
    search = _RootSearch(partial(_reserve_at_entry, model), policies, name, admissible, aim)
    amounts_only = _moves_amounts_only(model, name)
    if amounts_only and (rises := _slopes(model, name)) is not None:
        return search.linear(partial(_reserve_at_entry, rises))
    if amounts_only:
        search.secant()
    return search.ladders()


def reserve_slopes(model: Model, policies: Policies, name: str) -> Floats | None:
    """What each unit of the field `name` adds to each reserve at entry; None unless it is a straight line."""
    model = _without_idle_moves(model)
    if not _moves_amounts_only(model, name) or (rises := _slopes(model, name)) is None:
        return None
    slopes, _, errors = _reserve_at_entry(rises, policies.with_field(name, np.zeros(policies.size)))
    return None if errors else slopes


def _moves_amounts_only(model: Model, name: str) -> bool:
    others = (e for m in model.family for e in replace(m, state_payments=(), claims=()).expressions())
    dates = (t for d in model.state_payments if d.dates for t in (d.dates.start, d.dates.end))
    return name not in reads([*others, *dates])


def meet(
    gap: Gap, policies: Policies, name: str, admissible: Admissible, aim: str
) -> tuple[Floats, dict[int, ThieleError]]:
    """As `solve`, but for any `gap`.

    `aim` completes the error: what the field was to make, and what to check.
    """
    search = _RootSearch(gap, policies, name, admissible, aim)
    search.secant()
    return search.ladders()


def _reserve_at_entry(model: Model, policies: Policies) -> tuple[Floats, Floats, dict[int, ThieleError]]:
    values = present_values(
        model,
        policies,
        Queries.of(np.arange(policies.size), np.zeros(1), 0, MeshEvaluator(policies).full(model.entered)),
    )
    return (
        np.array(model.signs) @ values.payments,
        np.abs(values.payments).max(axis=0, initial=0),
        values.errors,
    )


def _without_idle_moves(model: Model) -> Model:
    """The model without what is paid on moves that nobody makes, such as lapses on a pricing basis with none.

    A surrender value that reads the reserve then no longer hides that the reserve is a straight line.
    """
    idle = {move: replace(move, factor=ONE) for move in model.moves if move.rate is ZERO}
    moves = tuple(idle.get(move, move) for move in model.moves)
    plain = replace(model, moves=moves, claims=tuple(c for c in model.claims if c.move not in idle), bases={})
    return plain if idle and not plain.reads_reserve else model


def _slopes(model: Model, name: str) -> Model | None:
    """The model of what each unit of the field adds, if the reserve is provably a straight line in it."""
    state_payments = [(payment, slope(payment.amount, field(name))) for payment in model.state_payments]
    claims = [(claim, slope(claim.amount, field(name))) for claim in model.claims]
    if model.reads_reserve or any(rise is None for _, rise in (*state_payments, *claims)):
        return None
    return replace(
        model,
        state_payments=tuple(
            replace(payment, amount=rise) for payment, rise in state_payments if rise and rise is not ZERO
        ),
        claims=tuple(replace(claim, amount=rise) for claim, rise in claims if rise and rise is not ZERO),
    )


class _RootSearch:
    """The search for each policy's root. `roots` has NaN for those that are still open."""

    def __init__(self, gap: Gap, policies: Policies, name: str, admissible: Admissible, aim: str) -> None:
        self.gap, self.policies, self.name, self.admissible, self.aim = gap, policies, name, admissible, aim
        self.roots = np.full(policies.size, np.nan)
        self.causes: dict[int, ThieleError] = {}  # the first failure of each policy
        self.valued = np.zeros(policies.size, dtype=bool)  # whether any trial gave a gap
        # A formula that jumps too often at the first trial would make each of the other trials slow too.
        self.abandoned = np.zeros(policies.size, dtype=bool)

    def _try(self, gap: Gap, rows: Indices, x: Floats, screen: bool = True) -> tuple[Floats, Floats]:
        """The gap and its size for these rows, with the field set to `x`.

        A gap that cannot be found is NaN.
        """
        trials = self.policies.select(rows).with_field(self.name, x)
        tried = np.flatnonzero((self.admissible(trials) if screen else True) & ~self.abandoned[rows])
        gaps, size = np.full(len(rows), np.nan), np.zeros(len(rows))
        gaps[tried], size[tried], errors = gap(trials.select(tried))
        for place, error in errors.items():
            gaps[tried[place]] = np.nan
            self.causes.setdefault(row := int(rows[tried[place]]), error)
            self.abandoned[row] |= isinstance(error, TooManyJumps) and not self.valued[row]
        self.valued[rows[~np.isnan(gaps)]] = True
        return gaps, size

    def linear(self, rises: Gap) -> tuple[Floats, dict[int, ThieleError]]:
        """Find the roots of a gap that is a straight line in the field, whose slope `rises` gives."""
        rows, zeros = np.arange(self.policies.size), np.zeros(self.policies.size)
        constant, _ = self._try(self.gap, rows, zeros, screen=False)
        rise, size = self._try(rises, rows, zeros, screen=False)
        np.divide(-constant, rise, out=self.roots, where=np.abs(rise) > _NO_SLOPE * size)
        self.roots += 0.0  # not -0
        self.valued = ~np.isnan(constant + rise)
        return self.result()

    def secant(self) -> None:
        """Try a few secant steps, which is enough for amounts that are nearly straight lines in the field."""
        rows = np.arange(self.policies.size)
        x, following = np.zeros(len(rows)), np.ones(len(rows))
        y, _ = self._try(self.gap, rows, x)
        for _ in range(12):
            now, size = self._try(self.gap, rows, following)
            done = (np.abs(now) <= _SECANT_GAP * size) & (size > 0)
            self.roots[rows[done]] = following[done]
            with np.errstate(all="ignore"):
                after = following - now * (following - x) / (now - y)
            going = ~done & np.isfinite(after)
            rows, x, y, following = rows[going], following[going], now[going], after[going]
            if not len(rows):
                return

    def ladders(self) -> tuple[Floats, dict[int, ThieleError]]:
        """Seek a change of sign along the ladders of trial values for the open roots, and give the result."""
        for ladder in (_LADDER, -_LADDER):
            self._climb(ladder)
        if not self.valued.all():  # a short table may lie between two rungs
            self._climb(np.arange(0.0, 131), ~self.valued)
        return self.result()

    def _climb(self, ladder: Floats, among: Flags | bool = True) -> None:
        last = np.full(self.policies.size, np.nan)
        for first in range(0, len(ladder), _RUNGS_AT_ONCE):
            rows, rungs = np.flatnonzero(np.isnan(self.roots) & among), ladder[first : first + _RUNGS_AT_ONCE]
            if not len(rows):
                return
            gaps, size = self._try(self.gap, np.tile(rows, len(rungs)), np.repeat(rungs, len(rows)))
            # Where nothing is paid at all, as in a term of 0, the reserve is zero but nothing is solved.
            reserves = np.where(size > 0, gaps * (np.abs(gaps) > _LADDER_GAP * size), np.nan).reshape(
                len(rungs), -1
            )
            for place, now in enumerate(reserves, first):
                open_ = np.isnan(self.roots[rows])
                if place:
                    self._between(
                        rows[open_], ladder[place - 1], ladder[place], last[rows[open_]], now[open_]
                    )
                last[rows] = now

    def _between(self, rows: Indices, low: float, high: float, at_low: Floats, at_high: Floats) -> None:
        # The root may lie between a value that works and the edge of those that do, as at a table's end.
        flipped = np.isnan(at_low)
        good, other = np.where(flipped, high, low), np.where(flipped, low, high)
        at_good, at_other = np.where(flipped, at_high, at_low), np.where(flipped, at_low, at_high)
        for _ in range(12):
            if not len(edge := np.flatnonzero(np.isnan(at_other) & ~np.isnan(at_good))):
                break
            middle = (good[edge] + other[edge]) / 2
            gaps, _ = self._try(self.gap, rows[edge], middle)
            alike = gaps * at_good[edge] > 0
            good[edge[alike]], other[edge[~alike]], at_other[edge[~alike]] = (
                middle[alike],
                middle[~alike],
                gaps[~alike],
            )
        self.roots[rows] = np.where(at_good == 0, good, np.where(at_other == 0, other, np.nan))
        if (crossing := at_good * at_other < 0).any():
            self._narrow(rows[crossing], good[crossing], other[crossing])

    def _narrow(self, rows: Indices, one: Floats, other: Floats) -> None:
        from scipy.optimize.elementwise import find_root

        def relative(x: Floats, chosen: Floats) -> Floats:
            reserve, size = self._try(self.gap, chosen.astype(np.intp).ravel(), x.ravel())
            share: Floats = (reserve / np.maximum(size, _LEAST_SIZE)).reshape(x.shape)
            return share

        bracket = np.minimum(one, other), np.maximum(one, other)
        solution = find_root(
            relative,
            bracket,
            args=(rows,),
            tolerances=_BRACKET_TOLERANCES,
            maxiter=80,
        )
        # A reserve that jumps across zero has a bracket but no root.
        self.roots[rows] = np.where(np.abs(solution.f_x) <= _JUMP, solution.x, np.nan)

    def result(self) -> tuple[Floats, dict[int, ThieleError]]:
        """The roots by policy, and the error for each policy that has none."""
        none = ThieleError(
            f'"solve" finds no value of {self.name} that makes {self.aim}, or give it a value.',
            key=f"policy.{self.name}",
        )
        failed = np.flatnonzero(np.isnan(self.roots)).tolist()
        return self.roots, {row: none if self.valued[row] else self.causes.get(row, none) for row in failed}
