"""Results as plain data: what JSON, CSV, Parquet and a workbook each hold."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from ..display.description import NumberStyle, ResultDocument, ResultTable, style_by_size
from ..display.periods import with_dates
from ..display.run_context import RunContext, data_table
from ..display.tables import split_totals
from ..policy.ceded import Reinsurance, ceded_names
from ..policy.projections import caveats, reserve_table
from ..policy.valuation import Valuation
from ..provenance.provenance import Provenance

if TYPE_CHECKING:
    import polars as pl

    from ..books.spool import BookRows

_TEXT_ROWS = 100_000  # written out at a time


@dataclass(frozen=True)
class ResultContent:
    """One result in each shape that it can be written in. The large shapes are made only when asked for.

    `summary` is for the terminal, `document` for JSON, and `rows` for CSV and Parquet. `describe` gives what
    a workbook and a page show. Plain rows have None for it, and their workbook is the table that
    `lone_sheet` makes of them. JSON has the record of `provenance`, unless that is None. A workbook
    has its overview last unless `overview_first`, because programs read the sheets of data by position.
    """

    summary: Mapping[str, Any]
    document: Callable[[], object]
    rows: "Callable[[], pl.DataFrame]"
    describe: Callable[[], ResultDocument] | None
    provenance: Provenance | None = None
    # Where the rows are too many to hold: they, and the lists that end the document or, under "", are it.
    batches: "Iterable[pl.DataFrame] | None" = None
    lists: "Mapping[str, Iterable[pl.DataFrame]]" = field(default_factory=dict)
    lone_sheet: "Callable[[pl.DataFrame], ResultTable] | None" = None
    overview_first: bool = False

    def with_record(self, data: object) -> object:
        """Add the key "record" to what is to be written as JSON."""
        if self.provenance is None or not isinstance(data, Mapping):
            return data
        return {**data, "record": self.provenance.record.to_dict()}

    def with_tables(self, tables: Callable[[], Sequence[ResultTable]]) -> Self:
        """Add tables to the workbook and the page, before any rejected rows."""

        def extended(document: ResultDocument) -> ResultDocument:
            last = [table for table in document.tables if table.title == "Rejected"]
            first = [table for table in document.tables if table.title != "Rejected"]
            return replace(document, tables=[*first, *tables(), *last])

        return self._changed(extended)

    def with_remarks(self, warnings: Sequence[str], notes: Sequence[str] = ()) -> Self:
        """Add to the workbook and the page those warnings and notes that they do not have yet."""
        return self._changed(
            lambda document: replace(
                document,
                warnings=list(dict.fromkeys([*document.warnings, *warnings])),
                notes=list(dict.fromkeys([*document.notes, *notes])),
            )
        )

    def _changed(self, change: Callable[[ResultDocument], ResultDocument]) -> Self:
        describe = self.describe
        return self if describe is None else replace(self, describe=lambda: change(describe()))

    def in_batches(self) -> "Iterable[pl.DataFrame]":
        """Give the rows as frames, each of which fits in memory."""
        return [self.rows()] if self.batches is None else self.batches


def of_valuation(valuation: Valuation) -> ResultContent:
    """Give one policy's figures and yearly reserves as the content of a file."""
    times, by_state = reserve_table(valuation._policy)
    states = {
        state: [None if math.isnan(x) else x for x in column.tolist()] for state, column in by_state.items()
    }
    summary = {
        "product": valuation.product,
        "plugin": asdict(valuation.plugin),
        "solved": dict(valuation.solved),
        "reserve": float(valuation.reserve()),
        "present_values": dict(valuation.present_values),
        "figures": dict(valuation.figures),
        **_reinsurance_entry(valuation.reinsurance),
        "reserves": {"t": times.tolist(), "states": states},
    }

    def rows() -> "pl.DataFrame":
        import polars as pl

        figures = [
            *(("solved", name, 0.0, x) for name, x in valuation.solved.items()),
            *(("present_value", name, valuation.duration, x) for name, x in valuation.present_values.items()),
            *(("figure", name, valuation.duration, x) for name, x in valuation.figures.items()),
            *((kind, name, valuation.duration, x) for kind, name, x in _reinsurance_figures(summary)),
            *(
                ("reserve", state, t, x)
                for state, column in states.items()
                for t, x in zip(times.tolist(), column, strict=True)
                if x is not None
            ),
        ]
        schema = pl.Schema(
            {"kind": pl.String(), "name": pl.String(), "t": pl.Float64(), "value": pl.Float64()}
        )
        return pl.DataFrame(figures, schema=schema, orient="row")

    def describe() -> ResultDocument:
        import polars as pl

        document, context = valuation._document(), valuation._context
        time = "t (years)" if "t" in states else "t"
        reserves = with_dates(
            pl.DataFrame({time: times, **by_state}, nan_to_null=True), context.calendar, time
        )
        tables = [
            _summary_sheet(summary),
            data_table("Reserves", reserves, {**dict.fromkeys(states, "money"), time: "years"}),
            flow_table(valuation.cashflows(), context),
        ]
        return replace(document, tables=[*document.tables, *tables])

    return ResultContent(summary, lambda: summary, rows, describe, valuation._context.provenance)


def flow_table(flows: "pl.DataFrame", context: RunContext) -> ResultTable:
    """Describe cash flows, with their dates if there is a valuation date. A payment may have any name."""
    return context.table("cash_flows", flows, {name: "money" for name in flows.columns if name != "t"})


def of_book(
    book: "BookRows", stats: bool = False, further: Mapping[str, float] | None = None
) -> ResultContent:
    """Give a book's totals and rows as the content of a file. The rows stay on the disk until written.

    With `stats`, the summary also says what ran. `further` figures stand beside the spec's own.
    """
    from ..books.spool import joined

    outcome = book.outcome
    present_values, figures = split_totals(outcome.totals, ceded_names(outcome.reinsurance))
    summary = {
        "product": outcome.product,
        "plugin": asdict(outcome.plugin),
        "solved": {},  # a solved field has a value for each policy, and no total
        "reserve": outcome.totals["reserve"],
        "present_values": present_values,
        "figures": {**(further or {}), **figures},
        **_reinsurance_entry(outcome.reinsurance),
        "policies": outcome.valued,
        "rejected": outcome.rejected,
        **({} if outcome.groups is None else {"groups": outcome.groups.to_dicts()}),
        **({"stats": outcome.stats} if stats else {}),
    }

    def describe() -> ResultDocument:
        from ..books.description import describe_book, figure_styles

        document = describe_book(outcome, book.products, further)
        frames = {"Policies": book.labelled_policies(), "Groups": outcome.groups}
        tables = [
            data_table(title, rows, figure_styles(rows, outcome), workbook_only=True)
            for title, rows in frames.items()
            if rows is not None
        ]
        tables.insert(1, _summary_sheet(summary))
        tables += [] if outcome.cashflows is None else [flow_table(outcome.cashflows, outcome.context)]
        tables.append(data_table("Rejected", joined(book.rejected), workbook_only=not outcome.rejected))
        return replace(document, tables=[*document.tables, *tables])

    lists, provenance = {"rows": book.policies, "rejected_rows": book.rejected}, outcome.context.provenance
    return ResultContent(
        summary, lambda: summary, partial(joined, book.policies), describe, provenance, book.policies, lists
    )


def of_analysis(
    figures: Mapping[str, Any],
    tables: "Mapping[str, pl.DataFrame]",
    main: str,
    document: ResultDocument,
    context: RunContext,
) -> ResultContent:
    """Give single figures and tables, by their keys in JSON, as the content of a file.

    A flat file holds the table `main`. A workbook and a page show `document`, with the record of `context`.
    """
    summary = {**figures, **{name: table.to_dicts() for name, table in tables.items()}}
    shown = replace(document, provenance=context.provenance)
    return ResultContent(summary, lambda: summary, lambda: tables[main], lambda: shown, context.provenance)


def of_rows(sheet: str, batches: "Iterable[pl.DataFrame]") -> ResultContent:
    """Give plain rows as the content of a file. `sheet` is their name in a workbook."""

    def whole() -> "pl.DataFrame":
        import polars as pl

        return pl.concat(list(batches))

    return ResultContent({}, list, whole, None, None, batches, {"": batches}, partial(data_table, sheet))


def _reinsurance_entry(reinsurance: Reinsurance | None) -> dict[str, Any]:
    return {} if reinsurance is None else {"reinsurance": asdict(reinsurance)}


def _reinsurance_figures(summary: Mapping[str, Any]) -> list[tuple[str, str, float]]:
    """List a summary's reinsurance as kind, name and value: the totals, and then each treaty's own."""
    totals = dict(summary.get("reinsurance", {}))
    treaties = totals.pop("treaties", {})
    return [
        *(("reinsurance", name, x) for name, x in totals.items()),
        *((f"treaty_{kind}", name, x) for name, values in treaties.items() for kind, x in values.items()),
    ]


def _summary_sheet(summary: Mapping[str, Any]) -> ResultTable:
    """List a valuation's figures by kind and name, for programs to read."""
    import polars as pl

    supplier = " ".join(summary["plugin"].values()).strip()
    figures = [
        ("product", summary["product"], None),
        ("plugin", supplier, None),
        *(
            ("policies", label, summary[key])
            for key, label in (("policies", "valued"), ("rejected", "rejected"))
            if key in summary
        ),
        *(("solved", name, x) for name, x in summary["solved"].items()),
        *(("present_value", name, x) for name, x in summary["present_values"].items()),
        ("reserve", None, summary["reserve"]),
        *(("figure", name, x) for name, x in summary["figures"].items()),
        *_reinsurance_figures(summary),
    ]
    schema = pl.Schema({"kind": pl.String(), "name": pl.String(), "value": pl.Float64()})
    styles: list[NumberStyle] = [
        "count" if kind == "policies" else style_by_size([x]) if kind in ("solved", "figure") else "money"
        for kind, _, x in figures
    ]
    rows = pl.DataFrame(figures, schema=schema, orient="row")
    return data_table("Summary", rows, workbook_only=True, row_styles=styles)


def as_json(document: object) -> str:
    """Write plain data as indented JSON. NaN and infinity are refused."""
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)


def json_pieces(content: ResultContent) -> Iterator[str]:
    """Yield the JSON text of a result in pieces, so that long lists need not be held whole."""
    if "" in content.lists:
        yield from _json_list(content.lists[""], "")
    elif content.lists:
        yield as_json(content.with_record(content.document())).removesuffix("\n}")
        for name, batches in content.lists.items():
            yield f',\n  "{name}": '
            yield from _json_list(batches, "  ")
        yield "\n}"
    else:
        yield as_json(content.with_record(content.document()))


def _json_list(batches: "Iterable[pl.DataFrame]", indent: str) -> Iterator[str]:
    yield "["
    lead = f"\n{indent}  "
    for rows in (rows_slice for batch in batches for rows_slice in batch.iter_slices(_TEXT_ROWS)):
        yield lead + rows.write_ndjson().rstrip("\n").replace("\n", f",\n{indent}  ")
        lead = f",\n{indent}  "
    yield f"\n{indent}]"


def csv_pieces(batches: "Iterable[pl.DataFrame]") -> Iterator[str]:
    """Yield CSV text in pieces of whole lines, starting with the header."""
    for number, batch in enumerate(batches):
        if not number:
            yield _csv_header(batch)
        for rows in batch.iter_slices(_TEXT_ROWS):
            yield inert(rows).write_csv(include_header=False)


def as_csv(rows: "pl.DataFrame") -> str:
    """Write a frame as CSV text, in which no cell can run as a spreadsheet's formula."""
    return "".join(csv_pieces([rows]))


def _csv_header(rows: "pl.DataFrame") -> str:
    """The names of the columns, which may be a user's, written as cells of text are."""
    import polars as pl

    names = pl.DataFrame({str(position): [name] for position, name in enumerate(rows.columns)})
    return inert(names).write_csv(include_header=False)


def inert(rows: "pl.DataFrame") -> "pl.DataFrame":
    """`rows` with an apostrophe before any text that a spreadsheet would run as a formula."""
    import polars as pl

    def guarded(name: str) -> pl.Expr:
        text = pl.nth(rows.columns.index(name)).cast(pl.String)
        runs = text.str.contains(r"^(\s*[=+\-@]|[\t\r])") & ~text.str.contains(r"^-\d+(\.\d+)?$")
        return pl.when(runs).then(pl.lit("'") + text).otherwise(text).alias(name)

    texts = [name for name, kind in rows.schema.items() if kind in (pl.String, pl.Categorical, pl.Enum)]
    return rows.with_columns(guarded(name) for name in texts)


def caveat_lines(valuation: Valuation, states: Iterable[str]) -> list[str]:
    """Give a line for each of these states whose reserve takes something for granted, which says what."""
    by_state = {state: caveats(valuation._policy, state) for state in states}
    return [f"{state}: {' '.join(sentences)}" for state, sentences in by_state.items() if sentences]
