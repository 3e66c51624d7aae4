"""The accounts as a reader sees them: statements in words, reconciliations in total, and waterfalls."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from ...display.description import (
    Headline,
    ResultDocument,
    ResultTable,
    Waterfall,
    WaterfallStep,
    in_words,
)
from ...output.documents.cells import SHEET_ROWS

if TYPE_CHECKING:
    import polars as pl

_WORDS = {
    "pv": "Present value",
    "ra": "Risk adjustment",
    "csm": "CSM",
    "held": "Reinsurance",
    "fulfilment": "Fulfilment cash flows",
    "new_pv": "New contracts: present value",
    "new_ra": "New contracts: risk adjustment",
    "new_csm": "New contracts: CSM",
    "new_loss": "New contracts: loss",
    "csm_accretion": "CSM interest",
    "future_service_pv": "Future service: present value",
    "future_service_ra": "Future service: risk adjustment",
    "csm_adjustment": "CSM adjustment",
    "csm_release": "CSM released",
    "ra_release": "Risk adjustment released",
    "finance_oci": "Effect of current rates",
    "income": "Income from loss recovery",
    "oci": "Other comprehensive income",
    "estimates_adjusting_csm": "Estimates that adjust the CSM",
    "losses": "Losses and their reversals",
    "claims_and_expenses": "Claims and expenses incurred",
    "acquisition_amortised": "Acquisition costs amortised",
    "acquisition_paid": "Acquisition costs paid",
    "finance": "Finance expense",
}
_SIDES = {False: "issued", True: "held"}


def describe(
    context: ResultDocument,
    period: float,
    policies: "pl.DataFrame",
    rejected: "pl.DataFrame",
    groups: "pl.DataFrame",
    by_coverage: "pl.DataFrame",
    by_component: "pl.DataFrame",
) -> ResultDocument:
    """Add the figures of a close to a document that has its heading, notes and inputs."""
    import polars as pl

    groups = groups.drop("members")
    issued, held = groups.filter(~pl.col("held")), groups.filter("held")
    headlines = [Headline("Insurance contract liability", float(issued["liability"].sum()))]
    headlines += [Headline(f"  of which {words}", float(issued[name].sum())) for name, words in _PARTS]
    if len(held):
        headlines.append(Headline("Reinsurance contract asset", -float(held["liability"].sum())))
    headlines.append(Headline("Profit or loss", float(groups["profit_or_loss"].sum())))
    tables, waterfalls = [_balances(groups), _statement(issued, held)], list[Waterfall]()
    for is_held, side in ((False, issued), (True, held)):
        for title, lines in (("Coverage", by_coverage), ("Components", by_component)):
            if len(totals := _totals(lines, side)):
                paragraph = 100 if lines is by_coverage else 101
                note = f"This is the reconciliation that paragraph {paragraph} asks for."
                note += " An asset is negative, and so is a loss-recovery component." * is_held
                tables.append(
                    ResultTable(
                        f"{title}, {_SIDES[is_held]} ({paragraph})", totals, _WORDS, totals=[-1], note=note
                    )
                )
        waterfalls += _waterfalls(_totals(by_component, side), is_held)
    details = {
        "Groups": groups,
        "Coverage by group": _worded(by_coverage),
        "Components by group": _worded(by_component),
    }
    details |= {"Policies": policies, "Rejected": rejected}
    tables += [
        ResultTable(title, rows, _WORDS, workbook_only=True)
        for title, rows in details.items()
        if 0 < len(rows) <= SHEET_ROWS
    ]
    span = f"The period is {period * 12:.4g} months." if period else "This is the first close."
    data = {
        "period": period,
        "groups": groups,
        "by_coverage": by_coverage,
        "by_component": by_component,
        "rejected": rejected,
    }
    return replace(
        context,
        subject=f"{context.subject} {span}",
        headlines=headlines,
        tables=tables,
        waterfalls=waterfalls,
        data=data,
        rows=groups,
    )


_PARTS = (("csm", "CSM"), ("loss_component", "loss component"))


def _balances(groups: "pl.DataFrame") -> ResultTable:
    import polars as pl

    optional = [name for name in ("loss_recovery", "incurred_claims") if (groups[name] != 0).any()]
    by_allocation = pl.col("approach") == "premium-allocation"
    shown = groups.with_columns(pl.when(~by_allocation).then(pl.col("pv", "ra", "csm")))
    shown = shown.select("group", "pv", "ra", "csm", "liability", "loss_component", *optional)
    if len(shown) == 1:
        return ResultTable("Balances", shown, _WORDS)
    total = shown.select(pl.lit("Total").alias("group"), pl.exclude("group").sum())
    return ResultTable("Balances", pl.concat([shown, total]), _WORDS, totals=[-1])


def _statement(issued: "pl.DataFrame", held: "pl.DataFrame") -> ResultTable:
    """The statement of financial performance, in which income is positive."""
    import polars as pl

    def total(groups: "pl.DataFrame", name: str) -> float:
        return float(groups[name].sum())

    lines = {
        "Insurance revenue": total(issued, "revenue"),
        "Insurance service expenses": -total(issued, "service_expense"),
    }
    if len(held):
        lines["Allocation of reinsurance premiums"] = total(held, "revenue")
        lines["Amounts recovered from reinsurers"] = -total(held, "service_expense")
    lines["Insurance service result"], result_row = sum(lines.values()), len(lines)
    for words, groups in (("Insurance", issued), ("Reinsurance", held)):
        if len(groups):
            lines[f"{words} finance income or expense"] = -total(groups, "finance_expense") - total(
                groups, "oci"
            )
    both = pl.concat([issued, held])
    lines["Profit or loss"], profit_row = total(both, "profit_or_loss"), len(lines)
    if (both["oci"] != 0).any():
        lines["Other comprehensive income"] = total(both, "oci")
    rows = pl.DataFrame({"line": list(lines), "amount": [amount + 0.0 for amount in lines.values()]})
    return ResultTable(
        "Performance", rows, totals=[result_row, profit_row], note="The return on assets is not included."
    )


def _worded(lines: "pl.DataFrame") -> "pl.DataFrame":
    import polars as pl

    words = {line: _WORDS.get(line, in_words(line)) for line in lines["line"].unique()}
    return lines.with_columns(pl.col("line").replace(words))


def _totals(lines: "pl.DataFrame", groups: "pl.DataFrame") -> "pl.DataFrame":
    """A reconciliation added up over some groups, without the movements that are all 0."""
    import polars as pl

    totals = lines.join(groups, on="group", how="semi", maintain_order="left").drop("group")
    totals = totals.group_by("line", maintain_order=True).sum()
    moved = pl.any_horizontal(pl.exclude("line").abs() > 1e-9)
    return _worded(totals.filter(moved | pl.col("line").is_in(["opening", "closing"])))


def _waterfalls(components: "pl.DataFrame", held: bool) -> Iterator[Waterfall]:
    whose = "reinsurance held" if held else "contracts issued"
    for column, subject in (("csm", "The CSM"), ("total", "The liability")):
        rows = components.select("line", column).rows()
        steps = [WaterfallStep(line, amount, line in ("Opening", "Closing")) for line, amount in rows]
        if len(steps := [step for step in steps if step.is_total or abs(step.amount) > 1e-9]) > 3:
            yield Waterfall(f"{subject} of {whose}", steps)
