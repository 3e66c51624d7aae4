"""Reading an account's balance in a formula.

On a date a balance is read as the reserve is: after the changes and updates in arrears, and before those in
advance. So everything that happens on one date sees the same balance.
"""

from ..errors import ThieleError
from ..model import operations as ops
from ..model.accounts import NOT_OPEN
from ..model.expression import ZERO, Expr, T, apply, field, substitute, walk
from .account_links import updated_together
from .account_systems import SystemBuilder, carried_names
from .names import NamedAccount
from .operators import Value, number
from .reserves import UPDATED
from .scope import Context, Scope

# Relative. It is far above the rounding of a balance, and far below any difference that a contract means.
_SAME_AMOUNT = 1e-10


def balance(
    scope: Scope, name: str, named: NamedAccount, arguments: list[Value] | None, context: Context
) -> Expr:
    """Resolve an account's balance at the time in `arguments`, or at the context's time if that is None."""
    if scope.hides_accounts:
        return field(UPDATED + name + ">")
    if (present := dict(context.balances).get(name)) is not None:
        if arguments is None and (context.time is T or not scope.updates):
            return present
        if name in _updated(scope):
            raise ThieleError(
                f"an update, or an account that works with one, can read only the present balance of {name}. "
                "To keep an earlier balance, assign it to another account."
            )
        if carried_names([present]):
            raise ThieleError(f"an account's change can read only its present balance. Write {name}.")
    if arguments is not None and len(arguments) != 1:
        raise ThieleError(f"{name} is given {len(arguments)} values. Write {name}, or {name}(time).")
    time, now = context.time if arguments is None else number(arguments[0]), scope.valuation_time()
    amount = substitute(_at_t(scope, name), {T: time})
    too_early = (f"{name} is read at t = ", time, NOT_OPEN)
    return ops.require(amount, ops.at_most(now, time), named.key, *too_early)


def _updated(scope: Scope) -> list[str]:
    return updated_together(scope) if scope.updates else []


def _at_t(scope: Scope, name: str) -> Expr:
    """The balance at `T`. The accounts that work together are all resolved when the first is read."""
    if (name, "balance") not in scope.resolved:
        members = _updated(scope)
        with scope.resolving_account(name):
            builder = (
                SystemBuilder(scope, members, scope.updates)
                if name in members
                else SystemBuilder(scope, [name], ())
            )
            scope.resolved.update({(member, "balance"): at_t for member, at_t in builder.balances().items()})
    return number(scope.resolved[name, "balance"])


def without_rounding(left: Value, right: Value) -> tuple[Value, Value]:
    """Return two sides that compare as these do, except that they are equal if only rounding parts them.

    After `base = max(base, fund)` the two balances may differ in the last digit, since each has its own
    growth, and that must not decide `fund < base`. Only comparisons of updated accounts are affected.
    """
    if not isinstance(left, Expr) or not isinstance(right, Expr) or ZERO in (left, right):
        return left, right
    names = {
        name
        for part in walk([left, right])
        for name in (part.data.local_names() if part.op == "account" else ())
    }
    if not any(name.startswith(UPDATED) for name in (*names, *left.reads, *right.reads)):
        return left, right
    allowed = _SAME_AMOUNT * ops.least(apply("abs", left), apply("abs", right))
    return ops.exceeds(left - right, allowed), ops.exceeds(right - left, allowed)
