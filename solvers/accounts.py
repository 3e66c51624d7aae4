"""The balances of accounts."""

from ..specs.errors import ThieleError
from ..specs.evaluation import Policies
from ..specs.expression import Expr
from ..specs.tables import Floats, Indices


def account_jumps(expr: Expr) -> list[Expr]:
    raise NotImplementedError


def balances(
    expr: Expr, policies: Policies, rows: Indices, *arguments: Floats
) -> tuple[Floats, ThieleError | None]:
    raise NotImplementedError
