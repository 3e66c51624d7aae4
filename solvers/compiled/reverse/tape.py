"""The record that the forward pass leaves for the backward one: a frame for each block that it runs."""

import numpy as np

from ....specs.arrays import Floats
from ..llvm.builder import FLAG, REAL, WHOLE, WIDTH, Builder

MOST_IN_A_FRAME = 1 << 21
_BYTES = {REAL: 8 * WIDTH, WHOLE: 8 * WIDTH, "i64": 8, "i32": 4, FLAG: 2}
_ALIGNMENT = min(8 * WIDTH, 64)
_HEAD = 8  # numbers, which fill one line of the processor's cache


def empty_tape(size: int) -> Floats:
    """Room for a tape of so many bytes. Only the part that is used takes up memory."""
    room = np.empty((size + MOST_IN_A_FRAME) // 8 + 2 * _HEAD)
    tape = room[-room.ctypes.data % 64 // 8 :]
    tape[:1].view(np.int64)[0] = size
    return tape


class Tape:
    """A stack of frames at the address `start`, which holds its size in bytes and then the frames.

    A batch that would overrun it leaves it full.
    """

    def __init__(self, code: Builder, start: str) -> None:
        self.code, self._top = code, code.allocate("i64")
        with code.writing(code.entry):
            self._size, self.start = code.let(f"load i64, ptr {start}"), code.offset(start, _HEAD)

    def clear(self) -> None:
        """Write the code that empties it."""
        self.code.do(f"store i64 0, ptr {self._top}")

    def is_full(self) -> str:
        """The name of a single flag that is set if some of the record was lost."""
        return self.code.let(f"icmp eq i64 {self._position()}, {self._size}")

    def _position(self) -> str:
        return self.code.let(f"load i64, ptr {self._top}")

    def push(self, size: int) -> str:
        """The address of a new frame of so many bytes."""
        code, position = self.code, self._position()
        after = [f"i64 {code.plus(position, size)}", f"i64 {self._size}"]
        code.do(f"store i64 {code.let(code.call('i64', 'llvm.umin.i64', after))}, ptr {self._top}")
        return code.let(f"getelementptr i8, ptr {self.start}, i64 {position}")

    def pop(self, size: int) -> str:
        """The address of the last frame, which has so many bytes and is given up."""
        position = self.code.plus(self._position(), -size)
        self.code.do(f"store i64 {position}, ptr {self._top}")
        return self.code.let(f"getelementptr i8, ptr {self.start}, i64 {position}")


class Frame:
    """What one block records. Its layout is settled once the block's backward code has been written."""

    def __init__(self, tape: Tape, number: int) -> None:
        self.tape, self.code, self._number = tape, tape.code, number
        self.kinds: dict[str, str] = {}
        self._recalled: dict[str, str] = {}
        self._start = self.code.gap()
        self._offsets: dict[str, int] = {}
        self.size = 0

    def recall(self, name: str, kind: str) -> str:
        """In the backward code: the name of the value that `name`, of this type, had in the forward pass."""
        if name not in self._recalled:
            address = f"%frame{self._number}.{len(self.kinds)}"
            self.kinds[name] = kind
            self._recalled[name] = self.code.let(f"load {kind}, ptr {address}, align 2")
        return self._recalled[name]

    def close(self) -> None:
        """Lay the frame out, the largest values first, and write the code that takes it off the tape."""
        for name in sorted(self.kinds, key=lambda name: -_BYTES[self.kinds[name]]):
            self._offsets[name], self.size = self.size, self.size + _BYTES[self.kinds[name]]
        self.size += -self.size % _ALIGNMENT
        with self.code.writing(self._start):
            start = self.tape.pop(self.size) if self.size else ""
            for place, name in enumerate(self.kinds):
                self.code.do(f"%frame{self._number}.{place} = {self._address(start, name)}")

    def _address(self, start: str, name: str) -> str:
        return f"getelementptr i8, ptr {start}, i64 {self._offsets[name]}"

    def record(self, start: str, name: str, value: str | None = None) -> None:
        """In the forward code: put the value `name`, or another in its place, into the frame at `start`."""
        address = self.code.let(self._address(start, name))
        self.code.do(f"store {self.kinds[name]} {value or name}, ptr {address}, align 2")
