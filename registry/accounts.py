"""Accounts: deterministic balances that formulas read."""

from ..specs.errors import ThieleError
from ..specs.expression import Expr
from .names import NamedAccount
from .operators import Value
from .scope import Context, Scope


def balance(
    scope: Scope, name: str, named: NamedAccount, arguments: list[Value] | None, context: Context
) -> Expr:
    raise ThieleError("accounts are not available yet.", key=named.key)
