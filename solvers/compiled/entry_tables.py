"""The values on entering a state, as the tables that `lowering.entry_formulas` reads."""

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.resolved import Stage
from ..common.mesh_transitions import ROUNDS
from ..common.quadrature import legendre_to_powers
from ..lowering.entry_formulas import NODES, table_field
from ..stay.entry_values import EntryGrid

_UNKNOWN = 1e3  # times a span's largest value, so that only a chance below 1e-12 of meeting it is no chance


class EntryTable:
    """The tables of one state on one basis, with records for each group of policies that share them.

    `values` are by (row, start of the grid): a row for each payment that can follow, and a last for the
    error. They are missing where they were not found, which counts as a huge error unless they are only a
    first `guess`.
    """

    def __init__(self, entry: EntryGrid, basis: str, values: Floats, guess: bool = False) -> None:
        """`values` are by (row, start), and missing where they were not found; a `guess` ignores that."""
        self.entry, self.basis = entry, basis
        span, unknown = entry.groups.group_of[entry.starts.rows], np.isnan(values).any(axis=0)
        self.values = values = np.where(unknown, 0, values)
        self.largest = np.zeros(len(entry.spans))
        np.maximum.at(self.largest, span, np.abs(values[:-1]).max(axis=0, initial=0))
        beyond = np.where(self.largest > 0, _UNKNOWN * self.largest, np.nan)
        beyond[:] = 0 if guess else beyond
        values[-1, unknown] = beyond[span[unknown]]
        self.roughness = entry.roughness(values[:-1])
        self._tables = {Stage.BETWEEN_DATES: self._pieces(beyond)}
        for stage in ROUNDS:
            (span, t), starts = entry.on_dates(stage)
            self._tables[stage] = self._fenced(span, np.vstack([t, values[:, starts]]).T)

    def _pieces(self, beyond: Floats) -> tuple[Floats, Indices]:
        entry, grid = self.entry, self.entry.grid
        steps, at_nodes = ~grid.last, entry.by_step(self.values)
        records = np.zeros((len(grid), 4 + NODES * (len(at_nodes) - 1)))
        records[:, 0], records[:, 3] = grid.t, beyond[grid.span]
        records[steps, 1], records[steps, 2] = (grid.t + grid.length / 2)[steps], 2 / grid.length[steps]
        records[steps, 3] = self.roughness + at_nodes[-1].max(axis=1, initial=0)
        powers = at_nodes[:-1] @ entry.rule.to_legendre.T @ self._highest_first()
        records[steps, 4:] = np.hstack(list(powers))
        table, bounds = self._fenced(grid.span, records)
        table[bounds[:-1], 3] = beyond
        return table, bounds

    def _highest_first(self) -> Floats:
        """The matrix from a Legendre series on a step to a record's coefficients."""
        size = len(self.entry.rule)
        return np.pad(legendre_to_powers(size).T, ((0, 0), (0, NODES - size)))[:, ::-1]

    @property
    def size(self) -> int:
        """The number of cells that `add_to` appends."""
        return sum(table.size for table, _ in self._tables.values())

    def transposed(self, of_cells: Floats) -> Floats:
        """Turn derivatives by those cells into derivatives by the values, by (payment, start)."""
        entry, of_values = self.entry, np.zeros(self.values[:-1].shape)
        for stage, (table, _) in self._tables.items():
            records, of_cells = of_cells[: table.size].reshape(table.shape), of_cells[table.size :]
            records = records[np.isfinite(table[:, 0])]
            if stage != Stage.BETWEEN_DATES:
                of_values[:, entry.on_dates(stage)[1]] = records[:, 1:-1].T
                continue
            powers = records[~entry.grid.last, 4:].reshape(-1, len(of_values), NODES).swapaxes(0, 1)
            at_nodes = (powers @ self._highest_first().T @ entry.rule.to_legendre).reshape(len(powers), -1)
            of_values[:, : at_nodes.shape[1]] = at_nodes
        return of_values

    def _fenced(self, span: Indices, records: Floats) -> tuple[Floats, Indices]:
        """Each span's records between two with infinite keys, and where each span's begin."""
        bounds = np.append(0, np.cumsum(np.bincount(span, minlength=len(self.largest)) + 2))
        table = np.zeros((bounds[-1], records.shape[1]))
        table[np.arange(len(span)) + 2 * span + 1] = records
        table[bounds[:-1], 0], table[bounds[1:] - 1, 0] = -np.inf, np.inf
        return table, bounds

    def is_like(self, other: "EntryTable", tolerance: float) -> bool:
        """Whether the values agree with another table's, and so do their errors, which must have settled
        too.
        """
        allowed = tolerance * self.largest[self.entry.groups.group_of[self.entry.starts.rows]]
        (*ours, error), (*theirs, other_error) = self.values, other.values
        alike = (np.abs(error - other_error) <= allowed + 0.01 * error) | (
            np.isnan(error) & np.isnan(other_error)
        )
        return bool(alike.all() and (np.abs(np.subtract(ours, theirs)) <= allowed).all())

    def add_to(self, cells: list[Floats], fields: dict[str, Floats]) -> None:
        """Append the tables to a kernel's `cells`, and add the `fields` that lead each policy to its
        records.
        """
        state, groups = self.entry.state, self.entry.groups
        fields |= {table_field(state, "offset"): groups.offset, table_field(state, "scale"): groups.scale}
        for stage, (table, bounds) in self._tables.items():
            first = sum(map(len, cells)) + bounds[:-1] * float(table.shape[1])
            fields[table_field(self.basis, state, stage, "first")] = first[groups.group_of]
            fields[table_field(state, stage, "count")] = (np.diff(bounds) - 1.0)[groups.group_of]
            cells.append(table.ravel())
