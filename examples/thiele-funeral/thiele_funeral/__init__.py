import thiele

from .kannisto import Kannisto
from .product import Funeral
from .punched import Punched


@thiele.hookimpl
def thiele_products():
    return [Funeral]


@thiele.hookimpl
def thiele_laws():
    return [Kannisto]


@thiele.hookimpl
def thiele_table_formats():
    return [Punched]
