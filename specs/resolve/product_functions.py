"""Functions that serve the formulas of built-in products. They are no part of the language of specs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..errors import ThieleError, show
from ..language.formula import Name, Syntax
from ..model.expression import ZERO, Expr, apply, const
from .operators import Value, number
from .rates import resolve_rate
from .reserves import basis_named
from .scope import Context, Scope


@dataclass(frozen=True)
class ProductCall:
    """A call of one of `PRODUCT_FUNCTIONS` in the formula at `key`. `resolve` resolves an argument."""

    scope: Scope
    arguments: Sequence[Syntax]
    key: str
    context: Context
    resolve: Callable[[Scope, Syntax, str, Context], Value]

    def value(self, name: str) -> Expr:
        """Resolve the call of the function `name`, which is one of these.

        - `_probability(rate, start, end)`: the share that a basis entry alone takes between two times.
        - `_is_nil(rate)`: whether a basis entry is 0 at all times.
        - `_on_basis('pricing', x)`: the formula `x` on a named basis.
        - `_in_coming_year(x)`: on an anniversary, `x` in the policy year that begins, even for a move.
        - `_solving()`: whether the contract is being valued at entry in order to solve for a field.
        """
        match name, self.arguments:
            case "_probability", [Name(rate), start, end]:
                if (force := self._force(rate)) is ZERO:
                    return ZERO
                return apply("exits", self._number(start), self._number(end), data=(force, ZERO))
            case "_is_nil", [Name(rate)]:
                return const(float(self._force(rate) is ZERO))
            case "_on_basis", [str(basis), formula] if self.scope.nested is not None:
                other = self.scope.nested.scope_of(basis_named(self.scope, basis))
                return replace(self, scope=other)._number(formula)
            case "_in_coming_year", [formula]:
                return replace(self, context=replace(self.context, ending=False))._number(formula)
            case "_solving", []:
                return const(float(self.scope.at_entry))
        raise ThieleError(f"{name} serves built-in products, and cannot be used in this way. Remove it.")

    def _number(self, formula: Syntax) -> Expr:
        return number(self.resolve(self.scope, formula, self.key, self.context))

    def _force(self, name: str) -> Expr:
        rate = resolve_rate(self.scope, name, self.key, Context())
        if rate.dependent:
            message = f"{show(name)} is dependent, and this product needs a rate that acts alone. Give that."
            raise ThieleError(message, key=rate.key)
        return rate.force
