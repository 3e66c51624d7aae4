"""The page of a book, made in one pass that keeps only what the page shows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ....specs.errors import ThieleError, show
from ....specs.resolve.fields import Fields
from ...books.description import by_product_alone, describe_book, figure_styles, groups_with_total
from ...books.exposure import Exposure
from ...books.product_totals import ProductTotals
from ...books.reserve_floors import FlooredRequest
from ...books.run import BookRun
from ...display.charts import FROM_TODAY, book_charts
from ...display.markup import aside, element, table
from ...display.run_context import data_table
from ...display.tables import MOST_ROWS, group_tables, turned_table
from ...policy.ceded import ceded_names
from ...policy.cohort import ValuationPlan
from ...provenance.spec_values import written
from ..documents.layout import pair
from .assumptions import Assumptions
from .graph import StateDiagram
from .page import ValuationPage
from .reinsurance import add_reinsurance
from .scenarios import add_scenarios
from .wording import source_of

_SAMPLE = 50_000  # rows from which a column to group by is chosen
_MOST_GROUPS = 30
_MOST_CAUSES = 20


class BookRequest(FlooredRequest):
    """A request that keeps the plan of each kind of policy that it meets, for the list of assumptions."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.plans: list[ValuationPlan] = []

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> ValuationPlan:
        """Make a plan, and keep it."""
        self.plans.append(super().plan(fields, written))
        return self.plans[-1]


class ValuedBook:
    """A book valued for its page: the totals, the yearly cash flows and the first rejected rows.

    `requests` are by the label that `spec_column` gives each row. Without `by`, a column to group by is
    chosen.
    """

    def __init__(
        self,
        requests: Mapping[str, BookRequest],
        source: Any,
        spec_column: str | None,
        by: str | Sequence[str],
    ) -> None:
        self.requests = requests
        self.run = run = BookRun(
            requests, source, spec_column, by or ([spec_column] if spec_column else ()), 1
        )
        chosen = None if run.outputs.by else _natural_group(run)
        if chosen:
            self.run = run = BookRun(requests, source, by=[chosen], frequency=1)
            # Grouping by a column that nobody named must not hide that no field reads it.
            run.totals.user_chose_groups = False
        self.rejected: list[tuple[Any, ...]] = []
        self.causes = Counter[str]()
        self.products = ProductTotals(run)
        self.exposure = Exposure(run)
        for results in run.values():
            self.products.add(results)
            self.rejected += results.rejected.head(MOST_ROWS - len(self.rejected)).rows()
            self.causes.update(dict(results.rejected["cause"].value_counts(sort=True).iter_rows()))
        self.outcome = run.outcome()

    def from_file(self, label: str) -> dict[str, str]:
        """For each field that the file gave, its column or formula."""
        layout, read = self.run.specs.lines[label].layout, self.run.totals.usage[label].from_file
        order = [*self.requests[label].product.model_fields, *sorted(read)]
        sources = {name: layout.source(name) for name in order if name in read}
        return {name: "from dates" if x is None else _column(x, self.run) for name, x in sources.items()}


def _column(source: str | float, run: BookRun) -> str:
    return f"column {source}" if isinstance(source, str) and run.file.find(source) else written(source)


def _natural_group(run: BookRun) -> str | None:
    """The column of states or sexes if it varies; otherwise the one with fewest values, if any has few."""
    piece = next(run.pieces(_SAMPLE), None)
    if piece is None:
        return None
    rows, layout = run.read(piece), run.specs.lines[""].layout
    usual = [run.file.find(str(layout.source(name))) for name in ("state", "sex") if layout.source(name)]
    counts = {name: rows.text(name).n_unique() for name in run.file.columns if name != run.specs.id}
    few = [name for name, count in counts.items() if 1 < count <= _MOST_GROUPS]
    return min(few, key=lambda n: (usual.index(n) if n in usual else len(usual), counts[n]), default=None)


def book_page(book: ValuedBook, warnings: list[str]) -> ValuationPage:
    """Lay out the page of a book."""
    summary, column = book.outcome, book.run.specs.spec_column
    document = describe_book(summary, book.products)
    page = ValuationPage(replace(document, warnings=[*document.warnings, *warnings]))
    assumed = {
        label: Assumptions(request, request.plans, book.run.totals.usage[label].sources)
        for label, request in book.requests.items()
        if request.plans
    }
    graphs = {
        label: page.graph(StateDiagram.of(plan.model for plan in assumptions.plans))
        for label, assumptions in assumed.items()
    }
    if summary.valued:
        premiums = _premiums(assumed)
        if column is None:
            page.section("Results", pair(page.tables("Present values", "Figures"), graphs[""]))
        else:
            # The figures by product have the others in their column of totals.
            others = () if by_product_alone(summary) else ("Present values", "Figures")
            page.section("Results", page.tables("Totals by product", *others))
        _groups(page, book)
        assert summary.cashflows is not None
        if summary.scenarios and summary.percentiles is not None:
            add_scenarios(page, summary.scenarios, summary.percentiles)
        if summary.reinsurance:
            add_reinsurance(page, summary.reinsurance, summary.cashflows, summary.context, FROM_TODAY)
        charts = book_charts(summary.cashflows.drop(ceded_names(summary.reinsurance)), premiums)
        page.section("Projection", pair(*map(page.chart, charts)))
        _exposure(page, book.exposure)
    if summary.rejected:
        _rejected(page, book)
    page.notes()
    for label, assumptions in assumed.items():
        if column is None:
            page.assumptions(assumptions, book.from_file(label))
        else:
            about = element(
                "p",
                f"The product is {assumptions.request.product.name}. {source_of(assumptions.request.spec)}.",
            )
            page.assumptions(
                assumptions, book.from_file(label), f" where {column} is {label}", about, graphs[label]
            )
    return page


def _premiums(assumed: Mapping[str, Assumptions]) -> set[str]:
    """Name the payments that are premiums.

    Refuse a name that is one in some specs only, as it has one total.
    """
    premiums = {name: label for label, assumptions in assumed.items() for name in assumptions.premiums()}
    for label, assumptions in assumed.items():
        for name, kind, *_ in assumptions.payments():
            if name in premiums and kind != "premium" and premiums[name] != label:
                raise ThieleError(
                    f"{show(name)} is a premium for {show(premiums[name])} but not for {show(label)}, "
                    "and they would share a total. Rename one of the payments.",
                    key="spec_column",
                )
    return set(premiums)


def _groups(page: ValuationPage, book: ValuedBook) -> None:
    summary, count = book.outcome, len(book.run.outputs.by)
    if summary.groups is None:
        page.section("Totals by group", aside("No column has only a few values. Name one with --by COLUMN."))
        return
    rows = groups_with_total(summary, summary.groups.head(MOST_ROWS))
    styles = figure_styles(rows, summary)
    if by_product_alone(summary):
        page.section("Figures by product", *page.table(turned_table(rows, styles)))
        return
    more = f"The first {MOST_ROWS:,} of {len(summary.groups):,} groups; the total is of them all."
    page.section(
        "Totals by group",
        aside(more) if len(summary.groups) > MOST_ROWS else None,
        element("div", *group_tables(data_table("", rows, styles), count, page.money_places), class_="stack"),
    )


def _exposure(page: ValuationPage, exposure: Exposure) -> None:
    note = exposure.failure and f"The reserve's derivatives could not be found: {exposure.failure}"
    if (charts := exposure.charts()) or note:
        page.section(
            "Exposure", pair(*map(page.chart, charts)) if charts else None, aside(note) if note else None
        )


def _rejected(page: ValuationPage, book: ValuedBook) -> None:
    rows = [(str(row), name, cause) for row, name, cause in book.rejected]
    parts = [table(("Row", "Id", "Cause"), rows, "llt")]
    if book.outcome.rejected > _MOST_CAUSES:
        commonest = sorted(book.causes.items(), key=lambda counted: (-counted[1], counted[0]))[:_MOST_CAUSES]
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
