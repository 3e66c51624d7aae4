"""The page of a book, made in one pass that keeps only what the page shows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ....specs.errors import ThieleError, show
from ....specs.resolve.fields import Fields
from ...books.chunk_values import GROUP_SIZE
from ...books.reserve_floors import FLOORED, FlooredRequest
from ...books.run import BookRun
from ...display.charts import FROM_TODAY, book_charts
from ...display.markup import aside, element, table
from ...display.precision import amount, decimals_for
from ...display.tables import MOST_ROWS, group_tables, named_figures, present_values, split_totals
from ...policy.ceded import ceded_names
from ...policy.cohort import ValuationPlan
from .assumptions import Assumptions
from .graph import StateDiagram
from .page import Page, pair, titled
from .reinsurance import add_reinsurance, reinsurance_tiles
from .wording import left_out, source_of, written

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
        for results in run.values():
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


def book_page(book: ValuedBook, subject: str, warnings: list[str]) -> Page:
    """Lay out the page of a book. `subject` is the sentence that names its specs and basis."""
    summary, column = book.outcome, book.run.specs.spec_column
    page = Page(
        f"Valuation: {summary.product}", f"The policies in {Path(book.run.file.name).name}. {subject}"
    )
    reinsurance, ceded = summary.reinsurance, ceded_names(summary.reinsurance)
    reserve, (values, figures) = summary.totals["reserve"], split_totals(summary.totals, ceded)
    places = decimals_for([reserve, *values.values()])
    tiles = [
        ("Total gross reserve" if reinsurance else "Total reserve", amount(reserve, places)),
        *reinsurance_tiles(reinsurance, places),
        ("Policies valued", f"{summary.valued:,}"),
        ("Rejected", f"{summary.rejected:,}"),
    ]
    if FLOORED in figures and any(request.floor is not None for request in book.requests.values()):
        tiles.insert(
            1, ("Total floored reserve", amount(figures[FLOORED], decimals_for([reserve, *values.values()])))
        )
    if summary.rejected:
        warnings = [left_out(summary.rejected, summary.valued), *warnings]
    page.headline(tiles, warnings, summary.notes)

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
        totals = titled("Total present values", present_values(values, premiums, reserve))
        named = titled("Figures", named_figures(figures)) if figures else None
        if column is None:
            page.section("Results", pair(element("div", totals, named, class_="stack"), graphs[""]))
        else:
            page.section("Results", pair(totals, named))
        assert summary.cashflows is not None
        if reinsurance:
            add_reinsurance(page, reinsurance, summary.cashflows, FROM_TODAY)
        charts = book_charts(summary.cashflows.drop(ceded), premiums)
        page.section("Projection", pair(*map(page.chart, charts)))
        _groups(page, book)
    if summary.rejected:
        _rejected(page, book)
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


def _groups(page: Page, book: ValuedBook) -> None:
    summary, count = book.outcome, len(book.run.outputs.by)
    if summary.groups is None:
        page.section("Totals by group", aside("No column has only a few values. Name one with --by COLUMN."))
        return
    labels = summary.groups.columns[:count]
    total = {**dict.fromkeys(labels, " "), labels[0]: "Total", GROUP_SIZE: summary.valued, **summary.totals}
    rows = pl.concat([summary.groups.head(MOST_ROWS), pl.DataFrame([total], schema=summary.groups.schema)])
    more = f"The first {MOST_ROWS:,} of {len(summary.groups):,} groups; the total is of them all."
    page.section(
        "Totals by group",
        aside(more) if len(summary.groups) > MOST_ROWS else None,
        element("div", *group_tables(rows, count), class_="stack"),
    )


def _rejected(page: Page, book: ValuedBook) -> None:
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
