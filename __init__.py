"""Thiele: a valuation engine for life insurance and pensions."""

from .registry.hooks import hookimpl
from .specs.basis import Rate
from .specs.contract import Check, Contract, Payment, Transition
from .specs.errors import ThieleError, ThieleWarning
from .specs.formats import TableFormat
from .specs.law import Law
from .specs.product import Product
from .specs.spec import Spec

__all__ = [
    "Check",
    "Contract",
    "Law",
    "Payment",
    "Product",
    "Rate",
    "Spec",
    "TableFormat",
    "ThieleError",
    "ThieleWarning",
    "Transition",
    "hookimpl",
]
