"""Which products, laws and table formats there are, and who supplied each."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from os import PathLike
from pathlib import Path
from threading import RLock
from types import ModuleType
from typing import Any, TypeVar

import pluggy

from ..specs.errors import ThieleError, ThieleWarning, show, suggest
from ..specs.language.formats import TableFormat
from ..specs.language.generator import Generator
from ..specs.language.law import Law
from ..specs.language.product import RESERVED_FIELDS, Product
from ..specs.resolve.toml_product import toml_product
from . import hooks

PluginClass = type[Product] | type[Law] | type[Generator] | type[TableFormat]
T = TypeVar("T")

_HOOKS: dict[str, type] = {
    "thiele_products": Product,
    "thiele_laws": Law,
    "thiele_table_formats": TableFormat,
    "thiele_generators": Generator,
}
_NOUNS: dict[type, str] = {
    Product: "product",
    Law: "law",
    TableFormat: "table format",
    Generator: "generator",
}
_REGIMES = "thiele_regimes"  # this hook hands over files, and the others classes
_HOOK_NAMES = (*_HOOKS, _REGIMES)

# Plugins written for a release that lacked these built-in products may have taken their names.
_REPLACEABLE = ("critical-illness", "decreasing-term", "unit-linked", "universal-life", "with-profits")


@dataclass(frozen=True)
class Plugin:
    """The package that supplied a product, law or format; for a script, its module, with no version."""

    name: str
    version: str = ""

    def __str__(self) -> str:
        return f"{self.name} {self.version}".strip()


class Registry:
    """Products, laws and table formats by name. A new one is empty."""

    def __init__(self) -> None:
        self._by_name: dict[type, dict[str, Any]] = {base: {} for base in _NOUNS}
        self._owners: dict[PluginClass, Plugin] = {}
        self._installed: set[PluginClass] = set()
        self._regimes: dict[str, tuple[Path, Plugin]] = {}

    def product(self, name: str) -> type[Product]:
        """The product of this name. An unknown name raises a `ThieleError` that lists the known ones."""
        product: type[Product] = self._find(Product, name)
        return product

    def law(self, name: str) -> type[Law]:
        """The law of this name. An unknown name raises a `ThieleError` that lists the known ones."""
        law: type[Law] = self._find(Law, name)
        return law

    def generator(self, name: str) -> type[Generator]:
        """The generator of scenarios of this name. An unknown name raises a `ThieleError`, as for a law."""
        generator: type[Generator] = self._find(Generator, name)
        return generator

    @property
    def generators(self) -> Sequence[type[Generator]]:
        """Every generator of scenarios, in the order of registration."""
        return tuple(self._by_name[Generator].values())

    @property
    def products(self) -> Sequence[type[Product]]:
        """Every product, in the order of registration."""
        return tuple(self._by_name[Product].values())

    @property
    def laws(self) -> Sequence[type[Law]]:
        """Every law, in the order of registration."""
        return tuple(self._by_name[Law].values())

    @property
    def formats(self) -> Sequence[type[TableFormat]]:
        """Every table format. The built-in ones come last, since they would take any text file."""
        return sorted(
            self._by_name[TableFormat].values(), key=lambda supplied: self.owner(supplied).name == "thiele"
        )

    @property
    def regimes(self) -> dict[str, Path]:
        """The file of each regime of capital, by its name."""
        return {name: path for name, (path, _) in self._regimes.items()}

    def owner(self, supplied: PluginClass) -> Plugin:
        """The plugin that supplied a registered product, law or format."""
        return self._owners[supplied]

    def register(self, thing: object) -> None:
        """Add a class, a TOML product's path, or what the hooks of a module or object hand over."""
        owner = _script_owner(thing)
        if isinstance(thing, str | PathLike) or _base_of(thing):
            classes, regimes = [_checked(thing, _base_of(thing) or Product)], []
        else:
            caller = _hook_caller(thing, owner)
            classes, regimes = list(_handed_over(thing, caller)), list(_regime_files(caller))
        self._add(classes, owner, installed=False)
        self._add_regimes(regimes, owner)

    def discover(self, entry_points: Iterable[metadata.EntryPoint]) -> None:
        """Load installed plugins one by one, so that one that fails is named and spares the others."""
        for entry in sorted(entry_points, key=lambda e: (_package(e).name != "thiele", _package(e).name)):
            owner = _package(entry)
            try:
                plugin = entry.load()
            except (Exception, SystemExit) as error:
                _warn_failed(entry, error)
                continue
            caller = _hook_caller(plugin, owner)
            try:
                classes, regimes = list(_handed_over(plugin, caller)), list(_regime_files(caller))
            except Exception as error:
                _warn_failed(entry, error)
                continue
            self._add(classes, owner, installed=True)
            self._add_regimes(regimes, owner)

    def _add_regimes(self, paths: Sequence[Path], owner: Plugin) -> None:
        for path in paths:
            if (rival := self._regimes.get(path.stem, (path, owner))[1]) != owner:
                message = f"the regime {show(path.stem)} is supplied by both {rival} and {owner}."
                raise ThieleError(f"{message} Rename or uninstall one of them.")
            self._regimes[path.stem] = path, owner

    def _find(self, base: type, name: str) -> Any:
        known, noun = self._by_name[base], _NOUNS[base]
        if name not in known:
            raise ThieleError(f"no {noun} {show(name)}. {suggest(name, known, noun.title() + 's')}")
        return known[name]

    def _gives_way(self, supplied: PluginClass) -> bool:
        """Whether this is a built-in product that a plugin's of the same name replaces."""
        return supplied.__module__.startswith("thiele.plugins.") and supplied.name in _REPLACEABLE

    def _add(self, classes: Sequence[PluginClass], owner: Plugin, *, installed: bool) -> None:
        new: dict[tuple[type, str], PluginClass] = {}
        for supplied in classes:
            base = next(base for base in _NOUNS if issubclass(supplied, base))
            rival = new.get((base, supplied.name)) or self._by_name[base].get(supplied.name)
            if rival is supplied:
                continue
            if rival is not None and not self._gives_way(rival):
                # A notebook's cell that runs again makes a new class of the same name.
                rerun = not installed and rival not in self._installed and self._owners.get(rival) == owner
                if not rerun or (base, supplied.name) in new:
                    raise ThieleError(
                        f"the {_NOUNS[base]} {show(supplied.name)} is supplied by both "
                        f"{self._owners.get(rival, owner)} and {owner}. Rename or uninstall one of them."
                    )
            new[base, supplied.name] = supplied
        for (base, name), supplied in new.items():
            self._by_name[base][name] = supplied
            self._owners[supplied] = owner
            if installed:
                self._installed.add(supplied)


def _base_of(thing: object) -> type | None:
    return next((base for base in _NOUNS if isinstance(thing, type) and issubclass(thing, base)), None)


def _checked(thing: Any, base: type) -> PluginClass:
    if base is Product and isinstance(thing, str | PathLike):
        return toml_product(thing)
    if _base_of(thing) is not base:
        raise ThieleError(f"{show(thing)} is not a subclass of thiele.{base.__name__}.")
    name = getattr(thing, "name", None)
    if not isinstance(name, str) or not name.strip():
        raise ThieleError(f'the {_NOUNS[base]} {thing.__name__} has no name. Give the class name = "...".')
    if base is Product:
        for field in set(RESERVED_FIELDS) & set(thing.model_fields):
            raise ThieleError(f"the product {show(name)} cannot have a field {show(field)}. Rename it.")
    supplied: PluginClass = thing
    return supplied


def _hook_caller(plugin: object, owner: Plugin) -> pluggy.PluginManager:
    """A manager for this plugin alone, so that whatever its hooks return is known to be its own."""
    manager = pluggy.PluginManager("thiele")
    manager.add_hookspecs(hooks)
    try:
        manager.register(plugin)
        manager.check_pending()
    except pluggy.PluginValidationError:
        for name in dir(plugin):
            if name not in _HOOK_NAMES and manager.parse_hookimpl_opts(plugin, name) is not None:
                known = suggest(name, _HOOK_NAMES, "Hooks")
                raise ThieleError(f"the plugin {owner} has an unknown hook {show(name)}. {known}") from None
        raise ThieleError(f"a hook of the plugin {owner} takes arguments. Remove them.") from None
    return manager


def _handed_over(plugin: object, manager: pluggy.PluginManager) -> Iterator[PluginClass]:
    marked = [name for name in _HOOK_NAMES if getattr(manager.hook, name).get_hookimpls()]
    for name in _HOOK_NAMES:
        if name not in marked and hasattr(plugin, name):
            raise ThieleError(f"{name} is not marked as a hook. Put @thiele.hookimpl above it.")
    if not marked:
        raise ThieleError(
            f"{show(getattr(plugin, '__name__', plugin))} is no product, law or table format and has no "
            f"hook. Mark one of {', '.join(_HOOK_NAMES)} with @thiele.hookimpl."
        )
    for name, base in _HOOKS.items():
        yield from (_checked(thing, base) for thing in _returned(manager, name))


def _returned(manager: pluggy.PluginManager, name: str) -> Iterator[object]:
    for things in getattr(manager.hook, name)():
        if isinstance(things, str) or not isinstance(things, Iterable):
            raise ThieleError(f"{name} returns {show(things)}. Return a list.")
        yield from things


def _regime_files(manager: pluggy.PluginManager) -> Iterator[Path]:
    for thing in _returned(manager, _REGIMES):
        if not isinstance(thing, str | PathLike) or not Path(thing).is_file():
            raise ThieleError(
                f"{_REGIMES} returns {show(thing)}, which is no file. Return paths of TOML files."
            )
        yield Path(thing).absolute()


def _package(entry: metadata.EntryPoint) -> Plugin:
    return Plugin(entry.dist.name, entry.dist.version) if entry.dist else Plugin(entry.module)


def _script_owner(thing: Any) -> Plugin:
    if isinstance(thing, str | PathLike):
        return Plugin(Path(thing).name)
    module = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", "__main__")
    return Plugin(module, str(getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")))


def _warn_failed(entry: metadata.EntryPoint, error: BaseException) -> None:
    cause = str(error) if isinstance(error, ThieleError) else f"{type(error).__name__}: {error}"
    message = f"the plugin {_package(entry)} ({entry.value}) failed to load and is left out: {cause}"
    warnings.warn(message, ThieleWarning, stacklevel=2)


_default: Registry | None = None
_loading = RLock()


def default_registry() -> Registry:
    """The registry of the installed plugins, found on first use, and of whatever `register` has added."""
    global _default
    with _loading:
        if _default is None:
            # Set first: a plugin may call `register` while it is being imported.
            _default = Registry()
            try:
                _default.discover(metadata.entry_points(group="thiele"))
            except BaseException:
                _default = None
                raise
        return _default


def register(thing: T, /, *others: object) -> T:
    """Add products, laws or table formats from a script or notebook, with no packaging.

    Each is a class, the path of a TOML product, or a module or object with hooks. The first is returned, so
    that this works as a class decorator. Registering a name again from the same module replaces it.
    """
    for addition in (thing, *others):
        default_registry().register(addition)
    return thing
