"""The product and groups of each policy, and a book's totals by product, for a reader of its results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .chunk_values import GROUP_SIZE, ChunkResults
from .chunks import Chunk, SpecsByLabel
from .run import BookRun

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class _RowLabels:
    """An analysis of a chunk that gives the number of each valued row's spec, and its cells in `columns`."""

    columns: Sequence[str]

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> "pl.DataFrame":
        import polars as pl

        labels, numbers = list(specs.lines), np.zeros(chunk.size, dtype=np.uint16)
        for label, (places, _) in zip(chunk.labels, chunk.cohorts, strict=True):
            if number := labels.index(label):
                numbers[places] = number
        cells = [pl.Series(numbers), *map(chunk.rows.text, self.columns)]
        return pl.DataFrame({str(place): column for place, column in enumerate(cells)}).filter(chunk.valid)


class ProductTotals:
    """Adds up a run's results by spec. It must be made before the run starts, and be given every chunk.

    `sums` has, by each spec's label, its number of policies and the total of each column that adds up.
    """

    def __init__(self, run: BookRun) -> None:
        self._spec_column = run.specs.spec_column
        self._groups = [name for name in run.outputs.by if name != self._spec_column]
        self.products = {label: request.product.name for label, request in run.requests.items()}
        self.sums: dict[str, dict[str, float]] = {label: {} for label in self.products}
        run.outputs = replace(run.outputs, analysis=_RowLabels(self._groups))

    def add(self, results: ChunkResults) -> None:
        """Take in a chunk's results."""
        import polars as pl

        summed = [column for column in results.policies if column.name in results.sums]
        rows = [(0, len(results.policies), *(results.sums[column.name] for column in summed))]
        if len(self.sums) > 1:
            numbered = pl.DataFrame(
                [results.analysed["0"], *(c.alias(f"sum {n}") for n, c in enumerate(summed))]
            )
            rows = numbered.group_by("0").agg(pl.len(), pl.all().sum()).rows()
        by_number = list(self.sums.values())
        for number, *parts in rows:
            sums, names = by_number[int(number)], [GROUP_SIZE, *(column.name for column in summed)]
            sums.update({name: sums.get(name, 0) + part for name, part in zip(names, parts, strict=True)})

    def labelled(self, policies: "pl.DataFrame", labels: "pl.DataFrame") -> "pl.DataFrame":
        """Put each policy's product and groups after its figures. `labels` joins the chunks' `analysed`."""
        import polars as pl

        numbers, *groups = labels.get_columns()
        label = pl.Series(list(self.products)).gather(numbers)
        from_file = [label.alias(self._spec_column)] if self._spec_column else []
        from_file += [column.alias(name) for name, column in zip(self._groups, groups, strict=True)]
        from_file = [
            column.alias(f"{column.name} (in the file)") if column.name in policies.columns else column
            for column in from_file
        ]
        taken = {name.casefold() for name in (*policies.columns, *(column.name for column in from_file))}
        product = pl.Series("product", list(self.products.values())).gather(numbers)
        return policies.hstack([*([] if "product" in taken else [product]), *from_file])

    def name(self, label: str) -> str:
        """Name a spec for a reader: by its label and its product, or by one alone if that says it all."""
        product = self.products[label]
        return product if label.casefold() in ("", product) else f"{label} ({product})"

    def by_kind(self, kinds: Mapping[str, Mapping[str, str]], further: Sequence[str]) -> "pl.DataFrame":
        """Give a row for each spec that has policies, and a last for their total.

        The columns are the product, its policies, the reserve, the `further` totals and the present values
        of each kind of payment. `kinds` has, by each spec's label, the kind of each of its payments.
        """
        import polars as pl

        rows = []
        for label, sums in self.sums.items():
            values = dict.fromkeys(("benefits", "expenses", "premiums"), 0.0)
            for payment, kind in kinds.get(label, {}).items():
                values[f"{kind}s"] += sums.get(f"pv_{payment}", 0.0)
            totals = {name: float(sums.get(name, 0.0)) for name in ("reserve", *further)}
            if sums.get(GROUP_SIZE):
                rows.append({"product": self.name(label), GROUP_SIZE: sums[GROUP_SIZE], **totals, **values})
        table = pl.DataFrame(rows)
        return pl.concat([table, table.sum().with_columns(product=pl.lit("Total"))])
