"""Named results beside the reserve."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Protocol, Self

from pydantic import BeforeValidator, Field, model_validator

from ..errors import show, suggest
from .base import BadKey, Formula, Frozen, Names, Time

KINDS = ("benefit", "expense", "premium")


class Figure(Frozen):
    """A formula, or the present value of some payments."""

    formula: Formula | None = Field(
        None, description="A formula of fields, named formulas and other figures."
    )
    payments: Names | None = Field(
        None, description="The figure is the present value of the payments with these names."
    )
    kind: Names | None = Field(
        None, description="The figure is the present value of every payment of these kinds."
    )
    at: Time | None = Field(
        None, description="The time at which it is worked out; by default the valuation date."
    )
    state: str | None = Field(
        None, description="The payments are valued for a life that has just entered this state."
    )
    basis: str | None = Field(None, description="The payments are valued on this named basis.")
    set: dict[str, Formula] = Field(
        {}, description="The payments are valued with these policy fields replaced."
    )
    when: Formula | None = Field(None, description="A policy has the figure only if it meets this condition.")
    total: Literal["sum", "formula", "only", "none"] | None = Field(
        None,
        description='How a book totals it: "sum" adds it up, "formula" applies its formula to the totals, '
        '"only" does that with no figure for each policy, and "none" gives no total.',
    )
    target: Formula | None = Field(
        None, description='A field that is "solve" is chosen so that the figure equals this.'
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        forms = [key for key in ("formula", "payments", "kind") if getattr(self, key) not in (None, ())]
        if len(forms) != 1:
            raise ValueError("a figure has one of formula, payments and kind. Give exactly one.")
        for kind in self.kind or ():
            if kind not in KINDS:
                raise BadKey("kind", f"no kind {show(kind)}. {suggest(kind, KINDS, 'Kinds')}")
        if self.formula is None and self.total in ("formula", "only"):
            raise BadKey("total", 'a present value has no formula. Write "sum" or "none".')
        for key in ("state", "basis", "set") if self.formula is not None else ():
            if getattr(self, key):
                raise BadKey(key, "this key goes with payments or kind. Remove it.")
        return self


FigureOrFormula = Annotated[
    Figure,
    BeforeValidator(
        lambda written: written if isinstance(written, Mapping | Figure) else {"formula": written},
        json_schema_input_type=Figure | float | str,
    ),
]


class HoldsFigures(Protocol):
    """A spec or a contract, which this module cannot import."""

    @property
    def figures(self) -> Mapping[str, Any]:
        """The figures by name."""


def has_target(spec: HoldsFigures, contract: HoldsFigures) -> bool:
    """Whether "solve" aims at a figure, and not at a reserve of zero."""
    return any(figure.target is not None for figure in {**contract.figures, **spec.figures}.values())
