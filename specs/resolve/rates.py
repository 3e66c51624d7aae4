"""Rates, in any of their forms, to forces of transition."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError, at_key, show, suggest
from ..files import how_to_get, looks_like_table_name, soa_number
from ..language.base import AtAge, validate
from ..language.basis import Rate, bare_number
from ..language.declarations import declarations
from ..language.scenarios import Generated, Paths
from ..model import operations as ops
from ..model.expression import (
    ENTERED,
    ENTRY,
    NEVER,
    ONE,
    ZERO,
    Expr,
    T,
    apply,
    const,
)
from ..model.tables import probabilities_from_survivors
from .basis_paths import paths_of
from .fields import FieldFormula, RowFault, interpret
from .foresight import follows_path
from .law_inputs import hold_written_in, intensity_of
from .life_tables import LifeYears, by_index, claim_rate, improvement_factor, rate_table, table_rate, true_age
from .lookups import spellings
from .names import RUNNING, BasisEntry
from .operators import TextValue, Value
from .scope import Context, Scope
from .table_inputs import pick_from_survivors
from .yearly_rates import ResolvedRate, from_today, in_stay, yearly_scale

_Layers = tuple[tuple[str, Rate], ...]  # rates whose options apply, each with its key


@dataclass(frozen=True)
class _RateOptions:
    """The options of a rate and of those that wrap it, the one that prevails first."""

    layers: _Layers

    def find(self, option: str) -> list[tuple[str, Any]]:
        settings = ((f"{key}.{option}", getattr(rate, option)) for key, rate in self.layers)
        return [(key, value) for key, value in settings if value is not None]

    def get(self, option: str) -> Any:
        return next((value for _, value in self.find(option)), None)


def resolve_rate(
    scope: Scope, rate: Rate | str, key: str, context: Context, in_formula: bool = False
) -> ResolvedRate:
    """Resolve the name of a basis entry, or a rate that is written at `key`.

    Only a rate read `in_formula` may be read on a date, and so keeps the context's `ending`.
    """
    plain = Context(context.time, context.ending and in_formula, context.life, context.shift)
    return _resolve(scope, rate, key, plain, (), (), ())


def resolve_scaled_rate(
    scope: Scope, rate: Rate | str, key: str, context: Context, move: str
) -> ResolvedRate:
    """Resolve a transition's rate for one `move`, under any scale that the basis has by that name."""
    named = scope.meanings.get(move)
    outer = ((key, named.entry),) if isinstance(named, BasisEntry) and isinstance(named.entry, Rate) else ()
    plain = Context(context.time, False, context.life, context.shift)
    return _resolve(scope, rate, key, plain, outer, (), (move,))


def _resolve(
    scope: Scope,
    rate: Rate | str,
    key: str,
    context: Context,
    outer: _Layers,
    defaults: _Layers,
    names: tuple[str, ...],
) -> ResolvedRate:
    """Follow a rate to its form. `names` are the move and the basis entries that have led to it."""
    if isinstance(rate, str):
        if rate not in scope.meanings and looks_like_table_name(rate) and (number := soa_number(rate)):
            return _resolve(scope, Rate(table=f"soa:{number}"), key, context, outer, defaults, names)
        named, entry = _entry(scope, rate, key)
        with scope.resolving(rate, named.key):
            return _resolve(scope, entry, named.key, context, outer + named.options, defaults, (*names, rate))
    if rate.of is not None:
        return _resolve(scope, rate.of, f"{key}.of", context, (*outer, (key, rate)), defaults, names)
    if rate.by is not None:
        case = _case(scope, rate, key, context)
        cases = rate.cases or {}
        return _resolve(
            scope, cases[case], f"{key}.cases.{case}", context, outer, ((key, rate), *defaults), names
        )
    if rate.form is None:
        raise ThieleError("this has options but no rate. Add force, law, q, l or table.", key=key)
    options = _RateOptions((*outer, (key, rate), *defaults))
    shifts = [scope.time(shift, place, context) for place, shift in options.find("age_shift")]
    context = replace(context, shift=context.shift + ops.total(shifts))
    varies = any(scope.resources.varied.varies(scope.basis, name) for name in names)
    with at_key(key):
        resolved = _RateForm(scope, rate, key, options, names[0] if varies else None).resolve(context)
    if shifts and context.shift not in scope.shifts_read:
        message = "the rate reads no age, so this changes nothing. Remove it."
        scope.warn(message, options.find("age_shift")[0][0])
    if options.get("clock") == "stay" and ENTRY not in resolved.force.reads:
        message = "the rate counts no years of its own, so this changes nothing. Remove it, or read stay."
        scope.warn(message, options.find("clock")[0][0])
    return resolved


def _entry(scope: Scope, name: str, key: str) -> tuple[BasisEntry, Rate]:
    named = scope.meanings.get(name)
    if not isinstance(named, BasisEntry):
        rates = [n for n, m in scope.meanings.items() if isinstance(m, BasisEntry) and n != "interest"]
        ways = f"Add it, or write a formula as {{ force = {show(name)} }}."
        if name.isidentifier():
            ways = f"Add {name} = {{ force = ... }}, {{ q = ... }}, {{ law = ... }} or {{ table = ... }}."
        if looks_like_table_name(name):
            ways = how_to_get(name)
        raise ThieleError(
            f"[basis] has no rate {show(name)}. {suggest(name, rates, 'Rates')} {ways}", key=key
        )
    if isinstance(named.entry, Generated) and paths_of(scope).of(name).growth is None:
        return replace(named, options=()), Rate(force=name)  # the name, as a formula, has the options in it
    if isinstance(named.entry, Paths | Generated):
        way_out = f'If these paths hold a level that is a force, write {{ force = "{name}" }}.'
        raise ThieleError(f"{show(name)} is not a rate of transition. {way_out}", key=key)
    if not isinstance(named.entry, Rate):
        written = list(named.entry) if isinstance(named.entry, tuple) else named.entry
        if any(written == law.name for law in scope.resources.registry.laws):
            raise ThieleError(f"{show(written)} is a law. Write {{ law = {show(written)} }}.", key=named.key)
        if isinstance(written, str) and written not in scope.meanings and looks_like_table_name(written):
            raise ThieleError(f"{show(written)} is not a rate. {how_to_get(written)}", key=named.key)
        raise ThieleError(bare_number(show(written)), key=named.key)
    return named, named.entry


def _case(scope: Scope, rate: Rate, key: str, context: Context) -> str:
    assert rate.by is not None
    if rate.by in RUNNING:
        message = f"{show(rate.by)} changes with time, and by takes a policy field. Write a formula with if."
        raise ThieleError(message, key=f"{key}.by")
    value = scope.of_life(rate.by, context)
    wanted, cases = scope.constant(value, f"{key}.by"), rate.cases or {}
    if wanted in cases:
        return str(wanted)
    for case in spellings(wanted, cases, rate.by):
        return case
    blame = RowFault if isinstance(value, TextValue) and value.from_row else ThieleError
    known = suggest(str(wanted), cases, "Cases")
    raise blame(f"no case for {rate.by} {show(wanted)}. {known}", key=f"{key}.cases")


@dataclass(frozen=True)
class _RateForm:
    """Resolves a rate that is a force, a law, a list or a table, under the options that apply to it.

    `varied_name` names the rate's parameters if it differs between scenarios, and is None otherwise.
    """

    scope: Scope
    rate: Rate
    key: str
    options: _RateOptions
    varied_name: str | None

    def resolve(self, context: Context) -> ResolvedRate:
        rate, options = self.rate, self.options
        years = LifeYears(self.scope, context, ENTERED if options.get("clock") == "stay" else ZERO)
        listed = isinstance(rate.q or rate.force, tuple) or rate.form in ("l", "table")
        self._refuse("beyond", not listed, "a list or a table")
        self._refuse("select_rows", rate.form != "table", "a select table")
        self._refuse("clock", rate.from_age is not None, "a rate by duration")
        if rate.form in ("force", "law"):
            if options.get("fractional") is None:
                return self._as_force(self._force(context, years))
            # The force fixes each year's probability, and the assumption spreads it within the year.
            start = years.of_age() if self.scope.fields.given(years.age_field) else years.of_duration()
            running = replace(context, time=T, ending=False)
            force = in_stay(self._force(running, replace(years, context=running)), T)
            if follows_path(self.scope, force):
                message = "this spreads a whole year of the force, and so would see its scenario's future."
                raise ThieleError(f"{message} Remove it.", key=options.find("fractional")[0][0])
            q = apply("exits", start, start + 1, data=(force, ZERO))
            return replace(self._as_probability(q, start, context), from_force=True)
        length = ONE
        table = rate_table(self.scope, rate, self.key) if rate.form == "table" else None
        if table is not None and table.by_claim is not None:
            self._check_claim_options(table.name)
            (figure, start, length), holds = claim_rate(years, table, self.key, options.get("beyond")), "q"
        elif table is not None:
            figure, start, holds = table_rate(
                years, table, self.key, options.get("select_rows"), options.get("beyond")
            )
        else:
            (figure, start), holds = self._written(context, years), "q"
            figure = in_stay(from_today(figure, start, self.scope.valuation_time()), start)
        factor = self._factor(context, start)
        if holds == "force":
            self._refuse("fractional", True, "probabilities")
            return self._as_force(ops.choose(ops.equal(figure, NEVER), NEVER, figure * factor))
        between = ops.choose(ops.exceeds(0, figure), 0, 1 - ops.exceeds(figure, 1 + 1e-12))
        reason = ("the probability is ", figure, " at t = ", start, ". It must lie between 0 and 1.")
        q = ops.require(figure, between, self.key, *reason)
        scaled = q if factor is ONE else ops.choose_at_edge(ops.exceeds(1, q), q * factor, 1)
        return replace(self._as_probability(ops.at_most_certain(scaled), start, context, length), unscaled=q)

    def _varied(self, part: str, value: Expr) -> Expr:
        """Make a parameter of a number in a rate that differs between scenarios."""
        if self.varied_name is None:
            return value
        return self.scope.resources.varied.number(self.scope.basis, f"{self.varied_name}.{part}", value)

    def _check_claim_options(self, name: str) -> None:
        self._refuse("select_rows", True, "a select table")
        if self.options.get("clock") is None:
            raise ThieleError(
                f'{name} is by claim duration. Add clock = "stay", or "policy" if the claim begins at entry.',
                key=self.key,
            )
        if self.options.get("dependent"):
            key = self.options.find("dependent")[0][0]
            raise ThieleError(f"this option is for yearly rates, which {name} has not. Remove it.", key=key)

    def _refuse(self, option: str, unfit: bool, owner: str) -> None:
        if unfit and getattr(self.rate, option) is not None:
            raise ThieleError(f"this option is for {owner}. Remove it.", key=f"{self.key}.{option}")

    def _as_force(self, force: Expr) -> ResolvedRate:
        if self.options.get("dependent"):
            key = self.options.find("dependent")[0][0]
            raise ThieleError("a force is the same alone or beside others. Remove this option.", key=key)
        return ResolvedRate(self.key, force)

    def _as_probability(self, q: Expr, start: Expr, context: Context, length: Expr = ONE) -> ResolvedRate:
        """`q` is for the `length` years from `start`."""
        fractional, fraction = self.options.get("fractional") or "uniform", (context.time - start) / length
        dependent = bool(self.options.get("dependent"))
        return ResolvedRate(
            self.key, ZERO, dependent, q, fraction, fractional, start, length
        ).with_probability(q)

    def _factor(self, running: Context, start: Expr | None = None) -> Expr:
        """The product of the scales and the improvement.

        For a yearly figure whose year began at `start`, a scale's jumps act when they come, and its smooth
        parts are read at `start`.
        """
        factor, yearly = ONE, start is not None
        context = running if start is None else replace(running, time=start, ending=False)
        for key, written in self.options.find("scale"):
            scale = self.scope.quantity(written, key, running)
            if start is not None:
                scale = yearly_scale(scale, start, self.scope.valuation_time())
            factor *= ops.require(
                scale, 1 - ops.exceeds(0, scale), key, "", scale, " is negative. Use 0 or more."
            )
        if self.varied_name is not None:
            factor = self.scope.resources.varied.quantity(
                self.scope.basis, f"{self.varied_name}.scale", factor
            )
        for key, improvement in self.options.find("improvement")[:1]:
            factor *= improvement_factor(
                self.scope, improvement, key, context, yearly, self.options.get("beyond")
            )
        return factor * self.scope.resources.tracer.by_age(self.key, partial(true_age, self.scope, context))

    def _force(self, context: Context, years: LifeYears) -> Expr:
        written, key = self.rate.force, f"{self.key}.force"
        if written is None:
            force = self._law(context, years)
        elif isinstance(written, tuple):
            force = self._list([self.scope.quantity(x, key, context) for x in written], years, key, NEVER)
        else:
            force = self.scope.quantity(written, key, context)
            if self.varied_name is not None:
                force = self.scope.resources.varied.quantity(self.scope.basis, self.varied_name, force)
        return force * self._factor(context)

    def _list(self, entries: list[Expr], years: LifeYears, key: str, certain: Expr) -> Expr:
        index, beyond = years.completed(), self.options.get("beyond")
        pick = partial(self.scope.resources.tracer.pick, key)
        return by_index(entries, index, beyond, certain, key, "the list", "year", 1, pick)

    def _written(self, context: Context, years: LifeYears) -> tuple[Expr, Expr]:
        rate, key = self.rate, f"{self.key}.{self.rate.form}"
        start = years.of_duration() if rate.from_age is None else years.of_age()
        at_start = replace(context, time=start, ending=False)
        if rate.l is not None:
            entries = [const(q) for q in _from_survivors(rate.l, rate.from_age or 0, key)]
        elif isinstance(rate.q, tuple):
            entries = [self.scope.quantity(q, key, at_start) for q in rate.q]
            entries = [q if q.constant is None else const(q.constant) for q in entries]  # a table's cells
            for place, q in enumerate(entries, 1):
                if not 0 <= (q.constant or 0) <= 1:
                    message = f"{show(q.constant)} is not a probability. It must lie between 0 and 1."
                    raise ThieleError(message, key=f"{key}[{place}]")
        else:
            return self._varied("q", self.scope.quantity(rate.q or 0, key, at_start)), start
        if rate.from_age is None:
            return self._list(entries, years, key, ONE), start
        index = years.whole_age() - rate.from_age
        beyond, tracer = self.options.get("beyond"), self.scope.resources.tracer
        pick = (
            partial(tracer.pick, key)
            if rate.l is None
            else partial(pick_from_survivors, tracer, key, np.array(rate.l))
        )
        return by_index(entries, index, beyond, ONE, key, "the list", "age", rate.from_age, pick), start

    def _law(self, context: Context, years: LifeYears) -> Expr:
        scope, key, tracer = self.scope, self.key, self.scope.resources.tracer
        with at_key(f"{key}.law"):
            law = scope.resources.registry.law(self.rate.law or "")
        scope.resources.credit(key, law.name, law.source)
        declared, written = declarations(law), self.rate.model_extra or {}
        for name in written.keys() - declared.keys():
            known = suggest(name, declared, "Parameters")
            raise ThieleError(f"{show(law.name)} has no such parameter. {known}", key=f"{key}.{name}")
        bound: dict[str, Value] = {"infinity": NEVER}
        if years.origin is not ZERO:  # a select law counts from the start of the stay, as a select table does
            bound["t"] = ops.since(context.time, years.origin)
        fixed: dict[str, Any] = {}
        for name, parameter in declared.items():
            place = f"{key}.{name}"
            if name not in written and parameter.field.is_required():
                raise ThieleError(f"{show(law.name)} needs this parameter. Add it.", key=place)
            default = parameter.field.get_default(call_default_factory=True)
            fixed[name] = setting = interpret(parameter, written.get(name, default), place)
            if isinstance(setting, FieldFormula) and not isinstance(setting.source, tuple | AtAge):
                value = scope.quantity(setting.source, place, context)
                bound[name] = self._varied(name, value)
                scope.bounds.append((parameter, place, value))
                fixed[name] = tracer.untraced(value).constant
            elif isinstance(setting, str | float | int):
                number = None if isinstance(setting, str) else tracer.number(place, setting)
                bound[name] = TextValue(setting) if isinstance(setting, str) else number or const(setting)
            elif parameter.numeric and setting is not None:
                raise ThieleError("this is a number or a formula. To solve for it, name a field.", key=place)
        varying = [name for name in bound if name in fixed and fixed[name] is None]
        instance = law.model_construct(**fixed) if varying else validate(law, fixed, key)
        numbers = {name: value for name, value in bound.items() if name in fixed and isinstance(value, Expr)}
        if (formula := instance.formula()) is not None:
            hold_written_in(tracer, instance, numbers)
            return scope.quantity(formula, key, replace(context, bound=tuple(bound.items())))
        fixed |= {name: scope.evaluated(bound[name], f"{key}.{name}") for name in varying}
        return intensity_of(
            tracer, validate(law, fixed, key), numbers, scope.entry_age(context) + context.time
        )


def _from_survivors(survivors: tuple[float, ...], first_age: int, key: str) -> Floats:
    counts = np.array(survivors)
    if len(counts) < 2 or counts[0] <= 0 or counts[-1] < 0:
        raise ThieleError("give survivors at two ages or more, the first above 0 and none below.", key=key)
    if (rising := np.diff(counts) > 0).any():
        at = int(rising.argmax()) + 1
        raise ThieleError(
            f"survivors rise to {show(counts[at])} at age {first_age + at}. Correct it.", key=key
        )
    return probabilities_from_survivors(counts)
