"""Code that is the same for all lanes: places in arrays, and a choice between blocks."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from .builder import REAL, WHOLE, WIDTH, Builder, Mask, Variable, Vector

_LARGE = 2.0**53


def first_whole(x: Vector) -> str:
    """The name of the first lane's number, as an integer. It must not be missing."""
    return x.code.let(f"fptosi double {x.code.let(f'extractelement {REAL} {x.name}, i32 0')} to i64")


def least_whole(x: Vector, among: Mask) -> str:
    """The name of the least number in the lanes `among`, as an integer. One lane at least must have one."""
    code, counts = x.code, among.where(x, _LARGE).whole()
    return code.let(code.call("i64", f"llvm.vector.reduce.smin.v{WIDTH}i64", [f"{WHOLE} {counts}"]))


def whole_at(code: Builder, array: str, place: int | str) -> str:
    """The name of one number of an array, as an integer."""
    return code.let(f"fptosi double {code.let(f'load double, ptr {moved(code, array, place)}')} to i64")


def moved(code: Builder, array: str, count: int | str, size: int | str = 1) -> str:
    """The address `count` times `size` numbers into an array."""
    numbers = count if size == 1 else code.let(f"mul i64 {count}, {size}")
    return code.let(f"getelementptr double, ptr {array}, i64 {numbers}")


def store_first(x: Vector, array: str, place: int | str) -> None:
    """Set one number of an array to that of the first lane."""
    number = x.code.let(f"extractelement {REAL} {x.name}, i32 0")
    x.code.do(f"store double {number}, ptr {moved(x.code, array, place)}")


class ArrayVariable(Variable):
    """A variable that lives at an address in an array, which need not be aligned."""

    def __init__(self, code: Builder, address: str) -> None:
        self.code, self.place = code, address

    @property
    def value(self) -> Vector:
        """What it holds at this point of the code."""
        return self.code.real(f"load {REAL}, ptr {self.place}, align 8")

    @value.setter
    def value(self, value: Vector) -> None:
        self.code.do(f"store {REAL} {value.name}, ptr {self.place}, align 8")


@contextmanager
def choice(code: Builder, number: str) -> Iterator[Callable[[int], AbstractContextManager[None]]]:
    """A choice by an integer. It gives a function that opens the block for one value of it."""
    jump, cases, name = code.gap(), list[str](), f"case{number.removeprefix('%')}"

    @contextmanager
    def case(value: int) -> Iterator[None]:
        cases.append(f"i64 {value}, label %{name}.{value}")
        code.do(f"{name}.{value}:")
        yield
        code.do(f"br label %{name}")

    yield case
    jump.append(f"switch i64 {number}, label %{name} [{' '.join(cases)}]")
    code.do(f"{name}:")
