"""The result of `thiele.ias19`, laid out as the notes to a company's accounts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from ...display.description import Headline, ResultDocument, ResultTable, Waterfall, WaterfallStep
from ...output.writable import WritableResult
from ...provenance.provenance import Provenance

if TYPE_CHECKING:
    import polars as pl

_LABELS = {
    "opening_obligation": "Opening obligation",
    "current_service_cost": "Current service cost",
    "interest_cost": "Interest cost",
    "member_contributions": "Members' contributions",
    "benefits_paid": "Benefits paid",
    "experience": "Experience",
    "demographic": "Demographic assumptions",
    "financial": "Financial assumptions",
    "past_service_cost": "Past service cost",
    "closing_obligation": "Closing obligation",
    "opening_assets": "Opening assets",
    "interest_income": "Interest income",
    "contributions": "Employer's contributions",
    "administration": "Administration costs",
    "return_above_interest": "Return above interest",
    "closing_assets": "Closing assets",
    "opening_ceiling_effect": "Opening effect of the ceiling",
    "ceiling_interest": "Interest on the ceiling's effect",
    "ceiling_change": "Change in the ceiling's effect",
    "closing_ceiling_effect": "Closing effect of the ceiling",
    "net_interest": "Net interest",
    "profit_or_loss": "Cost in profit or loss",
    "oci": "Loss in other comprehensive income",
    "opening_net_liability": "Opening net liability",
    "closing_net_liability": "Closing net liability",
}

# Each statement's lines, of which the last is the sum of the others. A minus reverses a line's sign.
_STATEMENTS = {
    "Obligation": "opening_obligation current_service_cost interest_cost member_contributions benefits_paid "
    "experience demographic financial past_service_cost closing_obligation",
    "Plan assets": "opening_assets interest_income contributions member_contributions benefits_paid "
    "-administration return_above_interest closing_assets",
    "Asset ceiling": "opening_ceiling_effect ceiling_interest ceiling_change closing_ceiling_effect",
    "Profit or loss": "current_service_cost past_service_cost net_interest administration profit_or_loss",
    "Other comprehensive income": "experience demographic financial -return_above_interest "
    "ceiling_change oci",
    "Net liability": "opening_net_liability profit_or_loss oci -contributions closing_net_liability",
}
_LEFT_OUT_IF_NIL = ("member_contributions", "administration", "ceiling_change")


@dataclass(frozen=True)
class PensionAccounts(WritableResult):
    """The IAS 19 accounts of a plan for one period. Costs, losses and liabilities are positive.

    `lines` has every amount by name. `changes` has a row for each key in which the specs differ, with its
    kind. `discount_rate` is the annual rate of the net interest, and `period` is in years. `rejected` lists
    the members who could not be valued, by `valuation`, `row`, `id` and `cause`.
    """

    lines: dict[str, float]
    changes: "pl.DataFrame" = field(repr=False)
    discount_rate: float
    period: float
    rejected: "pl.DataFrame" = field(repr=False)
    notes: list[str] = field(repr=False)
    inputs: list[Path] = field(repr=False)
    sources: Mapping[str, str] = field(repr=False)
    _closing_date: date | None = field(repr=False)
    _members: tuple[int, int] = field(repr=False)  # the rows that were valued at the opening and the close
    _warnings: Sequence[str] = field(repr=False)
    _provenance: Provenance = field(repr=False, compare=False)

    def _statement(self, title: str) -> list[WaterfallStep]:
        steps = []
        for word in _STATEMENTS[title].split():
            name = word.removeprefix("-")
            if self.lines[name] or name not in _LEFT_OUT_IF_NIL:
                is_total = name.startswith("opening_") or _STATEMENTS[title].endswith(f" {word}")
                amount = self.lines[name] if word == name else 0.0 - self.lines[name]
                steps.append(WaterfallStep(_LABELS[name], amount, is_total))
        return steps

    def __repr__(self) -> str:
        names = ("closing_net_liability", "profit_or_loss", "oci")
        return f"<PensionAccounts with {', '.join(f'{name}={self.lines[name]:,.10g}' for name in names)}>"

    def _document(self) -> ResultDocument:
        import polars as pl

        lines = self.lines
        has_ceiling = lines["opening_ceiling_effect"] or lines["closing_ceiling_effect"]
        statements = {t: self._statement(t) for t in _STATEMENTS if has_ceiling or t != "Asset ceiling"}
        tables = [
            ResultTable(
                title,
                pl.DataFrame({"line": [s.label for s in steps], "amount": [s.amount for s in steps]}),
                totals=[place for place, step in enumerate(steps) if step.is_total],
            )
            for title, steps in statements.items()
        ]
        tables += [ResultTable("Changes to the spec", self.changes)] if len(self.changes) else []
        tables += [ResultTable("Rejected", self.rejected, workbook_only=True)] if len(self.rejected) else []
        length = "one year" if self.period == 1 else f"{self.period:.4g} years"
        return ResultDocument(
            "IAS 19 accounts",
            self._closing_date,
            f"The period is {length}. The member files have {self._members[0]:,} valued rows at the opening "
            f"and {self._members[1]:,} at the close. Costs, losses and liabilities are positive.",
            headlines=[
                *(
                    Headline(_LABELS[name], lines[name])
                    for name in ("closing_net_liability", "profit_or_loss", "oci")
                ),
                Headline("Rate of net interest", self.discount_rate, "rate"),
            ],
            tables=tables,
            waterfalls=[Waterfall(title, statements[title]) for title in ("Obligation", "Net liability")],
            warnings=self._warnings,
            notes=self.notes,
            data={
                "period": self.period,
                "discount_rate": self.discount_rate,
                "lines": lines,
                "changes": self.changes,
                "rejected_rows": self.rejected,
            },
            rows=pl.DataFrame({"line": list(lines), "amount": list(lines.values())}),
            inputs=self.inputs,
            provenance=self._provenance,
            sources=self.sources,
        )
