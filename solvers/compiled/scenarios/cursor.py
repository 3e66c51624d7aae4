"""An address that a kernel moves along an array, to read records in turn or to keep a stack."""

from ..llvm.builder import Builder


class Cursor:
    """An address that begins at `start`."""

    def __init__(self, code: Builder, start: str) -> None:
        self.code, self._place = code, code.allocate("ptr")
        self._move_to(start)

    def address(self) -> str:
        """The address at this point of the code."""
        return self.code.let(f"load ptr, ptr {self._place}")

    def _move_to(self, address: str) -> None:
        self.code.do(f"store ptr {address}, ptr {self._place}")

    def push(self, numbers: int) -> str:
        """Move on by so many numbers, and give the address of the first of them."""
        self._move_to(self.code.offset(start := self.address(), numbers))
        return start

    def pop(self, numbers: int) -> str:
        """Move back by so many numbers, and give the address of the first of them."""
        self._move_to(start := self.code.offset(self.address(), -numbers))
        return start
