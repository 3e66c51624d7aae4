"""The functions by which formulas read an index, and compound a rate of increase that changes with time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil

from ..errors import ThieleError, show, suggest
from ..language.formula import Name, Syntax
from ..model import operations as ops
from ..model.compounding import MOST_YEARS, is_whole, log_compounded, moves_within_year
from ..model.expression import ENTRY, NEVER, TIME, Expr, T, apply, const, slope, substitute
from .foresight import follows_path, only_if_past, step_rates
from .indices import limited_log_growth, log_growth, log_index, reads_curve
from .names import PRODUCT_KEY, BasisEntry
from .operators import Value, number
from .scope import Context, LinkedRate, Scope

_USAGE = {
    "index": ((1, 2), "index(inflation), or index(inflation, t - 1)"),
    "index_linked": ((1, 2, 3), "index_linked(inflation, 0, 0.05), with the floor and then the cap"),
    "compounded": ((3,), "compounded(rate, start, years)"),
    "revalued": ((3,), "revalued(rate, start, years)"),
    "_varies": ((1,), "_varies(rate)"),
    "_reads_curve": ((1,), "_reads_curve(rate)"),
}


def usage(name: str) -> str:
    """How one of these functions is written, for an error."""
    return _USAGE[name][1]


@dataclass(frozen=True)
class IncreaseCall:
    """A call of one of these functions at the spec's `key`. `resolve` gives an argument in a context."""

    scope: Scope
    arguments: Sequence[Syntax]
    key: str
    context: Context
    resolve: Callable[[Syntax, Context], Value]

    def value(self, name: str) -> Expr:
        """The value of the function `name`."""
        if len(self.arguments) not in _USAGE[name][0]:
            raise ThieleError(f"{name} is given {len(self.arguments)} values. Write {usage(name)}.")
        match name:
            case "index":
                time = self._number(1) if len(self.arguments) == 2 else self.context.time
                index = apply("exp", substitute(self._log_index(), {T: time}))
                return self._only_if_past(index, time, f"the index of {self._index_name()}")
            case "index_linked":
                return self._index_linked()
            case "_varies":
                return const(TIME in self._rate(0).reads)
            case "_reads_curve":
                return const(reads_curve(self.scope, self._rate(0)))
        return self._known_growth(limits_compound=name == "revalued")

    def _only_if_past(self, value: Expr, time: Expr, what: str) -> Expr:
        return only_if_past(self.scope, value, time, what, self.key, self.context)

    def _known_growth(self, limits_compound: bool) -> Expr:
        """The growth, which may read a scenario's path only in years that have ended."""
        growth = self._growth(limits_compound)
        if not follows_path(self.scope, growth):
            return growth
        rate, start, years = self._rate(0), self._number(1), self._number(2)
        for table in step_rates(rate):
            raise ThieleError(
                f"{table.name} has a rate for each step of its paths, and not one for each year. Write "
                f'index_linked({table.name}) or, for a product\'s field, {{ index = "{table.name}" }}.'
            )
        linked = self.scope.linked_rates.get(rate)
        is_plain = linked is not None and (limits_compound or linked.floor is linked.cap is None)
        last = start + ops.greatest(years if is_plain else ops.ceil(years), 0)
        if self.key.startswith(PRODUCT_KEY):  # a product may spread a year's rise over it, as for salaries
            last -= 1
        return self._only_if_past(
            growth, ops.choose(ops.equal(years, 0), self.context.time, last), "an index"
        )

    def _number(self, place: int) -> Expr:
        return number(self.resolve(self.arguments[place], self.context))

    def _rate(self, place: int) -> Expr:
        """An argument as the rate for the year that begins at `T`."""
        running = replace(self.context, time=T, ending=False, reserve=None, known_until=NEVER)
        return number(self.resolve(self.arguments[place], running))

    def _log_index(self) -> Expr:
        named = self.scope.meanings[name := self._index_name()]
        assert isinstance(named, BasisEntry)
        return log_index(self.scope, name, named)

    def _index_name(self) -> str:
        entries = [name for name, meaning in self.scope.meanings.items() if isinstance(meaning, BasisEntry)]
        if not isinstance(first := self.arguments[0], Name):
            raise ThieleError("an index is that of an entry of [basis]. Give the entry's name alone.")
        if first.name not in entries:
            known = suggest(first.name, entries, "Entries")
            raise ThieleError(f"[basis] has no entry {show(first.name)} to serve as an index. {known}")
        return first.name

    def _index_linked(self) -> Expr:
        limits = {place: self._rate(place) for place in range(1, len(self.arguments))}
        floor, cap = None if limits.get(1) is const(-1) else limits.get(1), limits.get(2)
        if floor is not None and cap is not None:
            reason = ("the floor, ", floor, ", is above the cap, ", cap, ". Correct one of them.")
            cap = ops.require(cap, 1 - ops.exceeds(floor, cap), self.key, *reason)
        logs = self._log_index()
        if (force := _level_force(logs)) is None:
            force = substitute(logs, {T: T + 1}) - logs
        rate = _between(apply("expm1", force), floor, cap)
        self.scope.linked_rates[rate] = LinkedRate(self._index_name(), logs, floor, cap)
        time = self.context.time
        return self._only_if_past(substitute(rate, {T: time}), time + 1, f"the index of {self._index_name()}")

    def _growth(self, limits_compound: bool) -> Expr:
        rate, years = self._rate(0), self._number(2)
        if TIME not in rate.reads:
            return apply("pow", 1 + rate, years)
        start, linked = self._number(1), self.scope.linked_rates.get(rate)
        if linked is None:
            return apply("exp", self._compounded(rate, start, years))
        if not (limits_compound or linked.floor is linked.cap is None):
            tabulated = self._tabulated(rate, linked, start, years) if moves_within_year(start) else None
            return apply("exp", tabulated or self._compounded(rate, start, years))
        logs = substitute(linked.log_index, {T: start + years}) - substitute(linked.log_index, {T: start})
        floor, cap = (limit and self._compounded(limit, start, years) for limit in (linked.floor, linked.cap))
        # Counted backwards, the cap gives the least growth and the floor the greatest.
        held = ops.choose(ops.less(years, 0), _between(logs, cap, floor), _between(logs, floor, cap))
        return apply("exp", held)

    def _tabulated(self, rate: Expr, linked: LinkedRate, start: Expr, years: Expr) -> Expr | None:
        """The logarithm of a limited index's growth from a table; None if its limits allow no table."""
        floor, cap = linked.floor or const(-1), linked.cap or NEVER
        if (floor.reads | cap.reads) & {TIME, ENTRY, self.scope.fields.solving()}:
            return None
        if any(map(self.scope.resources.tracer.reads_inputs, (floor, cap))):  # no table follows them
            return None
        least, greatest = (float(self.scope.constant(limit, self.key)) for limit in (floor, cap))
        whole = years if is_whole(years) else ops.floor(years)
        logs = (
            limited_log_growth(self.scope, linked.name, least, greatest, start, whole)
            if greatest > -1
            else None
        )
        if logs is None or whole is years:
            return logs
        last_force = substitute(apply("log1p", rate), {T: start + whole})
        return logs + ops.choose(ops.less(whole, years), (years - whole) * last_force)

    def _compounded(self, rate: Expr, start: Expr, years: Expr) -> Expr:
        """The logarithm of the growth at a rate that is read as each of the years begins."""
        first = self.arguments[0]
        is_field = isinstance(first, Name) and self.scope.fields.has(first.name)
        key = f"policy.{first.name}" if isinstance(first, Name) and is_field else self.key
        force = log_growth(rate, key)
        if TIME not in force.reads:
            return force * years
        if rate not in self.scope.linked_rates and ENTRY not in start.reads:
            # A list or a table has no rates before entry, so that at entry stands for them.
            force = substitute(force, {T: ops.greatest(T, 0)})
        term = self.scope.field("term").constant
        most_years = MOST_YEARS if term in (None, NEVER.constant) else min(ceil(term or 0) + 1, MOST_YEARS)
        return log_compounded(force, start, years, self.scope.valuation_time(), most_years, key)


def _between(value: Expr, least: Expr | None, greatest: Expr | None) -> Expr:
    """Hold a value between two limits, either of which may be None."""
    value = value if least is None else ops.greatest(value, least)
    return value if greatest is None else ops.least(value, greatest)


def _level_force(logs: Expr) -> Expr | None:
    """The force at which an index grows, given its logarithm, if that force never changes; otherwise None."""
    force = slope(logs, T)
    return None if force is None or TIME in force.reads else force
