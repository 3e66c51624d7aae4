"""Thiele: a valuation engine for life insurance and pensions.

Each public name is imported when it is first used, so that `thiele --help` loads no numerical library.
"""

import typing as _typing
from importlib import import_module as _import_module

__all__ = [
    "Account",
    "Book",
    "Check",
    "Contract",
    "Figure",
    "Generator",
    "Law",
    "Payment",
    "Product",
    "Rate",
    "Spec",
    "TableFormat",
    "ThieleError",
    "ThieleWarning",
    "Transition",
    "Update",
    "Valuation",
    "capital",
    "curve",
    "decrement_table",
    "dependent_rates",
    "estimate",
    "hookimpl",
    "ias19",
    "ifrs17",
    "independent_rates",
    "load",
    "loads",
    "movement",
    "portfolio_profit",
    "portfolio_risk",
    "register",
    "report",
    "scenarios",
    "sensitivities",
    "service_table",
    "value",
    "value_portfolio",
    "write",
]

_MODULE_OF = {
    "Account": ".specs.language.contract",
    "Update": ".specs.language.updates",
    "Book": ".api.books.portfolio",
    "Check": ".specs.language.contract",
    "Contract": ".specs.language.contract",
    "Figure": ".specs.language.figures",
    "Generator": ".specs.language.generator",
    "Law": ".specs.language.law",
    "Payment": ".specs.language.contract",
    "Product": ".specs.language.product",
    "Rate": ".specs.language.basis",
    "Spec": ".specs.language.spec",
    "TableFormat": ".specs.language.formats",
    "ThieleError": ".specs.errors",
    "ThieleWarning": ".specs.errors",
    "Transition": ".specs.language.contract",
    "Valuation": ".api.policy.valuation",
    "capital": ".api.close.capital.call",
    "curve": ".api.close.curves",
    "decrement_table": ".api.policy.decrements",
    "dependent_rates": ".api.policy.decrements",
    "estimate": ".api.estimation.estimate",
    "hookimpl": ".registry.hooks",
    "ias19": ".api.close.ias19.call",
    "ifrs17": ".api.close.ifrs17.closing",
    "independent_rates": ".api.policy.decrements",
    "load": ".api.policy.loading",
    "loads": ".api.policy.loading",
    "movement": ".api.close.movement.analysis",
    "portfolio_profit": ".api.books.profits",
    "portfolio_risk": ".api.risk.portfolio",
    "register": ".registry.plugins",
    "report": ".api.output.report.writing",
    "scenarios": ".api.close.scenario_paths",
    "sensitivities": ".api.books.sensitivities",
    "service_table": ".api.policy.service_table",
    "value": ".api.policy.valuation",
    "value_portfolio": ".api.books.portfolio",
    "write": ".api.writing",
}
_FOLDERS = ("api", "registry", "solvers", "specs")

# Type checkers are not shown `__getattr__`, or they would accept any misspelt name in `thiele`.
if _typing.TYPE_CHECKING:
    from .api.books.portfolio import Book, value_portfolio
    from .api.books.profits import portfolio_profit
    from .api.books.sensitivities import sensitivities
    from .api.close.capital.call import capital
    from .api.close.curves import curve
    from .api.close.ias19.call import ias19
    from .api.close.ifrs17.closing import ifrs17
    from .api.close.movement.analysis import movement
    from .api.close.scenario_paths import scenarios
    from .api.estimation.estimate import estimate
    from .api.output.report.writing import report
    from .api.policy.decrements import decrement_table, dependent_rates, independent_rates
    from .api.policy.loading import load, loads
    from .api.policy.service_table import service_table
    from .api.policy.valuation import Valuation, value
    from .api.risk.portfolio import portfolio_risk
    from .api.writing import write
    from .registry.hooks import hookimpl
    from .registry.plugins import register
    from .specs.errors import ThieleError, ThieleWarning
    from .specs.language.basis import Rate
    from .specs.language.contract import Account, Check, Contract, Payment, Transition
    from .specs.language.figures import Figure
    from .specs.language.formats import TableFormat
    from .specs.language.generator import Generator
    from .specs.language.law import Law
    from .specs.language.product import Product
    from .specs.language.spec import Spec
    from .specs.language.updates import Update

    __version__: str
else:

    def __getattr__(name: str) -> object:
        """Import a public name or a folder of the package, or read `__version__` from its metadata."""
        if name in _MODULE_OF:
            globals()[name] = getattr(_import_module(_MODULE_OF[name], __name__), name)
            return globals()[name]
        if name in _FOLDERS:
            return _import_module(f".{name}", __name__)
        if name != "__version__":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from importlib.metadata import version

        return version("thiele")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
