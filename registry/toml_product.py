"""A product that is a TOML file alone: a multi-state spec whose `[policy]` gives the defaults."""

from copy import copy
from itertools import takewhile
from os import PathLike
from typing import Any, ClassVar

from pydantic import BaseModel, create_model

from ..specs.base import join_key, validate
from ..specs.contract import Contract, Terms
from ..specs.errors import ThieleError, show
from ..specs.product import Product
from ..specs.spec import Spec
from .loading import load

RESERVED_FIELDS = ("basis", "name", "contract", "id")
_FILE_KEYS = ("table", "curve", "file")


class TomlProduct(Product):
    """The base of the products that are made from files."""

    source_spec: ClassVar[Spec]
    source_contract: ClassVar[Contract]

    def contract(self) -> Contract:
        return self.source_contract


def toml_product(path: str | PathLike[str]) -> type[Product]:
    """The product named after the file, and described by the comment that the file opens with."""
    spec = load(path)
    try:
        _check(spec)
        terms = {
            name: _anchored(getattr(spec, name), (field.alias or name,), spec)
            for name, field in Terms.model_fields.items()
        }
        contract = validate(Contract, terms)
    except ThieleError as error:
        raise spec.locate(error) from None
    file = spec.files()[0]
    fields: dict[str, Any] = {name: _field(name, default) for name, default in spec.policy.items()}
    product = create_model(file.stem, __base__=TomlProduct, __doc__=_heading(spec._texts[file]), **fields)
    product.name, product.source_spec, product.source_contract = file.stem, spec, contract
    return product


def _check(spec: Spec) -> None:
    if spec.product != "multi-state":
        message = f'a file that defines a product is "multi-state", not {show(spec.product)}.'
        raise ThieleError(f"{message} thiele expand prints that form.", key="product")
    if not spec.states:
        raise ThieleError('this key is needed. Write states = ["alive", "dead"].', key="states")
    for key in sorted(spec.model_fields_set - {"format", "product", "policy", *Contract.model_fields}):
        raise ThieleError("a product cannot hold this. Move it to the specs that use the product.", key=key)
    for name in spec.policy:
        if name in RESERVED_FIELDS or not name.isidentifier() or name[0] == "_" or hasattr(BaseModel, name):
            raise ThieleError("a product's field cannot have this name. Rename it.", key=f"policy.{name}")


def _field(name: str, default: object) -> tuple[Any, Any]:
    """A field that every product has keeps its type and bounds; the others take what multi-state's take."""
    if name not in Product.model_fields:
        return Any, default
    field = copy(Product.model_fields[name])
    field.default = default
    return field.annotation, field


def _anchored(value: Any, place: tuple[str | int, ...], spec: Spec) -> Any:
    """`value` with the files that it names made absolute, since the spec that uses them lies elsewhere."""
    if isinstance(value, tuple):
        return tuple(_anchored(entry, (*place, index), spec) for index, entry in enumerate(value))
    if isinstance(value, dict):
        return {name: _anchored(entry, (*place, str(name)), spec) for name, entry in value.items()}
    if not isinstance(value, BaseModel):
        return value
    update = {}
    for name in value.model_fields_set & set(type(value).model_fields):
        entry = getattr(value, name)
        if name in _FILE_KEYS and isinstance(entry, str) and not entry.lower().startswith(("soa:", "~")):
            file, _ = spec.origin(join_key("", place))
            update[name] = entry if file is None else str(file.parent / entry)
        else:
            update[name] = _anchored(entry, (*place, name), spec)
    return value.model_copy(update=update)


def _heading(text: str) -> str:
    comments = takewhile(lambda line: line.startswith("#"), text.lstrip().splitlines())
    return "\n".join(line.lstrip("# ") for line in comments if not line.startswith("#:"))
