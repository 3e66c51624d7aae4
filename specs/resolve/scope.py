"""The scope of formulas: a policy's fields and the spec's definitions, on one basis."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .. import limits
from ..errors import ThieleError, at_key, show, suggest
from ..language.base import AtAge, Quantity, is_number
from ..language.contract import Contract
from ..language.declarations import Declaration, Use
from ..language.formula import Name, Syntax, names_in, parse
from ..language.product import usual_sex
from ..model import operations as ops
from ..model.evaluation import Evaluator, Policies
from ..model.expression import ENTRY, RESERVE, TIME, ZERO, Expr, T, const, field, walk
from ..model.resolved import Model
from .fields import FieldFormula, Fields, Unknown
from .names import FUNCTIONS, FUNCTIONS_THAT_GIVE_WAY, RUNNING, NamedAccount, keyed_updates, meanings
from .operators import TextValue, Value, as_number, number
from .resources import Resources

POLICY_ONLY = ("duration", "state", "state_duration", "count")
FIXED = (*POLICY_ONLY, "entry_age", "entry_year", "term", "factor")
_TIMES = ("term", "duration", "state_duration")  # the fields that move a date of every model
SEXES = ("male", "female")
RELATIVE_SEXES = ("same", "opposite")  # a further life's, where its field takes these words


@dataclass(frozen=True)
class Context:
    """Where a formula is read: at which time, for which life, and with which local names.

    `life` is None for the first life, and `shift` is the years added to its age. `reserve` resolves that
    name, and is None where it may not be read. `in_policy` allows the fields in `POLICY_ONLY`. A scenario's
    path may be read as far as `known_until` or, if that is None, as far as `time`.
    """

    time: Expr = T
    ending: bool = False  # on an anniversary, `policy_year` is the year that ends
    life: str | None = None
    shift: Expr = ZERO
    reserve: "Callable[[Scope, Sequence[Value]], Expr] | None" = None
    in_policy: bool = False
    bound: tuple[tuple[str, Value], ...] = ()  # parameters of a formula or law
    balances: tuple[tuple[str, Expr], ...] = ()  # of accounts, as they stand within a change or an update
    known_until: Expr | None = None


HERE = Context()


@dataclass(frozen=True)
class LinkedRate:
    """What a rate of `index_linked` is made of: a basis entry, its log index at `T`, and any limits."""

    name: str
    log_index: Expr
    floor: Expr | None
    cap: Expr | None


class NestedModels(Protocol):
    """Gives the models that `pv` values. `states` and `payments` have the names of the contract's."""

    states: tuple[str, ...]
    payments: tuple[str, ...]

    @property
    def scope_of(self) -> "Callable[[str], Scope]":
        """The function that gives the ordinary scope of a basis."""

    def model(self, basis: str, payments: frozenset[str] | None, state: int) -> Model:
        """Return the model to read in `state`, on a basis with only these payments, or all for None."""


class Scope:
    """Resolves the numbers, formulas and fields of one policy to expressions, on one basis.

    It records what was read, for the checks of bounds and the warnings that follow.
    """

    def __init__(
        self,
        resources: Resources,
        fields: Fields,
        contract: Contract,
        resolve_syntax: "Callable[[Scope, Syntax, str, Context], Value]",
        basis: str = "",
        at_entry: bool = False,
    ) -> None:
        self.resources = resources
        self.fields = fields
        self.contract = contract
        self._resolve_syntax = resolve_syntax
        self.basis = basis
        self.at_entry = at_entry  # as when solving: the valuation date is entry
        self.meanings = meanings(resources.spec, contract, basis)
        self.updates = keyed_updates(resources.spec, contract)
        self.nested: NestedModels | None = None  # it is None while the contract is being made
        self.valued: Scope | None = None  # where `pv` reads this basis, the scope whose formula reads it
        self.hides_accounts = False  # a balance is then a mere name, by which `pv` finds what reads it
        # The numbers that were read and have a declaration to keep to, each with its key.
        self.bounds: list[tuple[Declaration, str, Expr]] = []
        # What each numeric field, and each key of the spec, came to wherever it was read.
        self.numbers_read: dict[tuple[str, Expr], None] = {}
        self.quantities_read: dict[tuple[str, Expr], None] = {}
        self.shared_with: dict[str, str] = {}  # by fixed field, a further life whose rate reads it
        self.shifts_read: set[Expr] = set()
        self.linked_rates: dict[Expr, LinkedRate] = {}  # by the rate for the year that begins at `T`
        self.curve_tables: set[object] = set()  # the tables of the curves that were read
        self.basis_paths: object = None  # what `paths_of` keeps, once a path has been read
        self.log_indices: dict[Expr, Expr] = {}  # by the force of each path that a formula has read
        self.warnings: list[ThieleError] = []
        self.resolved: dict[Hashable, Value] = {}
        self.formula_fields: dict[
            tuple[Value, str], str
        ] = {}  # fields that are formulas, by value and spelling
        self._open: list[str] = []
        self.terms = 0
        for name in fields.settings:
            if name in self.meanings or name in (*RUNNING, *FUNCTIONS):
                rival = self.meanings[name].key if name in self.meanings else "a name in every formula"
                raise ThieleError(
                    f"{show(name)} is both a policy field and {rival}. Rename one of them.",
                    key=self.meanings[name].key if name in self.meanings else f"policy.{name}",
                )

    def warn(self, message: str, key: str) -> None:
        """Note a warning about the spec at `key`, for `spec_warnings` to report."""
        self.warnings.append(ThieleError(message, key=key))

    def forget(self, is_provisional: Callable[[Expr], bool]) -> None:
        """Drop the records of values that no check can evaluate, such as those read within an update."""
        self.bounds[:] = [bound for bound in self.bounds if not is_provisional(bound[2])]
        for records in (self.numbers_read, self.quantities_read):
            # No check evaluates an update's own assignment, and an error may need its key.
            for key, value in [record for record in records if ".set[" not in record[0]]:
                if is_provisional(value):
                    del records[key, value]

    def quantity(self, written: Quantity, key: str, context: Context = HERE) -> Expr:
        """Resolve a number, a formula, or a list by policy year, to a numeric expression."""
        if not isinstance(written, tuple):
            return number(self.value(written, key, context), key)
        year = self.policy_year(context)
        entries = [self.quantity(entry, key, context) for entry in written]
        way_out = f" is needed, but the list has {len(entries)} entries. Extend it, or shorten the term."
        chosen = self.resources.tracer.pick(key, entries, ops.least(year, len(entries)) - 1)
        return ops.require(chosen, ops.at_most(year, len(entries)), key, "policy year ", year, way_out)

    def value(self, written: float | str, key: str, context: Context = HERE) -> Value:
        """Resolve a number or a formula, which may give text. `key` is where the spec has it."""
        if (traced := self.resources.tracer.number(key, written)) is not None:
            return traced
        if not isinstance(written, str):
            self.quantities_read[key, const(written)] = None
            return const(written)
        self.terms *= bool(self._open)  # each formula has its own allowance
        with at_key(key):
            tree = parse(written)
            bound = dict(context.bound)
            for name in names_in(tree):  # also in a branch that this policy does not take
                if name not in bound and not self.knows(name) and name not in FUNCTIONS_THAT_GIVE_WAY:
                    names = [*bound, *self.fields.settings, *self.meanings, *RUNNING, *FUNCTIONS]
                    raise ThieleError(f"no name {show(name)}. {suggest(name, names, 'Names')}")
            value = self._resolve_syntax(self, self.resources.tracer.formula(key, tree), key, context)
        if isinstance(value, Expr):
            value = self.resources.tracer.shifted(key, written, value)
            self.quantities_read[key, value] = None
        return value

    def value_or_list(self, written: Quantity, key: str, context: Context) -> Value:
        """Resolve a list by policy year as `quantity` does, and anything else as `value` does."""
        if isinstance(written, tuple):
            return self.quantity(written, key, context)
        return self.value(written, key, context)

    def time(self, written: Quantity | AtAge, key: str, context: Context = HERE) -> Expr:
        """Resolve a time or `{ age = 65 }` to years since entry. It may not itself change with time."""
        if isinstance(written, AtAge):
            return self.time(written.age, f"{key}.age", context) - self.field("entry_age")
        time = self.quantity(written, key, context)
        if time.reads & {TIME, RESERVE}:
            raise ThieleError(
                f"{show(written)} changes with time, so it cannot be a time. Use fields.", key=key
            )
        # Equal dates must be one expression, even if a parameter gives one of them.
        return time if time.constant is None else const(time.constant)

    def is_policy_time(self, written: object) -> bool:
        """Whether this is `term` or an age, in place or in a field, which never count from a stay's start."""
        if isinstance(written, str) and written != "term" and self.fields.has(written):
            setting = self.fields.setting(written)
            return isinstance(setting, FieldFormula) and isinstance(setting.source, AtAge)
        return written == "term" or isinstance(written, AtAge)

    def constant(self, value: Value, key: str) -> float | str:
        """Evaluate something that shapes the model for this policy. It may not change, or be solved for.

        The inputs that it reads are recorded as having no derivative.
        """
        return self.evaluated(self.resources.tracer.held(value) if isinstance(value, Expr) else value, key)

    def evaluated(self, value: Value, key: str) -> float | str:
        """Do as `constant` does, for a caller that itself sees to the derivatives by what the value reads."""
        if isinstance(value, TextValue):
            return value.text
        if value.reads & {TIME, ENTRY, RESERVE, self.fields.solving()}:
            raise ThieleError(
                "this shapes the contract, so it can neither change with time nor be solved for. "
                "Give it a fixed value.",
                key=key,
            )
        row = Policies(1, {name: np.array([self.fields.number(name)]) for name in sorted(value.reads)})
        evaluator = Evaluator(row)
        if np.isnan(evaluated := evaluator.at(value, (0,))):
            raise evaluator.why_missing(value, (0,)) or ThieleError("this is not a number.", key=key)
        return evaluated

    def knows(self, name: str) -> bool:
        """Whether a formula may read this name."""
        return (
            name in (*RUNNING, *FUNCTIONS)
            or name in self.meanings
            or self.fields.has(name)
            or self.life_aged(name) is not None
        )

    def life_aged(self, name: str) -> str | None:
        """The life whose age a name such as `spouse_age` is, or None."""
        life = name.removesuffix("_age")
        return life if life != name and self.fields.has(f"{life}_entry_age") else None

    def policy_year(self, context: Context) -> Expr:
        """The policy year at the context's time, counting from 1."""
        year = ops.ceil(context.time) if context.ending else ops.floor(context.time) + 1
        return ops.greatest(year, 1)

    def valuation_time(self) -> Expr:
        """The valuation date, in years since entry."""
        return ZERO if self.at_entry else self.field("duration")

    def entry_age(self, context: Context) -> Expr:
        """The age at entry of the context's life, with any age shift."""
        self.shifts_read.add(context.shift)
        return number(self.of_life("entry_age", context), "policy.entry_age") + context.shift

    def of_life(self, name: str, context: Context) -> Value:
        """Resolve a field of the context's life: for the spouse, `sex` is `spouse_sex`."""
        name = f"{context.life}_{name}" if context.life else name
        if not self.fields.has(name):
            raise self.fields.missing(name)
        value = self.field_value(name, context)
        # A further life's sex is not declared, and a formula would take any other word for "not female".
        if name.endswith("_sex") and not (isinstance(value, TextValue) and usual_sex(value.text) in SEXES):
            written = show(value.text) if isinstance(value, TextValue) else "a number"
            raise self.fields.error(name, f"{written} is not a sex. Write male or female.")
        return value

    def field(self, name: str) -> Expr:
        """Resolve a field that must be a number."""
        return number(self.field_value(name), f"policy.{name}")

    def field_value(self, name: str, context: Context = HERE) -> Value:
        """Resolve a field to an expression or text, and record the bounds that it must keep to."""
        key = f"policy.{name}"
        inner = replace(context, life=None, shift=ZERO, bound=(), in_policy=True)
        value = self.memoised(name, key, inner, lambda: self._field(name, key, inner))
        if name in _TIMES and isinstance(value, Expr):
            value = self.resources.tracer.held(value)
        is_age = name.endswith("_entry_age")
        # A further life's age keeps to the first's bounds, which catch a year of birth.
        declared = self.fields.declared.get(name, self.fields.declared["entry_age"] if is_age else None)
        if (
            isinstance(value, Expr)
            and value.reads & {TIME, ENTRY, RESERVE}
            and (name in FIXED or is_age or (declared and Use.CONSTANT in declared.uses))
        ):
            raise ThieleError(
                "this field cannot change with time. Give one number, or a formula of fields.", key=key
            )
        if isinstance(value, Expr) and TIME in value.reads:  # a running value is of the life being read
            running = replace(inner, life=context.life, shift=context.shift)
            value = self.memoised(name, key, running, lambda: self._field(name, key, running))
        elif context.life and not name.startswith(f"{context.life}_"):
            self.shared_with[name] = context.life
        if isinstance(value, Expr):
            self.numbers_read[name, value] = None
        if declared and declared.numeric and isinstance(value, Expr):
            self.bounds.append((declared, self.fields.key(name), value))
        return value

    def _field(self, name: str, key: str, context: Context) -> Value:
        setting = self.fields.setting(name)
        if setting is None:
            raise self.fields.missing(name)
        if isinstance(setting, Unknown):
            return field(name)
        if isinstance(setting, FieldFormula):
            source = setting.source
            if isinstance(source, AtAge):
                return self.time(source, key, context)
            if isinstance(source, tuple):
                return self.quantity(source, key, context)
            if not (setting.maybe_text and self._is_text(str(source), name)):
                return self._formula_field(name, source, key, context)
            setting = source
        if name.endswith("_sex") and name in self.fields.declared and setting in RELATIVE_SEXES:
            first = self.field_value("sex", context)
            assert isinstance(first, TextValue)
            setting = SEXES[(SEXES.index(first.text) + (setting == "opposite")) % 2]
        if isinstance(setting, str):
            declared = self.fields.declared.get("sex" if name.endswith("_sex") else name)
            words = () if declared is None or declared.takes_text else tuple(declared.words)
            return TextValue(setting, name, name in self.fields.columns, words)
        if is_number(setting) or isinstance(setting, bool):
            return self.resources.tracer.number(key, setting) or const(float(setting))  # type: ignore[arg-type]
        raise ThieleError(f"{show(name)} is neither a number nor text, so no formula can read it.")

    def _formula_field(self, name: str, source: float | str, key: str, context: Context) -> Value:
        declared = self.fields.declared.get(name)
        if (
            declared
            and declared.words
            and isinstance(source, str)
            and source.isalpha()
            and not self.knows(source)
        ):
            words = suggest(source, declared.words, "Words")
            raise ThieleError(f"{show(source)} is not a number, a field or a known word. {words}", key=key)
        value = self.value(source, key, context)
        if isinstance(source, str) and isinstance(value, Expr) and as_number(source) is None:
            self.formula_fields[value, source.strip().casefold()] = name
        return value

    def _is_text(self, source: str, name: str) -> bool:
        try:
            tree = parse(source)
        except ThieleError:
            return True
        if isinstance(tree, Name) and name not in self.fields.declared:
            return tree.name == name or not self.fields.has(tree.name)
        # A word with hyphens, such as end-of-year, also parses; anything else is a formula with a wrong name.
        return source.replace("-", "").replace("_", "").isalnum() and not all(map(self.knows, names_in(tree)))

    @contextmanager
    def resolving(self, name: str, key: str) -> Iterator[None]:
        """Mark a name as being resolved, so as to refuse a circular or too deeply nested definition."""
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise ThieleError(f"these are defined in a circle: {circle}. Give one a value.", key=key)
        if len(self._open) > limits.FORMULA_NESTING:
            raise ThieleError(f"names nest more than {limits.FORMULA_NESTING} deep. Merge some.", key=key)
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()

    @contextmanager
    def resolving_account(self, name: str) -> Iterator[None]:
        """As `resolving`. A formula that reads the account may be read again by its changes and updates."""
        outer, key = self._open, self.meanings[name].key
        if name not in outer:
            self._open = [each for each in outer if isinstance(self.meanings.get(each), NamedAccount)]
        try:
            with self.resolving(name, key):
                yield
        finally:
            self._open = outer

    def memoised(self, name: str, key: str, context: Context, resolve: Callable[[], Value]) -> Value:
        """Call `resolve` only the first time that a name is read in this context."""
        # Each payment reads the reserve in its own way, but they can share whatever does not read it.
        shared = (name, replace(context, reserve=None), "beside any reserve") if context.reserve else None
        if shared in self.resolved:
            return self.resolved[shared]
        if (name, context) not in self.resolved:
            with self.resolving(name, key):
                self.resolved[name, context] = value = resolve()
            if shared and isinstance(value, Expr) and not _reads_a_value(value):
                self.resolved[shared] = value
        return self.resolved[name, context]


def _reads_a_value(formula: Expr) -> bool:
    """Whether a formula reads `reserve` or `pv`, which depend on the state and date of the payment."""
    return RESERVE in formula.reads or any(part.op == "pv" for part in walk([formula]))
