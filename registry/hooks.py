"""The hooks through which products, laws, generators, regimes and formats enter, built-in ones included."""

from collections.abc import Sequence
from os import PathLike

import pluggy

from ..specs.language.formats import TableFormat
from ..specs.language.generator import Generator
from ..specs.language.law import Law
from ..specs.language.product import Product

hookspec = pluggy.HookspecMarker("thiele")
hookimpl = pluggy.HookimplMarker("thiele")


@hookspec
def thiele_products() -> Sequence[type[Product] | str | PathLike[str]]:
    """Return `Product` subclasses, or paths of multi-state specs whose `[policy]` gives the defaults."""
    raise NotImplementedError


@hookspec
def thiele_laws() -> Sequence[type[Law]]:
    """Return `Law` subclasses."""
    raise NotImplementedError


@hookspec
def thiele_generators() -> Sequence[type[Generator]]:
    """Return `Generator` subclasses, which draw scenarios."""
    raise NotImplementedError


@hookspec
def thiele_regimes() -> Sequence[str | PathLike[str]]:
    """Return the paths of regimes of capital. Each is known by its file's name, without ".toml"."""
    raise NotImplementedError


@hookspec
def thiele_table_formats() -> Sequence[type[TableFormat]]:
    """Return `TableFormat` subclasses."""
    raise NotImplementedError
