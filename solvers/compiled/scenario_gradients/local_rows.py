"""Copies of the rows that a record reads and sets, so that working it out again changes none of them."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..llvm.builder import REAL, WIDTH, Lines, Variable, Vector
from ..llvm.uniform import ArrayVariable, moved
from ..scenarios.path_values import BlockArrays


class _LocalRow(Variable):
    """A copy of one vector of a row, which notes whether the code sets it."""

    is_set = False

    @property
    def value(self) -> Vector:
        return self.code.real(f"load {REAL}, ptr {self.place}")

    @value.setter
    def value(self, value: Vector) -> None:
        self.is_set = True
        self.code.do(f"store {REAL} {value.name}, ptr {self.place}")


class LocalRows:
    """The copies for one `vector` of a block. `before` has each row's value, which is read in the `loads`."""

    def __init__(self, block: BlockArrays, vector: str, loads: Lines) -> None:
        self.block, self.code, self._vector, self._loads = block, block.code, vector, loads
        self.before, self._copies = dict[str, Vector](), dict[str, _LocalRow]()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A block in which the kernel's formulas read and set the copies."""
        self._copying, self.block.stand_in = self.code.gap(), self._at
        yield
        self.block.stand_in = None

    def after(self) -> dict[str, Vector]:
        """The value, at this point of the code, of each row that has been set."""
        return {row: copy.value for row, copy in self._copies.items() if copy.is_set}

    def _at(self, row: str) -> Variable:
        if row not in self._copies:
            with self.code.writing(self._loads):
                self.before[row] = ArrayVariable(self.code, moved(self.code, row, self._vector, WIDTH)).value
            with self.code.writing(self._copying):
                self._copies[row] = _LocalRow(self.code, self.before[row])
            self._copies[row].is_set = False
        return self._copies[row]
