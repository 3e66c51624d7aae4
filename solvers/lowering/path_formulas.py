"""How formulas depend on the paths of the scenarios, for the kernel that has scenarios in its lanes.

A part of a formula is of one of three sorts. It may read no path, and so be one number for all scenarios. It
may read the paths and the time since the valuation date alone, as a discount factor does, and so be the same
for all policies. Or it is particular to the pair of a policy and a scenario, as a balance is.
"""

from collections.abc import Hashable, Iterable
from functools import reduce

from ...specs.model.expression import ENTRY, ONE, SCENARIO, SOLVER_OPS, TIME, ZERO, Expr, T, apply, node, walk
from ...specs.model.operations import greatest, least, total
from ...specs.model.paths import ScenarioSet
from .path_integrals import PathIntegrals, terms_of
from .shapes import only_explains, operands


def given(name: Hashable) -> Expr:
    """Return a leaf that reads no path, and whose value on each step the stepping code supplies."""
    return node("given", (T,), name)


def carried(place: int) -> Expr:
    """Return the leaf for a number that a recursion carries in each scenario, just before its step."""
    return node("balance", (T,), place, reads=[SCENARIO, _CARRIED])


_CARRIED = "<carried>"


def reads_path(expr: Expr) -> bool:
    """Whether the value may differ from one scenario to another."""
    return SCENARIO in expr.reads


def path_free_parts(exprs: Iterable[Expr]) -> list[Expr]:
    """The largest parts of the formulas that read no path but do read the time."""
    parts = walk(exprs, lambda expr: operands(expr) if reads_path(expr) else ())
    return [part for part in parts if not reads_path(part) and TIME in part.reads]


def bounds(expr: Expr) -> tuple[Expr | None, Expr | None]:
    """The least and the greatest value in any scenario, as formulas that read no path; None if not known."""
    if not reads_path(expr):
        return expr, expr
    if expr.op == "exits":
        return ZERO, ONE
    if expr.op in ("require", "tie", "choice"):  # the last two are a gradient's marks on their first operand
        return bounds(expr.args[0])
    if expr.op not in ("min", "max", "mul", "add"):
        return None, None
    lows, highs = (list(filter(None, ends)) for ends in zip(*map(bounds, expr.operands), strict=True))
    if expr.op == "mul":
        if len(lows) + len(highs) < 4:
            return None, None
        corners = [x * y for x in (lows[0], highs[0]) for y in (lows[1], highs[1])]
        return least(*corners), greatest(*corners)

    def end(known: list[Expr], one_will_do: bool) -> Expr | None:
        return apply(expr.op, *known) if len(known) == 2 else known[0] if known and one_will_do else None

    return end(lows, expr.op == "max"), end(highs, expr.op == "min")


class PathFormulas:
    """Sorts the parts of the formulas of a model with these `scenarios`."""

    def __init__(self, scenarios: ScenarioSet) -> None:
        self._now, self._integrals = scenarios.now, PathIntegrals(scenarios)
        self._clocks: dict[Expr, tuple[Expr, ...] | None] = {}
        self._arranged: dict[Expr, Expr] = {}

    def clocks(self, expr: Expr) -> tuple[Expr, ...] | None:
        """The times since the valuation date through which alone a formula depends on the policy.

        It is None if the formula depends on the policy in any other way.
        """
        if expr not in self._clocks:
            self._clocks[expr] = self._find_clocks(expr)
        return self._clocks[expr]

    def _find_clocks(self, expr: Expr) -> tuple[Expr, ...] | None:
        if self._is_elapsed(expr):
            return (expr,)
        if expr.op == "field":
            return () if expr.data == SCENARIO else None
        if expr is T or expr.op in SOLVER_OPS or expr.op in ("given", "balance", "cell", "entered"):
            return None
        below = [self.clocks(arg) for arg in operands(expr)]
        if None in below:
            return None
        return tuple(dict.fromkeys(clock for clocks in below for clock in clocks or ()))

    def _is_elapsed(self, expr: Expr) -> bool:
        if self._now is ZERO:
            return expr is T
        is_difference = expr.op == "sub" and expr.args[1] is self._now
        return is_difference and not expr.reads & {SCENARIO, ENTRY}

    def is_common(self, expr: Expr) -> bool:
        """Whether a formula reads the paths, and is the same for all policies at one time on their clocks."""
        return reads_path(expr) and expr.op != "field" and self.clocks(expr) is not None

    def for_cache(self, expr: Expr) -> Expr:
        """The formula by which the cache is filled with a common one. It has the same value."""
        return expr

    def arranged(self, expr: Expr) -> Expr:
        """The same formula, with as little as possible left to do for each pair of policy and scenario.

        Factors of one sort are brought together, and a divisor that is not particular to the pair is
        replaced by its reciprocal. The value changes only by rounding.
        """
        if reads_path(expr) and expr not in self._arranged:
            arranged = self._arranged[expr] = self._arrange(expr)
            parts = walk([arranged], lambda part: part.args if reads_path(part) else ())
            self._arranged.update({part: part for part in parts if part not in self._arranged})
        return self._arranged.get(expr, expr)

    def factored(self, terms: Iterable[Expr]) -> Expr:
        """The sum of some terms, with a factor such as the discount taken out of those that share it."""
        by_factor: dict[Expr, list[Expr]] = {}
        for term in map(self.arranged, terms):
            *free, rest = self._factors(term)
            shared = ONE
            if self.is_common(rest):
                shared, rest = rest, ONE
            elif rest.op == "mul" and self.is_common(rest.args[0]):
                shared, rest = rest.args
            by_factor.setdefault(shared, []).append(_times([*free, rest]))
        return total([shared * total(parts) for shared, parts in by_factor.items()])

    def _arrange(self, expr: Expr) -> Expr:
        if expr.op == "integral":
            return self._integrals.tabulated(expr)
        if self.is_common(expr) or expr.op in SOLVER_OPS or expr.op == "balance":
            return expr
        if only_explains(expr):
            return self.arranged(expr.args[0])
        args = [self.arranged(arg) for arg in expr.operands]
        if expr.op in ("div", "ratio"):
            divisors = self._factors(args[1])
            if all(not reads_path(part) or self.is_common(part) for part in divisors):
                return self._product([*self._factors(args[0]), *(ONE / part for part in divisors)])
        if expr.op == "mul":
            return self._product([*self._factors(args[0]), *self._factors(args[1])])
        if expr.op == "exp" and len(terms := terms_of(args[0])) > 1 and any(map(self.is_common, terms)):
            free, common, particular = self._by_sort(terms)
            if not particular:
                return self._product([apply("exp", total(free)), apply("exp", total(common))])
        if expr.op == "require" and not reads_path(args[1]) and len(factors := self._factors(args[0])) > 1:
            guard = apply("require", ONE, args[1], data=expr.data)
            if not all(map(reads_path, factors)):
                return self._product([*factors, guard])
        return apply(expr.op, *args, data=expr.data) if args else expr

    def _factors(self, expr: Expr) -> list[Expr]:
        """Split off an arranged product's factor that reads no path. What remains may well be read again."""
        if (
            expr.op == "mul"
            and reads_path(expr)
            and not self.is_common(expr)
            and not reads_path(expr.args[0])
        ):
            return list(expr.args)
        return [expr]

    def _product(self, factors: list[Expr]) -> Expr:
        free, common, particular = self._by_sort(factors)
        return _times(free) * (_times(common) * _times(particular))

    def _by_sort(self, parts: list[Expr]) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """The parts that read no path, those that are common to all policies, and the rest."""
        return (
            [part for part in parts if not reads_path(part)],
            [part for part in parts if self.is_common(part)],
            [part for part in parts if reads_path(part) and not self.is_common(part)],
        )


def _times(factors: list[Expr]) -> Expr:
    return reduce(Expr.__mul__, factors, ONE)
