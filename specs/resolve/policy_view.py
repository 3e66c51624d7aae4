"""How a product reads the fields of a policy, and checks them."""

from pydantic import ValidationError

from ..errors import ThieleError
from ..language.base import translate
from ..language.contract import Contract
from ..language.product import Product
from .fields import SOLVE, FieldFormula, Fields, Unknown
from .formulas import resolve_syntax
from .resources import Resources
from .scope import Scope


class RecordingView:
    """The `PolicyView` through which a product reads a policy. It records what was asked."""

    def __init__(self, resources: Resources, fields: Fields) -> None:
        self.spec = resources.spec
        self.fields = fields
        fields.give_way(self.spec)
        self.scope = Scope(resources, fields, Contract(), resolve_syntax)
        self.read: set[str] = set()
        self.basis_asked: set[str] = set()
        self.hidden: set[str] = set()  # the entries that `basis_has` denies

    def has(self, name: str) -> bool:
        """Whether the policy has a field of this name."""
        return not name.startswith("_") and self.fields.has(name)

    def given(self, name: str) -> bool:
        """Whether the field has a value that the product may read."""
        if name in self.fields.left_to_spec:
            return False
        self.read.add(name)
        return self.fields.given(name)

    def is_formula(self, name: str) -> bool:
        """Whether the field is given as a formula."""
        return isinstance(self.fields.setting(name), FieldFormula)

    def is_word(self, name: str, word: str) -> bool:
        """Whether the field is given as this word."""
        return self.fields.setting(name) == word

    def basis_has(self, name: str) -> bool:
        """Whether any basis has an entry of this name."""
        self.basis_asked.add(name)
        return name not in self.hidden and any(
            name in basis for basis in (self.spec.basis, *self.spec.bases.values())
        )

    def value(self, name: str) -> object:
        """The field's value, with any formula worked out."""
        self.read.add(name)
        setting, declared = self.fields.setting(name), self.fields.declared.get(name)
        if setting is None and declared and declared.field.default is not None:
            raise self.fields.missing(name)
        if not isinstance(setting, FieldFormula | Unknown):
            return setting
        key = self.fields.key(name)
        value = self.scope.evaluated(self.scope.field_value(name), key)
        return declared.validate(value, key) if declared else value


def run_validators(product: type[Product], view: RecordingView) -> None:
    """Run a product's own pydantic validators.

    They read every field, so only equal policies share a model.
    """
    decorators, base = product.__pydantic_decorators__, Product.__pydantic_decorators__
    if not decorators.field_validators and decorators.model_validators.keys() <= base.model_validators.keys():
        return
    values = {}
    for name in view.fields.declared:
        setting = view.fields.setting(name)
        if setting is not SOLVE and setting is not None:
            try:
                values[name] = view.value(name)
            except ThieleError:
                if not isinstance(setting, FieldFormula):  # one that changes with time has no single value
                    raise
    try:
        product.model_validate(values)
    except ValidationError as error:
        if any(detail["type"] != "missing" for detail in error.errors()):
            raise translate(error, "policy") from None
