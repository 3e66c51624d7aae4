"""A result's figures as tables, for a page and for a notebook."""

from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

from ..precision import decimals_for
from .markup import Child, amount, aside, element, html, table, years

if TYPE_CHECKING:
    import polars as pl

    from ..policy import Policy

MOST_ROWS = 1_000


def alone(figure: float) -> str:
    return amount(figure, decimals_for([figure]))


def valued_on(valuation: "Policy") -> str:
    return f"at t = {years(valuation.duration)}, in the state {valuation.state}"


def split_totals(totals: Mapping[str, float]) -> tuple[dict[str, float], dict[str, float]]:
    """A book's present values by payment, and its named figures."""
    values = {name[3:]: x for name, x in totals.items() if name.startswith("pv_")}
    return values, {name: x for name, x in totals.items() if name != "reserve" and name[:3] != "pv_"}


def present_values(values: Mapping[str, float], premiums: Container[str], reserve: float) -> Element:
    places = decimals_for([reserve, *values.values()])
    rows = [(name, amount(x, places)) for name, x in values.items() if name not in premiums]
    rows += [(f"less {name}", amount(x, places)) for name, x in values.items() if name in premiums]
    return table(
        ("Payment", "Present value"), [*rows, ("Reserve", amount(reserve, places))], "ln", total=True
    )


def named_figures(figures: Mapping[str, float]) -> Element:
    return table(("Figure", "Value"), [(name, alone(x)) for name, x in figures.items()], "ln")


def frame_table(rows: "pl.DataFrame", labels: int, total: bool = False) -> Element:
    """The first `labels` columns are text, and the others numbers."""
    columns: list[list[Child]] = [[cell or "(empty)" for cell in rows[n]] for n in rows.columns[:labels]]
    for name in rows.columns[labels:]:
        places = decimals_for(rows[name].drop_nulls()) if rows[name].dtype.is_float() else 0
        columns.append([amount(cell, places) for cell in rows[name]])
    header = [
        *rows.columns[:labels],
        *(n.replace("pv_", "PV ", n[:3] == "pv_") for n in rows.columns[labels:]),
    ]
    return table(header, zip(*columns, strict=True), "l" * labels + "n", total)


def notebook_table(
    title: str,
    first: Iterable[tuple[str, str]],
    values: Mapping[str, float],
    reserve: float,
    figures: Mapping[str, float],
    notes: Iterable[str],
) -> str:
    """It has no styles but alignment, so that it suits any notebook's theme."""
    places = decimals_for([reserve, *values.values()])
    rows = [
        *first,
        *((f"Present value of {name}", amount(x, places)) for name, x in values.items()),
        ("Reserve", amount(reserve, places)),
        *((name, alone(x)) for name, x in figures.items()),
    ]
    left, right = "text-align:left", "text-align:right"
    head = element("thead", element("tr", element("th", title, colspan=2, style=left)))
    body = [element("tr", element("td", n, style=left), element("td", x, style=right)) for n, x in rows]
    # These classes stop Jupyter from reading text between dollar signs as mathematics.
    whole = element("table", head, element("tbody", *body))
    return html(element("div", whole, *map(aside, notes), class_="tex2jax_ignore mathjax_ignore"))
