"""Parsed formulas to expressions: the operators, and what each sort of name stands for.

Rates, look-up tables and accounts hold formulas of their own, which they read through the `Scope`. So that no
import is circular, a scope is handed `resolve_syntax` when it is made.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from .. import limits
from ..errors import ThieleError, show
from ..language.basis import Curve, Rate
from ..language.formula import COMPARISONS, Call, Name, Operation, Syntax
from ..language.scenarios import Generated, Paths
from ..model import operations as ops
from ..model.expression import ENTERED, ENTRY, NEVER, ZERO, Expr, T, apply, const, substitute
from .accounts import balance, without_rounding
from .basis_paths import paths_of
from .current_curve import is_current
from .foresight import only_if_past
from .increases import IncreaseCall, usage
from .indices import curve_rate, entry_force
from .lookups import look_up
from .names import (
    FUNCTIONS,
    FUNCTIONS_THAT_GIVE_WAY,
    ON_VALUATION_DATE,
    PRESENT_VALUE,
    PRODUCT_FUNCTIONS,
    PRODUCT_KEY,
    RUNNING,
    BasisEntry,
    NamedAccount,
    NamedFormula,
    NamedTable,
)
from .operators import TextValue, Value, call_function, compare, number, operate
from .path_entries import level_value
from .product_functions import ProductCall
from .rates import resolve_rate
from .reserves import PV_USAGE, present_value
from .scope import POLICY_ONLY, Context, Scope


def resolve_syntax(scope: Scope, tree: Syntax, key: str, context: Context) -> Value:
    """Resolve a parsed formula, which the spec has at `key`, to an expression or text."""
    scope.terms += 1
    if scope.terms > limits.FORMULA_TERMS:
        raise ThieleError(
            f"the formulas are too large once written out: the limit is {limits.FORMULA_TERMS:,} terms. "
            "Use a look-up table."
        )
    match tree:
        case Name(name):
            return _name(scope, name, None, key, context)
        case Call(name, arguments) if name in FUNCTIONS_THAT_GIVE_WAY and not _is_redefined(scope, name, key):
            if name == ON_VALUATION_DATE:
                return _on_valuation_date(scope, arguments, key, context)
            if name in PRODUCT_FUNCTIONS:
                return ProductCall(scope, arguments, key, context, resolve_syntax).value(name)
            if name == PRESENT_VALUE:
                values = [resolve_syntax(scope, node, key, context) for node in arguments]
                return present_value(scope, values, context)
            return IncreaseCall(
                scope, arguments, key, context, lambda node, inner: resolve_syntax(scope, node, key, inner)
            ).value(name)
        case Call(name, arguments):
            return _name(
                scope, name, [resolve_syntax(scope, node, key, context) for node in arguments], key, context
            )
        case Operation(symbol, operands) if symbol in COMPARISONS:
            left, right = (resolve_syntax(scope, node, key, context) for node in operands)
            _refuse_unquoted(scope, left, right)
            _refuse_unquoted(scope, right, left)
            if isinstance(left, Expr) and isinstance(right, Expr):
                left, right = scope.resources.tracer.compared(left, right)
            return compare(symbol, *(without_rounding(left, right) if scope.updates else (left, right)))
        case Operation("if" | "and" | "or" as symbol, operands):

            def operand(node: Syntax) -> Value:
                value = resolve_syntax(scope, node, key, context)
                is_condition = node is operands[0] and isinstance(value, Expr)
                return scope.resources.tracer.compared(number(value), ZERO)[0] if is_condition else value

            return operate(symbol, operands, operand)
        case Operation(symbol, operands):
            return operate(symbol, operands, lambda node: resolve_syntax(scope, node, key, context))
    return TextValue(tree) if isinstance(tree, str) else const(tree)


def _on_valuation_date(scope: Scope, arguments: Sequence[Syntax], key: str, context: Context) -> Expr:
    """Read a formula in the policy year that runs at `duration`; from the term on, in the last year."""
    if len(arguments) != 1:
        raise ThieleError(f"{ON_VALUATION_DATE} takes one value. Write {ON_VALUATION_DATE}(1.03 ** t).")

    def read(time: Expr, ending: bool) -> Expr:
        then = replace(context, time=time, ending=ending, reserve=None, in_policy=True)
        return number(resolve_syntax(scope, arguments[0], key, then))

    now, term = ops.greatest(scope.field("duration"), 0), scope.field("term")
    running = read(now, False)
    if ENTRY in running.reads:
        raise ThieleError("the stay on the valuation date cannot be read here. Use t or policy_year.")
    return running if term is NEVER else ops.choose(ops.less(now, term), running, read(term, True))


def _is_redefined(scope: Scope, name: str, key: str) -> bool:
    """Whether a definition hides the function `name` from the formula at `key`. Products ignore a spec's."""
    meaning = scope.meanings.get(name)
    return meaning is not None and (meaning.key.startswith(PRODUCT_KEY) or not key.startswith(PRODUCT_KEY))


def _refuse_unquoted(scope: Scope, value: Value, word: Value) -> None:
    """Refuse to compare text with a field such as "18-30", which is a formula and would never equal it."""
    if isinstance(word, TextValue) and (name := scope.formula_fields.get((value, word.text.casefold()))):
        raise ThieleError(
            f"{show(word.text)} is read as a formula, but compared with text. "
            f"Write {name} = \"'{word.text}'\".",
            key=f"policy.{name}",
        )


def _name(scope: Scope, name: str, arguments: list[Value] | None, key: str, context: Context) -> Value:
    """Resolve a name. `arguments` is None if it is written without brackets."""
    bound, meaning = dict(context.bound), scope.meanings.get(name)
    if name in bound and arguments is None:
        return bound[name]
    if name in FUNCTIONS:
        return call_function(name, [number(argument) for argument in arguments or ()])
    if name == "reserve":
        if context.reserve is None:
            raise ThieleError(
                "only a payment's amount, a move's factor or an update can read reserve. Remove it."
            )
        return context.reserve(scope, arguments or ())
    if isinstance(meaning, NamedTable):
        call = Context(bound=tuple(("", argument) for argument in arguments or ()))
        if (name, call) not in scope.resolved:
            scope.resolved[name, call] = look_up(scope, name, meaning, arguments or [])
        return scope.resolved[name, call]
    if isinstance(meaning, NamedAccount):
        amount = balance(scope, name, meaning, arguments, context)
        return only_if_past(scope, amount, number(arguments[0]), name, key, context) if arguments else amount
    if isinstance(meaning, NamedFormula):
        return _formula(scope, name, meaning, arguments or [], context)
    if arguments is not None:
        raise ThieleError(f"{show(name)} is a value and takes no brackets. To multiply, write *.")
    if isinstance(meaning, BasisEntry):
        return _basis_entry(scope, name, meaning, replace(context, bound=(), in_policy=False))
    if name in RUNNING:
        return _running(scope, name, context)
    return _named_field(scope, name, context)


def _named_field(scope: Scope, name: str, context: Context) -> Value:
    if name in POLICY_ONLY and not context.in_policy:
        raise ThieleError(
            f"{show(name)} is fixed on the valuation date, and may be read only in [policy]. "
            "For a running value, write t or stay."
        )
    if name in PRODUCT_FUNCTIONS and not scope.fields.has(name):
        raise ThieleError(f"no name {show(name)}. Define it in [formulas], or remove it.")
    if name in FUNCTIONS_THAT_GIVE_WAY and not scope.fields.has(name):
        written = {ON_VALUATION_DATE: f"{name}(1.03 ** t)", PRESENT_VALUE: PV_USAGE}.get(name) or usage(name)
        raise ThieleError(f"{name} is a function. Write {written}.")
    if name == "entry_age":
        return scope.entry_age(context)
    if name == "sex":
        return scope.of_life(name, context)
    if not scope.fields.has(name):
        life = scope.life_aged(name)
        return scope.entry_age(context if life == context.life else Context(life=life)) + context.time
    return scope.field_value(name, context)


def _running(scope: Scope, name: str, context: Context) -> Expr:
    time = context.time
    running: dict[str, Callable[[], Expr]] = {
        "t": lambda: time,
        "age": lambda: scope.entry_age(context) + time,
        "year": lambda: scope.field("entry_year") + time,
        "policy_year": lambda: scope.policy_year(context),
        "valuation_time": scope.valuation_time,
        "elapsed": lambda: time - scope.valuation_time(),
        "stay": lambda: ops.since(time, ENTERED),
        "entered": lambda: ENTERED,
    }
    return running[name]()


def _formula(
    scope: Scope, name: str, formula: NamedFormula, arguments: list[Value], context: Context
) -> Value:
    if len(arguments) != len(formula.parameters):
        wanted = f"{name}({', '.join(formula.parameters)})" if formula.parameters else name
        raise ThieleError(f"{name} is given {len(arguments)} values. Write {wanted}.")
    inner = replace(context, bound=tuple(zip(formula.parameters, arguments, strict=True)), in_policy=False)
    return scope.memoised(
        name, formula.key, inner, lambda: scope.value_or_list(formula.body, formula.key, inner)
    )


def _basis_entry(scope: Scope, name: str, meaning: BasisEntry, context: Context) -> Value:

    entry = meaning.entry
    if name == "interest" and is_current(scope):
        raise ThieleError('"current" interest is a whole curve, which no formula can read. Remove it here.')
    if isinstance(entry, Curve):
        return curve_rate(scope, name, meaning, entry, context)
    if isinstance(entry, Paths | Generated):
        if paths_of(scope).of(name).growth is None:
            return scope.memoised(
                f"{name} ", meaning.key, context, lambda: level_value(scope, name, meaning, context)
            )
        return substitute(apply("expm1", entry_force(scope, name, meaning)), {T: context.time})
    if isinstance(entry, Rate):
        if (rate := resolve_rate(scope, name, meaning.key, context, in_formula=True)).dependent:
            raise ThieleError(
                f"{show(name)} is dependent, so it has no force by itself. Read a rate that acts alone."
            )
        return rate.force
    value = scope.memoised(
        name, meaning.key, context, lambda: scope.value_or_list(entry, meaning.key, context)
    )
    for key, options in meaning.options:
        if options.scale is None or options.model_fields_set != {"scale"}:
            raise ThieleError(f"{show(name)} is not a rate, so it takes no option but scale.", key=key)
        value = number(value, key) * scope.quantity(options.scale, f"{key}.scale", context)
    varied = scope.resources.varied
    if isinstance(value, Expr) and varied.varies(scope.basis, name):
        return varied.quantity(scope.basis, name, value)
    return value
