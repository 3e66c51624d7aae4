"""Any spec in the general form: a multi-state spec that values to the same figures."""

from collections.abc import Mapping
from typing import Any

from ..specs.contract import Terms
from ..specs.errors import at_key
from ..specs.product import Product
from ..specs.spec import Spec
from .calendar import Calendar
from .fields import Fields, settle
from .names import fields_read
from .plugins import Registry
from .resolve import Resolution
from .resources import Resources


def expand(spec: Spec, registry: Registry) -> Spec:
    """The contract is the one that the spec's own fields give; fields that only shaped it are left out."""
    with at_key("product"):
        product = registry.product(spec.product)
    written = Calendar(spec.policy, (), None, lambda _: None, ()).written
    resolution = Resolution(
        Resources(spec, registry), product, Fields(product, settle(product, written, None), None, 0)
    )
    resolution.refuse_unread(written)
    contract = resolution.contract
    defaults = {
        name: field.get_default(call_default_factory=True)
        for name, field in product.model_fields.items()
        if name not in written
        and (
            name not in Product.model_fields
            or name == "term"
            or field.default != Product.model_fields[name].default
        )
    }
    values = {name: value for name, value in {**spec.policy, **defaults}.items() if value is not None}
    read = fields_read(spec, contract, values)
    merged: dict[str, Any] = {}
    for name in Terms.model_fields:
        own, added = getattr(contract, name), getattr(spec, name)
        merged[name] = (
            {**own, **added}
            if isinstance(own, dict)
            else own + added
            if isinstance(own, tuple)
            else added or own
        )
    policy = {name: value for name, value in values.items() if name in read and _is_plain(value)}
    return spec.model_copy(
        update={"product": "multi-state", "policy": policy, **{k: v for k, v in merged.items() if v}}
    )


def _is_plain(value: object) -> bool:
    """Whether a multi-state field can hold it. Tables and matrices have gone into the contract."""
    if isinstance(value, list | tuple):
        return all(isinstance(entry, str | float | int) for entry in value)
    return not isinstance(value, Mapping) or value.keys() == {"age"}
