"""The page of a book, made in one pass that keeps only what the page shows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ...registry.fields import Fields
from ..books.chunk_values import GROUP_SIZE
from ..books.run import Run
from ..cohort import Plan
from ..request import Request
from ..results.precision import decimals_for
from .assumptions import Assumptions
from .charts import book_charts
from .graph import StateGraph
from .markup import amount, aside, element, table
from .page import Page, pair, titled
from .results import MOST_ROWS, group_tables, named_figures, present_values, split_totals
from .wording import written

_SAMPLE = 50_000  # rows from which a column to group by is chosen
_MOST_GROUPS = 30
_MOST_CAUSES = 20


class BookRequest(Request):
    """It keeps the plan of each kind of policy that it meets."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.plans: list[Plan] = []

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> Plan:
        self.plans.append(super().plan(fields, written))
        return self.plans[-1]


class ValuedBook:
    def __init__(self, request: BookRequest, source: Any, by: str | Sequence[str]) -> None:
        self.request = request
        self.run = run = Run({"": request}, source, by=by, frequency=1)
        if not run.wanted.by and (column := _natural_group(run)):
            self.run = run = Run({"": request}, source, by=[column], frequency=1)
        self.rejected: list[tuple[Any, ...]] = []
        self.causes = Counter[str]()
        for part in run.values():
            self.rejected += part.rejected.head(MOST_ROWS - len(self.rejected)).rows()
            self.causes.update(dict(part.rejected["cause"].value_counts(sort=True).iter_rows()))
        self.outcome = run.outcome()

    def from_file(self) -> dict[str, str]:
        """For each field that the file gave, its column or formula."""
        layout, read = self.run.shelf.lines[""].layout, self.run.tally.usage[""].from_file
        order = [*self.request.product.model_fields, *sorted(read)]
        sources = {name: layout.source(name) for name in order if name in read}
        return {name: "from dates" if x is None else _column(x, self.run) for name, x in sources.items()}


def _column(source: str | float, run: Run) -> str:
    return f"column {source}" if isinstance(source, str) and run.file.find(source) else written(source)


def _natural_group(run: Run) -> str | None:
    """The column of states or sexes if it varies; otherwise the one with fewest values, if any has few."""
    piece = next(run.pieces(_SAMPLE), None)
    if piece is None:
        return None
    rows, layout = run.read(piece), run.shelf.lines[""].layout
    usual = [run.file.find(str(layout.source(name))) for name in ("state", "sex") if layout.source(name)]
    counts = {name: rows.text(name).n_unique() for name in run.file.columns if name != run.shelf.id}
    few = [name for name, count in counts.items() if 1 < count <= _MOST_GROUPS]
    return min(few, key=lambda n: (usual.index(n) if n in usual else len(usual), counts[n]), default=None)


def book_page(book: ValuedBook, subject: str, warnings: list[str]) -> Page:
    found, plans = book.outcome, book.request.plans
    page = Page(found.product, f"The policies in {Path(book.run.file.name).name}. {subject}")
    reserve, (values, figures) = found.totals["reserve"], split_totals(found.totals)
    tiles = [
        ("Total reserve", amount(reserve, decimals_for([reserve, *values.values()]))),
        ("Policies valued", f"{found.valued:,}"),
        ("Rejected", f"{found.rejected:,}"),
    ]
    if found.rejected:
        warnings = [left_out(book), *warnings]
    page.headline(tiles, warnings, found.notes)

    assumed = Assumptions(book.request, plans, found.sources)
    if found.valued:
        tables = element(
            "div",
            titled("Total present values", present_values(values, assumed.premiums(), reserve)),
            titled("Figures", named_figures(figures)) if figures else None,
            class_="stack",
        )
        page.section("Results", pair(tables, page.graph(StateGraph.of(plan.model for plan in plans))))
        assert found.cashflows is not None
        charts = book_charts(found.cashflows, assumed.premiums())
        page.section("Projection", pair(*map(page.chart, charts)))
        _groups(page, book)
    if found.rejected:
        _rejected(page, book)
    if plans:
        page.assumptions(assumed, book.from_file())
    return page


def left_out(book: ValuedBook) -> str:
    rejected, rows = book.outcome.rejected, book.outcome.rejected + book.outcome.valued
    return f"The totals leave out {rejected:,} of {rows:,} policies, which could not be valued."


def _groups(page: Page, book: ValuedBook) -> None:
    found, count = book.outcome, len(book.run.wanted.by)
    if found.groups is None:
        page.section("Totals by group", aside("No column has only a few values. Name one with --by COLUMN."))
        return
    labels = found.groups.columns[:count]
    total = {**dict.fromkeys(labels, " "), labels[0]: "Total", GROUP_SIZE: found.valued, **found.totals}
    rows = pl.concat([found.groups.head(MOST_ROWS), pl.DataFrame([total], schema=found.groups.schema)])
    more = f"The first {MOST_ROWS:,} of {len(found.groups):,} groups; the total is of them all."
    page.section(
        "Totals by group",
        aside(more) if len(found.groups) > MOST_ROWS else None,
        element("div", *group_tables(rows, count), class_="stack"),
    )


def _rejected(page: Page, book: ValuedBook) -> None:
    rows = [(str(row), name, cause) for row, name, cause in book.rejected]
    parts = [table(("Row", "Id", "Cause"), rows, "llt")]
    if book.outcome.rejected > _MOST_CAUSES:
        commonest = sorted(book.causes.items(), key=lambda each: (-each[1], each[0]))[:_MOST_CAUSES]
        if repeated := [(cause, f"{count:,}") for cause, count in commonest if count > 1]:
            parts.insert(0, table(("Commonest causes", "Rows"), repeated, "tn"))
    more = (
        f"The first {len(rows):,} of {book.outcome.rejected:,}. thiele value --rejected FILE lists them all."
    )
    page.section(
        "Rejected rows",
        aside(more) if book.outcome.rejected > len(rows) else None,
        element("div", *parts, class_="stack"),
    )
