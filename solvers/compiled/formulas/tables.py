"""A model's numbers and tables, which the code reads from two arrays, and look-ups in them."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ....specs.arrays import Floats
from ....specs.model.expression import NamedNumber
from ....specs.model.operators import Axis, InputTable, Table
from ..llvm.builder import CELLS, INFINITY, MISSING, NUMBERS, Builder, Variable, Vector


class KeyRange(NamedTuple):
    """The `place` of the last key that a value has reached, with that key and the one after it."""

    place: Vector
    low: Vector
    high: Vector


class Tables:
    """The constants (`numbers`) and tables (`cells`) of one kernel, gathered as its code is written.

    `input_numbers` has the place of each input among the numbers, and `input_tables` that of each input
    table's first cell. `input_cells` has every value that the code reads from such a table.
    """

    def __init__(self, code: Builder) -> None:
        self.code = code
        self.numbers: list[float] = []
        self.cells: list[Floats] = [np.array([np.nan])]  # what a look-up outside its table reads
        self._loaded: dict[Hashable, Vector] = {}
        self._places: dict[bytes, int] = {}
        self.input_numbers: dict[NamedNumber, int] = {}
        self.input_tables: dict[InputTable, int] = {}
        self.input_cells: list[Vector] = []

    def number(self, value: float, owner: Hashable) -> Vector:
        """A constant, in every lane.

        Constants are told apart by `owner` and not by value, so that the code is the same whether or not two
        happen to be equal.
        """
        if owner not in self._loaded:
            with self.code.writing(self.code.entry):
                self._loaded[owner] = self.code.spread(NUMBERS, len(self.numbers))
            self.numbers.append(value)
        return self._loaded[owner]

    def input_number(self, named: NamedNumber) -> Vector:
        """An input by which derivatives may be taken, in every lane."""
        self.input_numbers.setdefault(named, len(self.numbers))
        return self.number(named.value, named)

    def sequence(self, values: Iterable[float]) -> int:
        """Add numbers that a loop reads in turn. Gives the place of the first in the array of numbers."""
        first = len(self.numbers)
        self.numbers.extend(values)
        return first

    def _place(self, values: Floats) -> int:
        cells = np.ravel(values).astype(float)
        if (key := cells.tobytes()) not in self._places:
            self._places[key] = sum(map(len, self.cells))
            self.cells.append(cells)
        return self._places[key]

    def _place_of_table(self, table: Table) -> int:
        """An input table shares its cells with no other, since each has derivatives of its own."""
        if not isinstance(table, InputTable):
            return self._place(table.values)
        if table not in self.input_tables:
            self.input_tables[table] = sum(map(len, self.cells))
            self.cells.append(table.values.ravel())
        return self.input_tables[table]

    def _read(self, place: Vector) -> Vector:
        return Vector(self.code, self.code.gather(CELLS, place.whole()))

    def cell(self, address: Vector, place: int) -> Vector:
        """The number at `place` in the record at `address`; missing where the address is."""
        return self._read((address > 0.0).where(address + float(place)))

    def record(self, x: Vector, first: Vector, count: Vector, length: int) -> KeyRange:
        """Bisect `count` records of `length` cells, from the address `first`, for the last key up to x."""
        code = self.code
        address, left = Variable(code, first), Variable(code, count)
        with code.loop() as go_on:
            go_on(left.value > 1.0)
            half = (left.value * 0.5).floor()
            further = half.fma(float(length), address.value)
            address.set_where(self._read(further) <= x, further)
            left.value -= half
        start = address.value
        return KeyRange(
            x.missing().where(MISSING, start), self._read(start), self._read(start + float(length))
        )

    def take(self, table: Table, indices: list[Vector]) -> Vector:
        """The cell of a table at whole indices; missing outside it."""
        first, values = self._place_of_table(table), table.values
        inside, within = self.code.always, self.code.vector(0.0)
        for axis, (index, length) in enumerate(zip(indices, values.shape, strict=True)):
            size = self.number(length, (first, values.shape, axis))
            inside &= (index >= 0.0) & (index < size)
            within = within.floor().fma(size, index) if axis else index
        cell = self._read(inside.where(within + self.number(first, (first, "start"))))
        self.input_cells += [cell] * isinstance(table, InputTable)
        return cell

    def search(self, axis: Axis, x: Vector) -> KeyRange:
        """Find the last key of an axis that x has reached. Its place is missing below the first."""
        keys = axis.keys
        first, gaps = self._place(keys), np.diff(keys)
        lowest = self.number(keys[0], (first, "lowest"))
        if len(gaps) and (gaps == gaps[0]).all() and np.isfinite(gaps[0]) and (keys == np.round(keys)).all():
            gap, last = self.number(gaps[0], (first, "gap")), self.number(len(gaps), (first, "last"))
            index = ((x - lowest) / gap).floor().at_most(last)
            low = index.fma(gap, lowest)
            high = (index < last).where(low + gap, INFINITY)
        else:
            halvings = len(gaps).bit_length()
            padded = self._place(np.append(keys, np.full(2**halvings + 1 - len(keys), np.nan)))
            place = start = self.number(padded, (padded, "start"))
            for power in reversed(range(halvings)):
                further = place + 2.0**power
                place = (self._read(further) <= x).where(further, place)
            index, low, high = place - start, self._read(place), self._read(place + 1.0)
        return KeyRange((x >= lowest).where(index, MISSING), low, high)
