"""Results as plain data: what JSON, CSV, Parquet and a workbook each hold."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from .portfolio import Book
from .valuation import Valuation

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Content:
    """One result in each shape that it can be written in. The large shapes are made only when asked for."""

    summary: Mapping[str, Any]
    document: Callable[[], object]
    rows: "Callable[[], pl.DataFrame]"
    sheets: "Callable[[], Mapping[str, pl.DataFrame]]"


def of_valuation(valuation: Valuation) -> Content:
    times, by_state = valuation._reserve_table()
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
        "reserves": {"t": times.tolist(), "states": states},
    }

    def rows() -> "pl.DataFrame":
        import polars as pl

        figures = [
            *(("solved", name, 0.0, x) for name, x in valuation.solved.items()),
            *(("present_value", name, valuation.duration, x) for name, x in valuation.present_values.items()),
            *(("figure", name, valuation.duration, x) for name, x in valuation.figures.items()),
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

    def sheets() -> "dict[str, pl.DataFrame]":
        import polars as pl

        time = "t (years)" if "t" in states else "t"
        reserves = pl.DataFrame({time: times, **by_state}, nan_to_null=True)
        return {"Summary": _summary_sheet(summary), "Reserves": reserves, "Cash flows": valuation.cashflows()}

    return Content(summary, lambda: summary, rows, sheets)


def of_book(book: Book) -> Content:
    summary = {
        "product": book.product,
        "plugin": asdict(book.plugin),
        "solved": {},  # a solved field has a value for each policy, and no total
        "reserve": book.totals["reserve"],
        "present_values": {name[3:]: x for name, x in book.totals.items() if name.startswith("pv_")},
        "figures": {name: x for name, x in book.totals.items() if name != "reserve" and name[:3] != "pv_"},
        "policies": len(book.policies),
        "rejected": len(book.rejected),
    }
    return Content(
        summary,
        lambda: {**summary, "rows": book.policies.to_dicts(), "rejected_rows": book.rejected.to_dicts()},
        lambda: book.policies,
        lambda: {"Policies": book.policies, "Summary": _summary_sheet(summary), "Rejected": book.rejected},
    )


def of_rejected(book: Book) -> Content:
    return Content({}, book.rejected.to_dicts, lambda: book.rejected, lambda: {"Rejected": book.rejected})


def _summary_sheet(summary: Mapping[str, Any]) -> "pl.DataFrame":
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
    ]
    schema = pl.Schema({"kind": pl.String(), "name": pl.String(), "value": pl.Float64()})
    return pl.DataFrame(figures, schema=schema, orient="row")


def as_json(document: object) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)


def as_csv(rows: "pl.DataFrame") -> str:
    return inert(rows).write_csv()


def inert(rows: "pl.DataFrame") -> "pl.DataFrame":
    """`rows` with an apostrophe before any text that a spreadsheet would run as a formula."""
    import polars as pl

    def guarded(name: str) -> pl.Expr:
        text = pl.nth(rows.columns.index(name)).cast(pl.String)
        runs = text.str.contains(r"^(\s*[=+\-@]|[\t\r])") & ~text.str.contains(r"^-\d+(\.\d+)?$")
        return pl.when(runs).then(pl.lit("'") + text).otherwise(text).alias(name)

    texts = [name for name, kind in rows.schema.items() if kind in (pl.String, pl.Categorical, pl.Enum)]
    return rows.with_columns(guarded(name) for name in texts)
