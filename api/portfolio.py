"""The valuation of a file of policies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..registry.calendar import is_date_field
from ..registry.fields import RowFault
from ..registry.plugins import Plugin
from ..solvers.values import present_values
from ..specs.errors import ThieleError, show, suggest
from ..specs.spec import Spec
from ..specs.tables import Floats, Indices
from .cohort import Cohort, blaming
from .loading import load
from .request import Request

if TYPE_CHECKING:
    import polars as pl

    from ..registry.reading import PolicyRows

CHUNK = 250_000


@dataclass(frozen=True)
class Book:
    """A valued portfolio. `count` has multiplied the reserves and present values, but not solved fields."""

    product: str
    plugin: Plugin
    policies: "pl.DataFrame" = field(repr=False)  # id, reserve, pv_<payment>, any solved field
    totals: dict[str, float]
    rejected: "pl.DataFrame" = field(repr=False)  # row, id, cause
    notes: list[str] = field(repr=False)
    inputs: list[Path] = field(repr=False)
    sources: dict[str, str] = field(repr=False)


def value_portfolio(
    spec: Spec | Mapping[str, Any] | str | PathLike[str],
    policies: Any,
    /,
    *,
    basis: str | None = None,
    **fields: Any,
) -> Book:
    """Values each row of a file, or of a polars or pandas frame. A bad row is rejected; the others are valued."""
    import polars as pl

    loaded = load(spec)
    with blaming(loaded):
        run = _Run(Request(loaded, basis, fields), policies)
        chunks = list(run.chunks())
        if not chunks:
            raise ThieleError(
                "there are no policies. Add a row for each under the header.", file=run.file.name
            )
        valued = pl.concat([valued for valued, _ in chunks], how="diagonal")
        rejected = pl.concat([rejected for _, rejected in chunks])
        if valued.is_empty() and run.common is not None and rejected["cause"].n_unique() == 1:
            raise run.common
    figures = [name for name in valued.columns if name == "reserve" or name.startswith("pv_")]
    valued = valued.select("id", pl.col(figures).fill_null(0.0), pl.exclude("id", *figures))
    totals = {name: float(valued[name].sum()) for name in figures}
    request = run.request
    notes, inputs, sources = run.notes(valued, rejected), request.resources.inputs, request.resources.sources
    return Book(request.product.name, request.plugin, valued, totals, rejected, notes, inputs, sources)


class _Run:
    def __init__(self, request: Request, source: Any) -> None:
        from .cohorts import Sorter
        from .policy_file import Layout

        self.request = request
        self.file = request.resources.reader.policies(source, request.spec.portfolio)
        self.layout = Layout(self.file, request.spec.portfolio, request.keywords)
        self.sorter = Sorter(request)
        self.common: ThieleError | None = None  # a cause that no cell is to blame for
        self.rows = 0
        self.moved = 0
        self.from_spec: dict[str, None] = {}
        self.from_file: set[str] = set()
        product = request.product
        for name in self.layout.mapped:
            if (
                name not in product.model_fields
                and product.model_config.get("extra") != "allow"
                and not is_date_field(name)
            ):
                known = suggest(name, product.model_fields, "Fields")
                raise ThieleError(
                    f"{show(product.name)} has no such field. {known}", key=f"portfolio.columns.{name}"
                )

    def chunks(self) -> "Iterator[tuple[pl.DataFrame, pl.DataFrame]]":
        for rows in self.file.chunks(CHUNK):
            yield self._value(rows)
            self.rows += rows.size

    def _value(self, rows: "PolicyRows") -> "tuple[pl.DataFrame, pl.DataFrame]":
        import polars as pl

        from .policy_file import FieldColumns

        columns = FieldColumns(self.layout, rows)
        calendar = self.request.calendar(columns, columns.dates)
        columns.read.update(calendar.derived)
        written = {**dict.fromkeys(n for n in self.layout.mapped if not is_date_field(n)), **calendar.written}
        causes = {row: str(error) for row, error in calendar.faults.items()} | rows.faults
        figures: dict[str, Floats] = {"reserve": np.zeros(rows.size)}
        sound = np.delete(np.arange(rows.size), list(causes))
        for members, cohort in self.sorter.cohorts(columns, written, sound):
            if isinstance(cohort, ThieleError):
                self.common = self.common if isinstance(cohort, RowFault) else cohort
                causes.update(dict.fromkeys(members.tolist(), str(cohort)))
            else:
                errors = self._value_cohort(cohort, members, figures, rows.size)
                causes.update({int(members[place]): str(error) for place, error in errors.items()})
        self.from_file.update(columns.read)
        if self.layout.id is None:
            ids = pl.Series(np.arange(self.rows + 1, self.rows + rows.size + 1)).cast(pl.String)
        else:
            ids = rows.text(self.layout.id)
        failed = np.array(sorted(causes), dtype=np.intp)
        rejected = pl.DataFrame(
            {"row": rows.lines[failed], "id": ids.gather(failed), "cause": [causes[row] for row in failed]},
            schema={"row": pl.Int64, "id": pl.String, "cause": pl.String},
        )
        kept = np.ones(rows.size, dtype=bool)
        kept[failed] = False
        return pl.DataFrame({"id": ids, **figures}, nan_to_null=True).filter(kept), rejected

    def _value_cohort(
        self, cohort: Cohort, members: Indices, figures: dict[str, Floats], size: int
    ) -> dict[int, ThieleError]:
        plan, rows = cohort.plan, members[cohort.rows]
        found = present_values(plan.model, cohort.policies, cohort.today())
        payments = found.payments * (cohort.fixed(plan.count) * cohort.fixed(plan.factor))
        figures["reserve"][rows] = np.array(plan.model.signs) @ payments
        for name, values in zip(plan.model.payments, payments, strict=True):
            figures.setdefault(f"pv_{name}", np.zeros(size))[rows] = values
        if plan.pricing is not None:
            name = plan.pricing.field
            figures.setdefault(name, np.full(size, np.nan))[rows] = cohort.policies.fields[name]
        self.moved += int(found.moved.sum())
        self.from_spec.update(dict.fromkeys(plan.resolution.fields.taken))
        return cohort.errors | {int(cohort.rows[place]): error for place, error in found.errors.items()}

    def notes(self, valued: "pl.DataFrame", rejected: "pl.DataFrame") -> list[str]:
        notes = []
        if kept := [
            name for name in self.from_spec if name not in self.from_file and name not in valued.columns
        ]:
            notes.append(
                f"No column sets {', '.join(kept)}, so every policy has the spec's value or the default."
            )
        if unused := [
            name for name in self.file.columns if name not in self.layout.used and name != self.layout.id
        ]:
            notes.append(f"Columns not used: {', '.join(unused)}.")
        if self.moved:
            notes.append(
                f"{self.moved:,} policies are in a state that everyone has left by now, and make that move at once."
            )
        return notes
