"""The measures of a profit test, which that of a policy and that of a book share."""

from collections.abc import Mapping
from typing import Protocol

from ...specs.errors import ThieleError
from ..display.description import Headline


class MeasuredProfits(Protocol):
    """A profit test. It also has `irr`, `margin` and `payback`, each of which may be refused."""

    npv: float
    risk_discount: float
    reserves: str


def profit_measures(test: MeasuredProfits) -> tuple[dict[str, float | None], list[str]]:
    """Give each measure by its name, with None for one that has no meaning, and the reasons for those."""
    measures: dict[str, float | None] = {"npv": test.npv}
    notes = []
    for name in ("irr", "margin", "payback"):
        try:
            measures[name] = getattr(test, name)
        except ThieleError as error:
            measures[name] = None
            notes.append(f"{name}: {error.message}")
    return measures, notes


def profit_headlines(
    test: MeasuredProfits, measures: Mapping[str, float | None], origin: str
) -> list[Headline]:
    """Give the measures that have a meaning under labels in words, and then the terms of the test.

    `origin` says from when its times count.
    """
    payback = measures["payback"]
    lines = [
        Headline("Net present value", test.npv),
        Headline("Internal rate of return", measures["irr"], "rate"),
        Headline("Profit margin", measures["margin"], "rate"),
        Headline(f"Payback, in years {origin}", None if payback is None else round(payback, 4), "years"),
        Headline("Risk discount rate", test.risk_discount, "rate"),
        Headline("Reserves", test.reserves),
    ]
    return [line for line in lines if line.value is not None]
