"""Gross, ceded and net: the result that holds them, and their columns in a table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ...specs.resolve.treaties import CEDED_PAYMENTS, CEDED_SIGNS

GROSS_NOTE = "Amounts are gross of reinsurance, unless they are called ceded or net."


@dataclass(frozen=True)
class Reinsurance:
    """A reserve before and after reinsurance, as present values on the valuation date.

    `ceded` is the `recoveries` and `commission` that the reinsurers are expected to pay, less their
    `premiums`, and `net` is `gross` less `ceded`. `treaties` has, by name, each treaty's own "recoveries",
    "premiums", "commission" and "ceded".
    """

    gross: float
    ceded: float
    net: float
    recoveries: float
    premiums: float
    commission: float
    treaties: dict[str, dict[str, float]]


@dataclass(frozen=True)
class CededColumns:
    """The columns that reinsurance adds to a table, given the names of all the treaties in a run.

    Each treaty has columns of its own only if there are several. Without treaties there are no columns.
    """

    treaties: tuple[str, ...] = ()

    @classmethod
    def of(cls, specs: Iterable[Spec]) -> "CededColumns":
        """Give the columns for these specs, whose treaties are added together if they have one name."""
        return cls(tuple(dict.fromkeys(treaty.name for spec in specs for treaty in spec.treaties)))

    def __bool__(self) -> bool:
        return bool(self.treaties)

    def _column(self, kind: str, treaty: str) -> str:
        return f"ceded_{kind}_{treaty}" if len(self.treaties) > 1 else f"ceded_{kind}"

    def _by_kind(self, payments: Mapping[str, Floats], zero: Floats) -> tuple[dict[str, Floats], Floats]:
        """Lay out amounts by kind and treaty, and give what the reinsurers pay less what they are paid."""
        total = sum(payments.values(), np.zeros((len(CEDED_PAYMENTS), len(zero))))
        columns = {f"ceded_{kind}": row for kind, row in zip(CEDED_PAYMENTS, total, strict=True)}
        for treaty in self.treaties:
            for place, kind in enumerate(CEDED_PAYMENTS):
                columns[self._column(kind, treaty)] = payments[treaty][place] if treaty in payments else zero
        return columns, np.array(CEDED_SIGNS) @ total

    def values(self, gross: Floats, payments: Mapping[str, Floats]) -> dict[str, Floats]:
        """Give the columns of present values, by policy.

        `gross` has the reserves, and `payments` has each treaty's present values by (payment, policy).
        """
        by_kind, ceded = self._by_kind(payments, np.zeros_like(gross))
        return {"ceded_reserve": ceded, "net_reserve": gross - ceded, **by_kind}

    def flows(self, gross: Floats, payments: Mapping[str, Floats]) -> dict[str, Floats]:
        """Give the columns of cash flows, by period.

        `gross` has the benefits and expenses less premiums, and `payments` has each treaty's amounts by
        (payment, period).
        """
        by_kind, ceded = self._by_kind(payments, np.zeros_like(gross))
        return {**by_kind, "gross_cashflow": gross, "ceded_cashflow": ceded, "net_cashflow": gross - ceded}

    @property
    def names(self) -> list[str]:
        """The names of all the columns: those of the cash flows, and then the two reserves."""
        return [*self.flows(np.zeros(0), {}), "ceded_reserve", "net_reserve"] if self else []

    def refuse_taken(self, names: Sequence[str]) -> None:
        """Refuse a payment, a figure or a solved field that has the name of one of the columns."""
        for name in sorted(set(self.names).intersection(names)):
            message = f"{show(name)} is a column of the results of reinsurance. Rename the spec's own."
            raise ThieleError(message, key="treaty")

    def summary(self, totals: Mapping[str, Any]) -> Reinsurance | None:
        """Gather the "reserve" and the columns of `values` from `totals`. None means no treaties."""
        if not self:
            return None
        treaties = {}
        for treaty in self.treaties:
            values = {kind: float(totals.get(self._column(kind, treaty), 0)) for kind in CEDED_PAYMENTS}
            treaties[treaty] = values | {"ceded": float(np.dot(CEDED_SIGNS, list(values.values())))}
        names = ("reserve", "ceded_reserve", "net_reserve", *(f"ceded_{kind}" for kind in CEDED_PAYMENTS))
        gross, ceded, net, recoveries, premiums, commission = (float(totals.get(name, 0)) for name in names)
        return Reinsurance(gross, ceded, net, recoveries, premiums, commission, treaties)


def ceded_names(reinsurance: Reinsurance | None) -> list[str]:
    """Name the columns that reinsurance has added to the tables of a result."""
    return CededColumns(tuple(reinsurance.treaties if reinsurance else ())).names
