"""A book's valuation as headline figures and tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from ..display.description import Headline, NumberStyle, ResultDocument, ResultTable, style_by_size
from ..display.run_context import data_table
from ..display.tables import split_totals
from ..policy.ceded import ceded_names
from ..policy.description import reserve_headlines, treaty_tables, value_tables
from .chunk_values import GROUP_SIZE, always_given
from .product_totals import ProductTotals
from .reserve_floors import FLOORED
from .totals import BookSummary

if TYPE_CHECKING:
    import polars as pl

_MOST_GROUPS = 40  # on a workbook's overview
_BY_KIND = "The reserve is the present value of benefits and expenses, less that of premiums."


def left_out(rejected: int, valued: int) -> str:
    """Say how many policies the totals leave out."""
    return f"The totals leave out {rejected:,} of {rejected + valued:,} policies, which could not be valued."


def figure_styles(rows: "pl.DataFrame", summary: BookSummary) -> dict[str, NumberStyle]:
    """Give the style of each column of a book's results that is a solved field or a named figure."""
    money = (*ceded_names(summary.reinsurance), FLOORED)
    return {
        column.name: style_by_size([column.abs().max()])  # type: ignore[list-item]
        for column in rows
        if column.dtype.is_float() and not always_given(column.name) and column.name not in money
    }


def describe_book(
    summary: BookSummary, products: ProductTotals | None = None, further: Mapping[str, float] | None = None
) -> ResultDocument:
    """Describe a book's totals: by product too if `products` has added them up, and by any groups.

    `further` figures stand beside the spec's own.
    """
    context, reserve = summary.context, summary.totals["reserve"]
    values, figures = split_totals(summary.totals, ceded_names(summary.reinsurance))
    headlines = reserve_headlines(reserve, summary.reinsurance, summary.scenarios, "total ")
    reserves = ["ceded_reserve", "net_reserve"] if summary.reinsurance else []
    if FLOORED in figures and "reserve_floor" in context.provenance.settings:
        headlines.insert(1, Headline("Total floored reserve", figures[FLOORED]))
        reserves.insert(0, FLOORED)
    headlines.append(Headline("Policies valued", summary.valued, "count"))
    headlines.append(Headline("Rejected", summary.rejected, "count"))
    tables = []
    if products and summary.valued:
        rows = products.by_kind(summary.kinds, reserves)
        tables.append(data_table("Totals by product", rows, totals=[-1], note=_BY_KIND, overview_only=True))
    if summary.groups is not None and summary.groups.height <= _MOST_GROUPS:
        tables += _group_reserves(summary, summary.groups, reserves, bool(products))
    premiums = {name for kinds in summary.kinds.values() for name, kind in kinds.items() if kind == "premium"}
    others = {name for kinds in summary.kinds.values() for name, kind in kinds.items() if kind != "premium"}
    present, *named = value_tables(values, premiums - others, reserve, {**(further or {}), **figures})
    if both := ", ".join(sorted(premiums & others)):
        present = replace(present, note=f"These are premiums for some products but not for others: {both}.")
    tables += [present, *named, *treaty_tables(summary.reinsurance)]
    chosen = f" Each row's spec is chosen by {summary.spec_column}." if summary.spec_column else ""
    return context.document(
        f"Valuation: {len(summary.kinds)} products"
        if len(summary.kinds) > 2
        else f"Valuation: {summary.product}",
        f"The policies in {summary.file_name}, {context.on_basis}.{chosen}",
        headlines,
        tables,
        summary.notes,
        [left_out(summary.rejected, summary.valued)] if summary.rejected else [],
    )


def groups_with_total(summary: BookSummary, groups: "pl.DataFrame") -> "pl.DataFrame":
    """Add to some of a book's groups a last row, which is the total of them all."""
    import polars as pl

    labels = groups.columns[: groups.columns.index(GROUP_SIZE)]
    total = {**dict.fromkeys(labels, " "), labels[0]: "Total", GROUP_SIZE: summary.valued, **summary.totals}
    rows = pl.concat([groups, pl.DataFrame([total], schema=groups.schema)])
    # A payment that only a later spec has would otherwise come after the first spec's figures.
    return rows[
        sorted(rows.columns, key=lambda name: name not in (*labels, GROUP_SIZE) and not always_given(name))
    ]


def by_product_alone(summary: BookSummary) -> bool:
    """Tell whether a book's groups are just its specs."""
    return summary.groups is not None and summary.groups.columns[:2] == [summary.spec_column, GROUP_SIZE]


def _group_reserves(
    summary: BookSummary, groups: "pl.DataFrame", reserves: list[str], has_products: bool
) -> list[ResultTable]:
    if groups.is_empty() or (has_products and by_product_alone(summary)):
        return []
    rows = groups_with_total(summary, groups)
    shown = [*rows.columns[: rows.columns.index(GROUP_SIZE) + 1], "reserve", *reserves]
    return [data_table("Reserves by group", rows[shown], totals=[-1], overview_only=True)]
