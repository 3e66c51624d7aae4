"""The base of every product: its fields are a spec's `[policy]`."""

from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Protocol, Self, cast

from pydantic import BeforeValidator, Field

from .. import limits
from .base import Frozen
from .contract import Contract
from .usual import LIFETIME, Usual

RESERVED_FIELDS = ("basis", "name", "contract", "id")  # no product may have a field of these names
_SEXES = {
    **dict.fromkeys(("m", "male", "males", "man", "men"), "male"),
    **dict.fromkeys(("f", "female", "females", "w", "woman", "women"), "female"),
}


def usual_sex(spelling: object) -> object:
    """Give "male" or "female" for any usual spelling of them, and anything else as it is."""
    return _SEXES.get(spelling.strip().casefold(), spelling) if isinstance(spelling, str) else spelling


Sex = Annotated[Literal["male", "female"], BeforeValidator(usual_sex)]
Age = Annotated[
    float, Field(ge=0, le=200), Usual(high=130, unit="years")
]  # the bound catches a year of birth
Term = Annotated[float, Field(ge=0, le=limits.TERM), LIFETIME] | Literal["life"]


class PolicyView(Protocol):
    """Answers a product's questions about a policy, and so learns which policies share its contract."""

    def value(self, name: str) -> object:
        """The field's value for this policy."""

    def given(self, name: str) -> bool:
        """Whether the field has a value."""

    def has(self, name: str) -> bool:
        """Whether there is a field of this name."""

    def is_formula(self, name: str) -> bool:
        """Whether the field is written as a formula, a list or an age."""

    def is_word(self, name: str, word: str) -> bool:
        """Whether the field is written as this word."""

    def basis_has(self, name: str) -> bool:
        """Whether any of the spec's bases has this entry."""


class Product(Frozen):
    """The base class of products. A subclass sets `name`, declares its fields and writes `contract`.

    A field annotated as a number also takes a percentage, a formula, a list by policy year, `{ age = 65 }`
    or "solve". Bounds given with pydantic's `Field` hold for every policy, however its value arises.
    """

    name: ClassVar[str]
    _factors_are_pensions: ClassVar[bool] = False  # and not shares, which a rider could follow

    entry_age: Age | None = Field(None, description="The exact age at entry (issue).")
    entry_year: float | None = Field(
        None, description="The calendar time of entry, such as 2023.5 for mid-2023."
    )
    sex: Sex | None = Field(None, description="The life's sex: male or female.")
    term: Term = Field("life", description='Years from entry to the end, or "life".')
    duration: Annotated[float, LIFETIME] = Field(
        0, ge=-limits.TERM, le=limits.TERM, description="Years from entry to the valuation date."
    )
    state: str | None = Field(
        None, description="The state on the valuation date; by default the first state."
    )
    state_duration: float | None = Field(
        None, ge=0, description="Years already spent in that state, such as the duration of a claim."
    )
    count: float = Field(
        1, ge=0, description="The number of policies that a row of a policy file stands for."
    )
    factor: float = Field(
        1, description="The proportion of every payment that remains, as for a paid-up policy."
    )
    birth_date: date | None = Field(
        None, description="The date of birth. With `entry_date`, it replaces `entry_age`."
    )
    entry_date: date | None = Field(None, description="The date of entry, in place of `entry_year`.")
    valuation_date: date | None = Field(
        None, description="The valuation date. With `entry_date`, it replaces `duration`."
    )
    state_date: date | None = Field(
        None, description="The date on which the present state began, in place of `state_duration`."
    )
    age_basis: Literal["exact", "last-birthday", "nearest-birthday"] = Field(
        "exact", description="How the age at entry is worked out from dates."
    )

    def contract(self) -> Contract:
        """The state graph and benefit schedule.

        It runs once for each distinct set of the values that it reads from `self`, so let amounts and times
        name fields (`amount="grant"`), and read only what changes the contract's shape.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no contract()")

    def given(self, name: str) -> bool:
        """Whether a field has a value.

        Unlike reading the field, this lets policies with different values share one contract.
        """
        view: PolicyView | None = self.__dict__.get("_view")
        return view.given(name) if view else getattr(self, name, None) is not None

    def basis_has(self, name: str) -> bool:
        """Whether the spec has this entry in `[basis]` or in any of its `[bases]`."""
        view: PolicyView | None = self.__dict__.get("_view")
        return view is not None and view.basis_has(name)

    def _is_formula(self, name: str) -> bool:
        """Whether a field is a formula or a list. It may then change with time, so no check can read it."""
        view: PolicyView | None = self.__dict__.get("_view")
        return view is not None and view.is_formula(name)

    def _is_word(self, name: str, word: str) -> bool:
        """Whether a field is this word, such as "life". Policies that give numbers share a contract."""
        view: PolicyView | None = self.__dict__.get("_view")
        return view.is_word(name, word) if view else getattr(self, name, None) == word

    @classmethod
    def _viewing(cls, view: PolicyView) -> Self:
        product = cast(Self, cls.model_construct())
        product.__dict__.clear()  # so that every read of a field falls through to the view
        product.__dict__["_view"] = view
        return product

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            view = self.__dict__.get("_view")
            return view.value(name) if view and view.has(name) else super().__getattr__(name)
