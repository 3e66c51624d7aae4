"""Reinsurance treaties, as a spec writes them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ..errors import show
from .base import BadKey, Formula, Frozen, Names, Quantity

# For each kind of treaty, the keys that it needs and the keys that mean nothing to it.
_NEEDED = {"quota-share": ("share",), "surplus": ("retention",), "yrt": ("rate",)}
_FOREIGN = {
    "quota-share": ("retention", "limit", "sum_assured", "rate", "frequency", "reserve"),
    "surplus": ("rate", "frequency", "reserve"),
    "yrt": ("sum_assured",),
}


class Treaty(Frozen):
    """A reinsurance treaty. It covers what the treaties before it have left."""

    name: str = Field(
        min_length=1, description="The treaty's name in results. No two treaties may share one."
    )
    kind: Literal["quota-share", "surplus", "yrt"] = Field(
        description="The form of reinsurance; yrt is yearly renewable term."
    )
    share: Quantity | None = Field(
        None, description="The reinsurer's share. Of an excess over a retention, it is 1 by default."
    )
    retention: Quantity | None = Field(
        None, description="The sum assured, or for yrt the sum at risk, that the insurer keeps."
    )
    limit: Quantity | None = Field(None, description="The most that is covered above the retention.")
    commission: Quantity | None = Field(
        None, description="The share of each ceded premium that is paid back."
    )
    payments: Names | None = Field(
        None,
        description="The names of the payments that are covered. By default they are all benefits and "
        'premiums, or for yrt "death".',
    )
    sum_assured: Formula | None = Field(
        None,
        description="For a surplus treaty: the amount that is compared with the retention; by default the "
        "field `sum_assured`.",
    )
    rate: Quantity | None = Field(
        None, description="For yrt: the premium a year for each unit of sum at risk that is ceded."
    )
    frequency: Formula | None = Field(
        None, description="For yrt: the number of premiums a year, in advance; by default 1."
    )
    reserve: Quantity | None = Field(
        None,
        description="For yrt: the year-end reserve that is deducted to give the sum at risk; by default "
        '"reserve".',
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        for key in _NEEDED[self.kind]:
            if getattr(self, key) is None:
                raise BadKey(key, f"a treaty of the kind {show(self.kind)} needs this key. Add it.")
        for key in _FOREIGN[self.kind]:
            if getattr(self, key) is not None:
                raise BadKey(
                    key, f"this key has no meaning for {show(self.kind)}. Remove it, or change kind."
                )
        if self.payments == ():
            raise BadKey("payments", "the list is empty. Name a payment, or remove the key.")
        return self
