"""A policy's fields: from the product's defaults, the spec, and a row of a policy file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from pydantic import ValidationError

from ..errors import ThieleError, show, together
from ..language.base import QUANTITY, AtAge, Quantity, is_number, translate, validate
from ..language.declarations import Declaration, Use, declarations, plain
from ..language.increases import IndexLinked
from ..language.product import RESERVED_FIELDS, Product
from ..language.spec import Spec
from ..model.tables import Column
from .names import mentions, own_names
from .own_fields import OwnFields

CellQuestion = Literal["given", "solve", "kind", "value"]
"""What was asked of a cell: whether it is empty, or "solve"; which word it is, if any; or its value."""

# These have defaults, but mean as much for one product as for another, so an empty cell is a gap in the data.
_OF_EVERY_POLICY = ("duration", "count", "factor")


def birth_year_field(life: str | None) -> str:
    """The name under which a life's year of birth is kept. It has spaces, so that no formula can read it."""
    return f"{life}_year of birth" if life else "year of birth"


def is_birth_year_field(name: str) -> bool:
    """Whether `birth_year_field` gives this name for some life."""
    return name.endswith(birth_year_field(None))


class Columns(Protocol):
    """The columns of a policy file, by the name of the field that each holds."""

    def __contains__(self, name: object, /) -> bool: ...
    def __getitem__(self, name: str, /) -> Column: ...


class RowFault(ThieleError):
    """An error for which a cell of the policy file is to blame, and so only its own row is refused."""


@dataclass(frozen=True)
class FieldFormula:
    """A field's setting that is a formula, a list or an age. If `maybe_text`, a word may be text instead."""

    source: Quantity | AtAge
    maybe_text: bool = False


class Unknown:
    """A number that differs from policy to policy, or is being solved for."""


UNKNOWN, SOLVE = Unknown(), Unknown()


def interpret(declared: Declaration | None, value: Any, key: str) -> object:
    """Turn a value from a spec into a field's setting, checked against `declared` unless that is None.

    A setting is a number, text, a `FieldFormula`, `SOLVE`, None, or whatever else the field declares.
    """
    if value is None:
        return None
    if declared is not None and not declared.numeric:
        if declared.takes_text and is_number(value):
            value = show(value)
        return declared.validate((isinstance(value, str) and declared.word(value)) or value, key)
    if isinstance(value, bool):
        if declared is not None:
            raise ThieleError(f"{show(value)} should be a number.", key=key)
        return float(value)
    if isinstance(value, str):
        if plain(value) == "solve":
            return SOLVE
        if declared is not None and (word := declared.spelt(value)):
            return word
        if declared is None or declared.takes_text:
            return FieldFormula(value, maybe_text=True)
    if isinstance(value, IndexLinked) or (isinstance(value, Mapping) and _is_linked(declared, value)):
        return FieldFormula(validate(IndexLinked, value, key).formula)
    if isinstance(value, Mapping | AtAge):
        return FieldFormula(_at_age(declared, value, key))
    try:
        quantity = QUANTITY.validate_python(value.tolist() if hasattr(value, "tolist") else value)
    except ValidationError as error:
        raise translate(error, key) from None
    if not is_number(quantity):
        return FieldFormula(quantity)
    return quantity if declared is None else declared.validate(quantity, key)


def _is_linked(declared: Declaration | None, table: Mapping[str, Any]) -> bool:
    """Whether a table that is given for a field is meant as `{ index = "inflation" }`, and not as an age."""
    return "index" in table if declared is None else Use.INCREASE in declared.uses


def _at_age(declared: Declaration | None, value: Any, key: str) -> AtAge:
    """Validate `{ age = 65 }`, and refuse it in a field that is not a time since entry."""
    time = validate(AtAge, value, key)
    written = f"{{ age = {show(time.age)} }} is the time from entry to that age"
    if key.endswith("_age"):
        raise ThieleError(f"{written}, but this field is an age. Write {show(time.age)}.", key=key)
    if key == "policy.state_duration" or (declared and Use.LENGTH in declared.uses):
        raise ThieleError(f"{written}, but this period does not count from entry. Give its years.", key=key)
    return time


def field_settings(
    product: type[Product], written: Mapping[str, Any], columns: Columns | None, own: OwnFields
) -> dict[str, object]:
    """Give each field's setting, from `written` or the product's default, and raise all faults at once.

    A field that only the policy file gives has the setting None. `columns` is None if there is no such file.
    With one, a default of "solve" is refused, so that a missing column does not price every policy.
    `own` has the names that `written` may add to the product's.
    """
    declared = declarations(product)
    settings: dict[str, object] = {}
    errors = []
    for name in {**declared, **written}:
        key = f"policy.{name}"
        try:
            if name in RESERVED_FIELDS:
                raise ThieleError(f"no field may be called {show(name)}. Rename it.", key=key)
            if name not in declared and not is_birth_year_field(name) and name not in own:
                raise own.refusal(name, key)
            if name in written and _may_be_own(product, name):
                settings[name] = interpret(None, written[name], key)  # until `Fields.give_way` can tell
            elif name in written:
                settings[name] = interpret(declared.get(name), written[name], key)
            elif columns is not None and name in columns:
                settings[name] = None
            else:
                settings[name] = _default(declared[name], name, columns is not None)
        except ThieleError as error:
            errors.append(error)
    if errors:
        raise together(errors)
    return settings


def _may_be_own(product: type[Product], name: str) -> bool:
    """Whether a declared field could instead be one that a spec adds to the product's."""
    uses = declared.uses if (declared := declarations(product).get(name)) else ()
    return Use.OF_THE_RUN in uses or (product.model_config.get("extra") == "allow" and Use.GIVES_WAY in uses)


def _default(declared: Declaration, name: str, from_file: bool) -> object:
    key = f"policy.{name}"
    ways = f"Add {name} to [policy]" + (", or a column for it to the policy file" if from_file else "")
    if declared.field.is_required():
        raise ThieleError(f"this field is needed. {ways}.", key=key)
    default = declared.field.get_default(call_default_factory=True)
    if not declared.numeric or is_number(default):
        return default
    setting = interpret(declared, default, key)
    if setting is SOLVE and from_file:
        raise ThieleError(
            f"the policy file has no column {show(name)}. Name its column in [portfolio], "
            f'or write {name} = "solve" to price every policy.',
            key=key,
        )
    return setting


class Fields:
    """The fields of one policy: its cells in row `row` of a policy file, and `settings` for the rest.

    `own` has the names of the columns that may be further fields. If the file is `mixed`, it holds several
    products, and an empty cell of a field that this one can do without counts as no column. `asked` records
    each question that was put to a cell. Rows that give the same answers share a model.
    """

    def __init__(
        self,
        product: type[Product],
        settings: Mapping[str, object],
        own: OwnFields,
        columns: Columns | None = None,
        row: int = 0,
        mixed: bool = False,
    ) -> None:
        self.own, self.mixed = own, mixed
        self.filled: set[str] = set()  # the fields whose empty cell has the spec's value or the default
        self.defined_by_product: set[str] = set()  # its formulas and the like, which no column replaces
        self.declared = declarations(product)
        self.open = product.model_config.get("extra") == "allow"
        self.settings = dict(settings)
        self.columns: Columns = {} if columns is None else columns
        self.from_file = columns is not None
        self.row = row
        self.asked: dict[tuple[str, CellQuestion], None] = {}
        self.taken: dict[str, None] = {}  # the fields that were read from the spec or a default
        self.left_to_spec: set[str] = set()  # the product's fields whose names the spec has for itself

    def __contains__(self, name: str) -> bool:
        return name in self.settings

    def has(self, name: str) -> bool:
        """Whether this is a field, counting the user's own that only the policy file gives."""
        if name in self.settings:
            return True
        return name in self.columns and (
            self.open or (name in self.own and name not in self.defined_by_product)
        )

    def names_read(self, spec: Spec) -> set[str]:
        """The names that the spec's formulas may be reading, those of these fields included."""
        formulas = [setting.source for setting in self.settings.values() if isinstance(setting, FieldFormula)]
        return {name for name, _ in mentions([spec, formulas])}

    def give_way(self, spec: Spec) -> None:
        """Leave to the spec those fields marked `GIVES_WAY` whose names it uses for something of its own."""
        names = {name for name, declared in self.declared.items() if Use.GIVES_WAY in declared.uses}
        if not names:
            return
        defined = names & own_names(spec)
        given = {name for name in names if self.settings.get(name) is not None or name in self.columns}
        of_the_run = {name for name in given if Use.OF_THE_RUN in self.declared[name].uses}
        undecided = given if self.open else of_the_run
        added = undecided & self.names_read(spec) if undecided else set()
        added |= {name for name in of_the_run if name in self.columns}
        for name in undecided - added:
            setting = self.settings[name]
            written = setting.source if isinstance(setting, FieldFormula) else setting
            self.settings[name] = interpret(self.declared[name], written, f"policy.{name}")
        for name in defined:
            if self.settings.get(name) is None:
                self.settings.pop(name, None)
        self.declared = {name: field for name, field in self.declared.items() if name not in defined | added}
        self.left_to_spec |= defined | added

    def _cell(self, name: str, depth: CellQuestion) -> float | str:
        self.asked[name, depth] = None
        return self.columns[name].cell(self.row)

    def given(self, name: str) -> bool:
        """Whether the field has a value for this policy."""
        if self.has(name) and name in self.columns:
            return self._cell(name, "given") != ""
        return self.settings.get(name) is not None

    def number(self, name: str) -> float:
        """The row's own value of a field whose setting is `UNKNOWN`."""
        return float(self._cell(name, "value"))

    def setting(self, name: str) -> object:
        """The field's setting for this policy. A number in the file is `UNKNOWN`, and an empty cell None."""
        if name not in self.columns:
            if self.settings[name] is not None:
                self.taken[name] = None
            return self.settings[name]
        declared = self.declared.get(name)
        numeric = declared is None or declared.numeric
        cell = self._cell(name, "kind" if numeric else "value")
        if numeric and not isinstance(cell, str):
            return UNKNOWN
        if cell == "" and (setting := self._in_place_of_empty(name)) is not None:
            self.filled.add(name)
            return setting
        try:
            return self._word(declared, cell)
        except ThieleError as error:
            raise RowFault(error.message, key=name) from None

    def _in_place_of_empty(self, name: str) -> object:
        """The setting that an empty cell stands for, or None if the product cannot do without the cell."""
        declared = self.declared.get(name)
        if not self.mixed or declared is None or name in _OF_EVERY_POLICY or declared.field.is_required():
            return None
        if declared.field.default in (None, "solve"):
            return None
        setting = self.settings.get(name)
        return _default(declared, name, True) if setting is None else None if setting is SOLVE else setting

    @staticmethod
    def _word(declared: Declaration | None, cell: float | str) -> object:
        if cell == "":
            return None
        if declared is not None and not declared.numeric:
            return interpret(declared, cell, "")
        if plain(str(cell)) == "solve":
            return SOLVE
        if declared is None:
            return {"true": 1.0, "false": 0.0}.get(str(cell).casefold(), cell)
        if (word := declared.spelt(str(cell))) is None:
            allowed = "".join(f' or "{word}"' for word in declared.words)
            raise ThieleError(f"{show(cell)} should be a number{allowed}. Correct the cell.")
        return word

    def unread(self) -> list[str]:
        """The fields particular to the product that differ from their defaults and were never read."""
        return [
            name
            for name, declared in self.declared.items()
            if name not in Product.model_fields
            and name not in self.taken
            and self.settings[name] is not None
            and (declared.field.is_required() or self.settings[name] != _default(declared, name, False))
        ]

    def key(self, name: str) -> str:
        """The key under which a field is reported: its name for a column, and otherwise `policy.name`."""
        return name if name in self.columns else f"policy.{name}"

    def error(self, name: str, message: str) -> ThieleError:
        """The error that blames a field: its cell if the policy file gives it, and otherwise the spec."""
        return (RowFault if name in self.columns else ThieleError)(message, key=self.key(name))

    def missing(self, name: str) -> ThieleError:
        """The error for a field that is needed and has no value."""
        if name in self.columns:
            return RowFault("the cell is empty, and its value is needed. Fill it in.", key=name)
        file = ", or a column for it to the policy file" if self.from_file else ""
        return ThieleError(f"this field is needed here. Add {name} to [policy]{file}.", key=f"policy.{name}")

    def solving(self) -> str | None:
        """The name of the field that is "solve", or None. More than one is refused."""
        names = [n for n, setting in self.settings.items() if setting is SOLVE and n not in self.columns]
        for name in self.settings:
            numeric = name not in self.declared or self.declared[name].numeric
            if numeric and name in self.columns and plain(str(self._cell(name, "solve"))) == "solve":
                names.append(name)
        if len(names) > 1:
            raise ThieleError(
                f'only one field may be "solve", but {" and ".join(names)} are. Give one of them a value.',
                key=f"policy.{names[0]}",
            )
        return names[0] if names else None
