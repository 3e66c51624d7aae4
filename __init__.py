"""Thiele: a valuation engine for life insurance and pensions."""

from .api.analysis.sensitivities import sensitivities
from .api.books.portfolio import Book, value_portfolio
from .api.decrements import decrement_table, dependent_rates, independent_rates
from .api.estimation.estimate import estimate
from .api.loading import load, loads
from .api.report.writing import report
from .api.risk.portfolio import portfolio_risk
from .api.service_table import service_table
from .api.valuation import Valuation, value
from .registry.hooks import hookimpl
from .registry.plugins import register
from .specs.basis import Rate
from .specs.contract import Account, Check, Contract, Payment, Transition
from .specs.errors import ThieleError, ThieleWarning
from .specs.figures import Figure
from .specs.formats import TableFormat
from .specs.law import Law
from .specs.product import Product
from .specs.spec import Spec

__all__ = [
    "Account",
    "Book",
    "Check",
    "Contract",
    "Figure",
    "Law",
    "Payment",
    "Product",
    "Rate",
    "Spec",
    "TableFormat",
    "ThieleError",
    "ThieleWarning",
    "Transition",
    "Valuation",
    "decrement_table",
    "dependent_rates",
    "estimate",
    "hookimpl",
    "independent_rates",
    "load",
    "loads",
    "portfolio_risk",
    "register",
    "report",
    "sensitivities",
    "service_table",
    "value",
    "value_portfolio",
]
