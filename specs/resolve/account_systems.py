"""Accounts and their updates to systems of carried numbers.

A balance is held as units, whose price is the growth since the valuation date, so the units change only on
the dates of changes and updates. An account that stands alone is a system of one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

from ..errors import ThieleError, show
from ..language.contract import TIMINGS
from ..language.updates import Update, assignments_of
from ..model import operations as ops
from ..model.accounts import AccountRule, AccountStep, AccountSystem, Carried, ContinuousRule
from ..model.expression import ENTRY, ONE, TIME, ZERO, Expr, T, apply, field, reads, slope, substitute
from ..model.resolved import Dates
from .account_links import accounts_read, read_first
from .names import NamedAccount
from .path_entries import accumulated
from .reserves import UPDATED, reserve_in_update
from .scope import Context, Scope
from .timing import Schedule

_ALONE = "<units "  # begins the field that holds the units of an account that no update concerns
_LAST_STEP = field(UPDATED + "last step>")  # the date of a system's latest step, or else the valuation date


def carried_names(exprs: Iterable[Expr]) -> set[str]:
    """The carried numbers that the expressions read. There are none outside a system's own formulas."""
    return {name for name in reads(exprs) if name.startswith((UPDATED, _ALONE))}


@dataclass(frozen=True)
class _AccountHolding:
    """One account of a system, as expressions of `T` and of the numbers that are carried.

    Until the next step the balance is `price` times `accrued`. Mostly `accrued` is the carried `units`
    themselves; otherwise it adds what has built up since the latest step, and each step carries that on.
    """

    units: Expr
    price: Expr
    accrued: Expr

    @property
    def balance(self) -> Expr:
        return self.price * self.accrued


@dataclass(frozen=True)
class _Event:
    """An update under `key`, or if `update` is None the instalments of the account named `key`."""

    dates: Dates
    in_arrears: bool
    key: str
    update: Update | None = None


class SystemBuilder:
    """Builds the balances of the accounts `members`, which change together by these keyed `updates`."""

    def __init__(self, scope: Scope, members: Sequence[str], updates: Sequence[tuple[str, Update]]) -> None:
        self.scope, self.updates, self.now = scope, updates, scope.valuation_time()
        named = {name: scope.meanings[name] for name in members}
        self.named = {name: each for name, each in named.items() if isinstance(each, NamedAccount)}
        self.timings = {name: Schedule(scope, each.account, each.key) for name, each in self.named.items()}
        self.holdings: dict[str, _AccountHolding] = {}

    def balances(self, after_advance: bool = False) -> dict[str, Expr]:
        """Return each balance at `T`. If `after_advance`, it includes the steps in advance on that date."""
        if self.updates or self.timings[next(iter(self.named))].frequency() is not None:
            balances = self._by_steps(after_advance)
        else:
            balances = {name: self._continuously(name) for name in self.named}
        for name, at_t in balances.items():
            if ENTRY in at_t.reads:
                self._refuse_stay(self.named[name].key)
        self.scope.forget(lambda value: bool(carried_names([value])))
        return balances

    @staticmethod
    def _refuse_stay(key: str) -> None:
        raise ThieleError("an account is the same in every state, so it cannot read the stay.", key=key)

    def _opening(self, name: str) -> Expr:
        scope, key = self.scope, f"{self.named[name].key}.opening"
        opening = scope.time(self.named[name].account.opening, key)
        if not scope.at_entry or opening is ZERO:
            return opening
        known = ops.greatest(ops.equal(scope.field("duration"), 0), ops.equal(opening, 0))
        way_out = '"solve" is at entry, but this balance is on a later valuation date. Let duration be 0.'
        return ops.require(opening, known, key, way_out)

    def _units(self, name: str) -> Expr:
        return field(f"{UPDATED if self.updates else _ALONE}{name}>")

    def _held(self) -> dict[str, Expr]:
        return {name: holding.balance for name, holding in self.holdings.items()}

    def _force(self, name: str) -> Expr:
        key, context = f"{self.named[name].key}.growth", Context(balances=tuple(self._held().items()))
        growth = self.scope.quantity(self.named[name].account.growth, key, context)
        growth = ops.require(growth, ops.exceeds(growth, -1), key, "", growth, " must be above -100%.")
        return apply("log1p", growth)

    def _price(self, force: Expr) -> Expr:
        return apply("exp", accumulated(self.scope, force))

    def _change(self, name: str, balances: dict[str, Expr], ending: bool) -> Expr:
        context = Context(ending=ending, balances=tuple(balances.items()))
        change = self.scope.quantity(
            self.named[name].account.change, f"{self.named[name].key}.change", context
        )
        if ENTRY in change.reads:
            self._refuse_stay(self.named[name].key)
        return change

    def _flow(self, name: str, own_balance: Expr) -> Expr:
        """An account's continuous change a year, which is 0 outside its window."""
        timing = self.timings[name]
        running = ops.less(ops.greatest(timing.start, 0), T) * ops.at_most(T, timing.end)
        return ops.choose(running, self._change(name, self._held() | {name: own_balance}, ending=False))

    def _continuously(self, name: str) -> Expr:
        """The balance of an account that stands alone and changes continuously."""
        opening, force, units = self._opening(name), self._force(name), self._units(name)
        flow = self._flow(name, units)
        if (share := slope(flow, units)) is not None:  # a share of the balance is only more growth
            price = self._price(force + share)
            return price * (opening + ops.integral(substitute(flow, {units: ZERO}) / price, self.now, T))
        price = self._price(force)
        rule = ContinuousRule(opening, self._flow(name, price * units) / price, units.data, self.now)
        return price * apply("continuous_account", T, data=rule)

    def _holding(self, name: str) -> _AccountHolding:
        key, force, units = self.named[name].key, self._force(name), self._units(name)
        flow = ZERO if self.timings[name].frequency() is not None else self._flow(name, units)
        share = slope(flow, units)
        flow = substitute(flow, {units: ZERO})
        others = [field(other) for other in sorted(carried_names([flow]))]
        rates = {other: slope(flow, other) for other in others}
        rates[ONE] = substitute(flow, dict.fromkeys(others, ZERO))
        linear = {held: rate for held, rate in rates.items() if rate and not carried_names([rate])}
        if share is None or carried_names([share]) or len(linear) < len(rates):
            raise ThieleError(
                "beside an update, a continuous change must be a sum of amounts and shares of balances. "
                "Give the change a frequency, such as 12.",
                key=f"{key}.change",
            )
        if not carried_names([force]):
            price = self._price(force + share)
            inflows = [held * ops.integral(rate / price, _LAST_STEP, T) for held, rate in linear.items()]
            return _AccountHolding(units, price, units if flow is ZERO else units + ops.total(inflows))
        if TIME in force.reads or share is not ZERO or flow is not ZERO:
            raise ThieleError(
                "a growth that reads an updated account must stay the same from one update to the next, with "
                "no continuous change beside it. Assign the whole rate to an account, and name that here.",
                key=f"{key}.growth",
            )
        return _AccountHolding(units, ONE, units * apply("exp", force * (T - _LAST_STEP)))

    def _members_read(self, written: object) -> set[str]:
        return accounts_read(self.scope, written) & self.named.keys() if self.updates else set()

    def _by_steps(self, after_advance: bool) -> dict[str, Expr]:
        carried = [Carried(self._units(name).data, self._opening(name)) for name in self.named]
        between_dates: dict[str, Iterable[str]] = {}
        for name, each in self.named.items():
            flow = each.account.change if self.timings[name].frequency() is None else 0
            between_dates[name] = self._members_read(each.account.growth) | (
                self._members_read(flow) - {name}
            )
        for name in read_first(between_dates, self.scope):
            self.holdings[name] = self._holding(name)
        dated = any(holding.accrued is not holding.units for holding in self.holdings.values())
        carried += [Carried(_LAST_STEP.data, self.now)] * dated
        fields = tuple(field(each.name) for each in carried)
        steps, count = [], ZERO
        for (dates, in_arrears), events in groupby(self._events(), lambda e: (e.dates, e.in_arrears)):
            values = (*self._next_units(events), *[T] * dated)
            if values != fields:
                made = _steps_made(dates, in_arrears, ops.greatest(self.now, 0))
                count += ops.greatest(_steps_made(dates, in_arrears or after_advance, T) - made, 0)
                steps.append(_step(dates, in_arrears, made, values))
        system = AccountSystem(tuple(carried), tuple(steps))
        numbers = {
            own: apply("account", count, data=AccountRule(system, place))
            if any(step.values[place] is not own for step in steps)
            else carried[place].opening
            for place, own in enumerate(fields)
        }
        return {name: substitute(holding.balance, numbers) for name, holding in self.holdings.items()}

    def _events(self) -> list[_Event]:
        """The instalments and updates, in the order in which they are made if they fall on one date."""
        dated = {
            name: frequency for name, timing in self.timings.items() if (frequency := timing.frequency())
        }
        read_by: dict[str, Iterable[str]] = {
            name: (self._members_read(self.named[name].account.change) & dated.keys()) - {name}
            for name in dated
        }
        instalments = []
        for name in read_first(read_by, self.scope):
            dates, timing = self.timings[name].instalments(dated[name])
            if self.named[name].account.change != 0:
                instalments.append(_Event(dates, timing == "arrears", name))
        updates = [self._event(key, update) for key, update in self.updates]
        # A change reads another account as a payment would: after a change in arrears, not in advance.
        in_arrears = [event for event in (*instalments, *updates) if event.in_arrears]
        return in_arrears + [event for event in (*instalments[::-1], *updates) if not event.in_arrears]

    def _event(self, key: str, update: Update) -> _Event:
        timing = Schedule(self.scope, update, key)
        if update.at is not None:
            word = timing.word(update.timing or "advance", "timing", [w for w in TIMINGS if w != "middle"])
            return _Event(Dates(timing.time(update.at, "at")), word == "arrears", key, update)
        if (frequency := timing.frequency()) is None:
            message = f"{show(update.frequency)} gives an update no dates. Write a number, such as 12."
            raise ThieleError(message, key=f"{key}.frequency")
        dates, word = timing.instalments(frequency)
        return _Event(dates, word == "arrears", key, update)

    def _next_units(self, events: Iterable[_Event]) -> list[Expr]:
        """Each member's units after these events, which share their dates."""
        units, balances = {name: self.holdings[name].accrued for name in self.named}, self._held()
        for event in events:
            if event.update is None:
                name, price = event.key, self.holdings[event.key].price
                change = self._change(name, balances, ending=event.in_arrears)
                units[name] += ZERO if change is ZERO else change / (price * (event.dates.frequency or 1))
                balances[name] = price * units[name]
                continue
            others = {} if event.in_arrears else self._others_after_advance(event.update)
            for place, (name, formula) in enumerate(assignments_of(event.update), 1):
                known, key = tuple((others | balances).items()), f"{event.key}.set[{place}]"
                context = Context(ending=event.in_arrears, reserve=reserve_in_update, balances=known)
                value = self.scope.quantity(formula, key, context)
                if ENTRY in value.reads:
                    self._refuse_stay(key)
                balances[name] = ops.needed(value, key, f"{name} is not a number at t = ", T, ". Check this.")
                units[name] = balances[name] / self.holdings[name].price
        return list(units.values())

    def _others_after_advance(self, update: Update) -> dict[str, Expr]:
        """The accounts outside the system that an update in advance reads, after their own instalments."""
        balances: dict[str, Expr] = {}
        for name in sorted(accounts_read(self.scope, update) - self.named.keys()):
            with self.scope.resolving_account(name):
                balances |= SystemBuilder(self.scope, [name], ()).balances(after_advance=True)
        return balances


def _step(dates: Dates, in_arrears: bool, made: Expr, values: tuple[Expr, ...]) -> AccountStep:
    """The step on those of the `dates` that are left once so many have been `made`."""
    if dates.frequency is None:
        return AccountStep(dates, in_arrears, dates.start, 1 - made, values)
    first = dates.start + (made + dates.offset) / dates.frequency
    return AccountStep(dates, in_arrears, first, _steps_made(dates, in_arrears, dates.end) - made, values)


def _steps_made(dates: Dates, inclusive: bool, time: Expr) -> Expr:
    """Count the dates before `time`, and if `inclusive` also one that falls on it."""
    if dates.frequency is None:
        return ops.at_most(dates.start, time) if inclusive else ops.less(dates.start, time)
    periods = (ops.least(time, dates.end) - dates.start) * dates.frequency
    if dates.on_end:
        return ops.greatest(ops.floor(periods), 0)
    if not inclusive:
        return ops.greatest(ops.ceil(periods - dates.offset), 0)
    in_all = _steps_made(dates, False, dates.end)
    return ops.least(ops.greatest(ops.floor(periods - dates.offset) + 1, 0), in_all)
