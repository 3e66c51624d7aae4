"""Writing LLVM's language with Python's operators. Every value holds one number for each of `WIDTH` lanes."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import count
from operator import add, or_

from .jit import vector_width

WIDTH = vector_width()
REAL, WHOLE, FLAG, PLACE = (f"<{WIDTH} x {kind}>" for kind in ("double", "i64", "i1", "ptr"))
EVERY_LANE = f"{FLAG} splat (i1 true)"
INFINITY, MISSING = float("inf"), float("nan")

# `order` lists the lanes, and has a spare batch at its end.
_HEAD = """define void @kernel(
ptr noalias %numbers, ptr noalias %cells, ptr noalias %memory, ptr %columns, ptr %order, i64 %batches) #0 {"""
_FOOT = """ret void
}
attributes #0 = { nounwind alignstack=64 "stackrealign"
"prefer-vector-width"="512" "min-legal-vector-width"="512" }
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}
!2 = !{!"branch_weights", i32 1, i32 30}"""
NUMBERS, CELLS, MEMORY, COLUMNS, ORDER, BATCHES = (
    f"%{name}" for name in ("numbers", "cells", "memory", "columns", "order", "batches")
)


@dataclass(eq=False, slots=True)
class Mask:
    """True or false in each lane. `name` is the value's name in the code."""

    code: "Builder"
    name: str

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.code, self.code.let(f"and {FLAG} {self.name}, {other.name}"))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.code, self.code.let(f"or {FLAG} {self.name}, {other.name}"))

    def __invert__(self) -> "Mask":
        return Mask(self.code, self.code.let(f"xor {EVERY_LANE}, {self.name}"))

    def where(self, then: "Number", otherwise: "Number" = 0.0) -> "Vector":
        """`then` in the lanes that are true, and `otherwise` in the rest."""
        x, y = self.code.vector(then).name, self.code.vector(otherwise).name
        return self.code.real(f"select {FLAG} {self.name}, {REAL} {x}, {REAL} {y}")

    def anywhere(self) -> str:
        """The name of a single flag that is set if any lane is true."""
        bits = self.code.let(f"bitcast {FLAG} {self.name} to i{WIDTH}")
        return self.code.let(f"icmp ne i{WIDTH} {bits}, 0")


def _arithmetic(word: str, swapped: bool = False) -> "Callable[[Vector, Number], Vector]":
    def operate(x: "Vector", y: "Number") -> "Vector":
        names = (x.name, x.code.vector(y).name)[:: -1 if swapped else 1]
        return x.code.real(f"{word}{x.code.arithmetic} {REAL} {', '.join(names)}")

    return operate


def _comparison(word: str) -> "Callable[[Vector, Number], Mask]":
    def compare(x: "Vector", y: "Number") -> Mask:
        return Mask(x.code, x.code.let(f"fcmp {word} {REAL} {x.name}, {x.code.vector(y).name}"))

    return compare


@dataclass(eq=False, slots=True)
class Vector:
    """A number in each lane, where NaN marks a missing one.

    Arithmetic is IEEE's, in the order written, so it gives the same bits as NumPy. Comparisons are false
    where a number is missing, except `differs` and `missing_or`.
    """

    code: "Builder"
    name: str

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", True)
    __lt__, __le__ = _comparison("olt"), _comparison("ole")
    __gt__, __ge__ = _comparison("ogt"), _comparison("oge")
    equals, differs, missing_or = _comparison("oeq"), _comparison("une"), _comparison("uno")

    def __neg__(self) -> "Vector":
        return self.code.real(f"fneg {REAL} {self.name}")

    def __abs__(self) -> "Vector":
        return self.builtin("fabs")

    def builtin(self, name: str, *others: "Number") -> "Vector":
        """Apply one of LLVM's own functions, such as "sqrt"."""
        arguments = [f"{REAL} {self.code.vector(x).name}" for x in (self, *others)]
        return self.code.real(self.code.call(REAL, f"llvm.{name}.v{WIDTH}f64", arguments))

    def floor(self) -> "Vector":
        """The largest whole number that is not above this one."""
        return self.builtin("floor")

    def whole(self) -> str:
        """The name of the same numbers as integers, for places in an array. None may be missing."""
        return self.code.let(f"fptosi {REAL} {self.name} to {WHOLE}")

    def fma(self, factor: "Number", term: "Number") -> "Vector":
        """`self * factor + term`, rounded once where the processor can."""
        return self.builtin("fmuladd", factor, term)

    def missing(self) -> Mask:
        """The lanes that hold NaN."""
        return self.missing_or(0.0)

    def at_most(self, limit: "Number") -> "Vector":
        """The smaller of the two. A missing limit is no limit."""
        return (self > limit).where(limit, self)

    def at_least(self, limit: "Number") -> "Vector":
        """The larger of the two. A missing limit is no limit."""
        return (self < limit).where(limit, self)

    def times_or_zero(self, value: "Vector") -> "Vector":
        """The product; but 0 where this is 0, even if `value` is missing there."""
        return self.differs(0.0).where(self * value)


Number = Vector | float


class Variable:
    """A vector that can be set, and so can outlast a branch or a turn of a loop."""

    def __init__(self, code: "Builder", first: Number) -> None:
        self.code, self.place = code, code.allocate(REAL)
        self.value = code.vector(first)

    @property
    def value(self) -> Vector:
        """What it holds at this point of the code."""
        return self.code.real(f"load {REAL}, ptr {self.place}")

    @value.setter
    def value(self, value: Vector) -> None:
        self.code.do(f"store {REAL} {value.name}, ptr {self.place}")

    def set_where(self, mask: Mask, value: Number) -> None:
        """Set it in the lanes of the mask, and leave the others."""
        self.value = mask.where(value, self.value)


class MaskVariable:
    """A mask that can be set, as a `Variable` is."""

    def __init__(self, code: "Builder", first: Mask) -> None:
        self.code, self.place = code, code.allocate(FLAG)
        self.value = first

    @property
    def value(self) -> Mask:
        """What it holds at this point of the code."""
        return Mask(self.code, self.code.let(f"load {FLAG}, ptr {self.place}"))

    @value.setter
    def value(self, mask: Mask) -> None:
        self.code.do(f"store {FLAG} {mask.name}, ptr {self.place}")


class Rows:
    """An array from the address `start`, seen as rows that hold `size` vectors each."""

    def __init__(self, code: "Builder", start: str, size: int = 1) -> None:
        self.code, self.start, self.size = code, start, size

    def _address(self, row: int | str, place: int) -> str:
        kind = f"[{self.size} x [{WIDTH} x double]]"
        return self.code.let(f"getelementptr {kind}, ptr {self.start}, i64 {row}, i64 {place}")

    def load(self, row: int | str, place: int = 0) -> Vector:
        """The vector at a place in a row that is the same for all lanes."""
        return self.code.real(f"load {REAL}, ptr {self._address(row, place)}, align 8")

    def store(self, row: int | str, place: int, value: Number) -> None:
        """Set the vector at a place in a row that is the same for all lanes."""
        self.code.do(f"store {REAL} {self.code.vector(value).name}, ptr {self._address(row, place)}, align 8")

    def _cells(self, rows: Vector, place: int) -> str:
        return rows.fma(float(self.size * WIDTH), self.code.lanes + float(place * WIDTH)).whole()

    def gather(self, rows: Vector, place: int = 0) -> Vector:
        """Each lane's number at a place in its own row."""
        return Vector(self.code, self.code.gather(self.start, self._cells(rows, place)))

    def scatter(self, rows: Vector, place: int, value: Vector, mask: Mask | None = None) -> None:
        """Set each lane's number at a place in its own row, in the lanes of `mask`."""
        self.code.scatter(self.start, self._cells(rows, place), value, mask)


class Lines(list["str | Lines"]):
    """Lines of code. Those that are themselves `Lines` can still be added to."""

    def flat(self) -> list[str]:
        """The lines in order."""
        lines: list[str] = []
        for line in self:
            if isinstance(line, str):
                lines.append(line)
            else:
                lines += line.flat()
        return lines


class Builder:
    """The body of one function. `entry` runs once, and `prologue` once for each batch of lanes."""

    differentiates = False  # whether the code is also to be run backward, for its derivatives

    def __init__(self) -> None:
        self.entry, self.prologue, self.lines = Lines(), Lines(), Lines()
        self._declared: dict[str, str] = {}
        self._numbers = count()
        self.arithmetic = ""  # LLVM's flags on sums, products and quotients
        self.always, self.never = Mask(self, "splat (i1 true)"), Mask(self, "zeroinitializer")
        self.lanes = Vector(self, f"<{', '.join(f'double {lane}.0' for lane in range(WIDTH))}>")

    def text(self) -> str:
        """The whole function, ready to compile."""
        return "\n".join([_HEAD, *self.entry.flat(), *self.lines.flat(), _FOOT, *self._declared.values()])

    def do(self, instruction: str) -> None:
        """Write an instruction that gives no value."""
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Write an instruction, and give the name of its value."""
        name = f"%v{next(self._numbers)}"
        self.do(f"{name} = {instruction}")
        return name

    def real(self, instruction: str) -> Vector:
        """Write an instruction that gives a vector."""
        return Vector(self, self.let(instruction))

    def call(self, result: str, name: str, arguments: list[str]) -> str:
        """The instruction that calls one of LLVM's own functions. Each argument begins with its type."""
        kinds = (x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in arguments)
        self._declared.setdefault(name, f"declare {result} @{name}({', '.join(kinds)})")
        return f"call {result} @{name}({', '.join(arguments)})"

    def vector(self, x: Number) -> Vector:
        """A constant of the generator's own, in every lane. A model's numbers are read from an array."""
        return x if isinstance(x, Vector) else Vector(self, f"splat (double 0x{struct.pack('>d', x).hex()})")

    def linearized(self, value: Vector, partials: Callable[[], Iterable[tuple[Vector, Number]]]) -> Vector:
        """The value. A kernel of derivatives takes its `partials`, by operand, in place of its workings."""
        return value

    def held(self, value: Vector) -> Vector:
        """The value, which a kernel of derivatives treats as fixed, since no answer depends on it."""
        return self.linearized(value, list)

    def total(self, terms: Iterable[Vector]) -> Vector:
        """The sum of the terms; 0 if there are none."""
        listed = list(terms)
        return reduce(add, listed) if listed else self.vector(0.0)

    def combination(self, weights: Iterable[float], terms: Iterable[Vector]) -> Vector:
        """The sum of the terms times constant weights, as far as both go."""
        total = self.vector(0.0)
        for weight, term in zip(weights, terms, strict=False):
            total = term.fma(float(weight), total) if weight else total
        return total

    def largest(self, terms: Iterable[Vector]) -> Vector:
        """The largest absolute value among the terms that are not missing, or 0."""
        return reduce(Vector.at_least, map(abs, terms), self.vector(0.0))

    def either(self, masks: Iterable[Mask]) -> Mask:
        """The lanes in which any of the masks is true."""
        return reduce(or_, masks, self.never)

    def unanimous(self, mask: Mask, among: Mask) -> Mask:
        """The lanes `among` if the mask is true in every one of them, and otherwise none."""
        dissent = (among & ~mask).anywhere()
        return Mask(self, self.let(f"select i1 {dissent}, {FLAG} {self.never.name}, {FLAG} {among.name}"))

    def allocate(self, kind: str, size: int = 1) -> str:
        """The address of room on the stack for so many values of a type."""
        with self.writing(self.entry):
            return self.let(f"alloca {kind}, i32 {size}")

    def rows(self, count: int, size: int) -> Rows:
        """Room on the stack for `count` rows of `size` vectors."""
        return Rows(self, self.allocate(REAL, count * size), size)

    def plus(self, whole: str, more: int) -> str:
        """The name of a single integer plus a constant."""
        return self.let(f"add i64 {whole}, {more}")

    def offset(self, array: str, numbers: int) -> str:
        """The address so many numbers into an array."""
        return self.let(f"getelementptr double, ptr {array}, i64 {numbers}")

    def spread(self, array: str, place: int | str) -> Vector:
        """One number of an array, in every lane."""
        address = self.let(f"getelementptr double, ptr {array}, i64 {place}")
        number = self.let(f"load double, ptr {address}")
        one = self.let(f"insertelement {REAL} poison, double {number}, i32 0")
        return self.real(f"shufflevector {REAL} {one}, {REAL} poison, <{WIDTH} x i32> zeroinitializer")

    def gather(self, array: str, places: str, kind: str = "double") -> str:
        """The name of the vector that holds each lane's place in an array of numbers or of "i64"."""
        addresses = self.let(f"getelementptr {kind}, ptr {array}, {WHOLE} {places}")
        result = f"<{WIDTH} x {kind}>"
        name = f"llvm.masked.gather.v{WIDTH}{'f64' if kind == 'double' else kind}.v{WIDTH}p0"
        arguments = [f"{PLACE} {addresses}", "i32 8", EVERY_LANE, f"{result} poison"]
        return self.let(self.call(result, name, arguments))

    def scatter(self, array: str, places: str, value: Vector, mask: Mask | None = None) -> None:
        """Set each lane's place in an array, in the lanes of `mask`."""
        addresses = self.let(f"getelementptr double, ptr {array}, {WHOLE} {places}")
        lanes = EVERY_LANE if mask is None else f"{FLAG} {mask.name}"
        arguments = [f"{REAL} {value.name}", f"{PLACE} {addresses}", "i32 8", lanes]
        self.do(self.call("void", f"llvm.masked.scatter.v{WIDTH}f64.v{WIDTH}p0", arguments))

    @contextmanager
    def writing(self, lines: Lines) -> Iterator[None]:
        """Add a block to `lines`, after whatever is added to them while the block is being written.

        If writing it raises an exception, the block is dropped.
        """
        before, self.lines = self.lines, Lines()
        try:
            yield
            lines += self.lines
        finally:
            self.lines = before

    @contextmanager
    def fusing(self) -> Iterator[None]:
        """A block in which a product that is only added to something need not be rounded first."""
        before, self.arithmetic = self.arithmetic, " contract"
        yield
        self.arithmetic = before

    def gap(self) -> Lines:
        """A place at this point of the code, which `writing` can fill later."""
        self.lines.append(gap := Lines())
        return gap

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    @contextmanager
    def when(self, mask: Mask, likely: bool = True) -> Iterator[None]:
        """A block that is skipped if no lane needs it. What it works out lasts only through variables."""
        with self.either_way(mask, likely) as otherwise:
            yield
            otherwise()

    @contextmanager
    def either_way(self, mask: Mask, likely: bool = True) -> Iterator[Callable[[], None]]:
        """As `when`. It gives a function, after whose call the code is that for when no lane needs
        the block.
        """
        inside, other, after = self._label(), self._label(), self._label()
        hint = "" if likely else ", !prof !2"
        self.do(f"br i1 {mask.anywhere()}, label %{inside}, label %{other}{hint}\n{inside}:")
        yield lambda: self.do(f"br label %{after}\n{other}:")
        self.do(f"br label %{after}\n{after}:")

    @contextmanager
    def loop(self) -> Iterator[Callable[[Mask | str], None]]:
        """A loop. It gives a function that leaves the loop unless some lane goes on."""
        top, after = self._label(), self._label()

        def go_on(condition: Mask | str) -> None:
            flag, rest = condition.anywhere() if isinstance(condition, Mask) else condition, self._label()
            self.do(f"br i1 {flag}, label %{rest}, label %{after}\n{rest}:")

        self.do(f"br label %{top}\n{top}:")
        yield go_on
        self.do(f"br label %{top}, !llvm.loop !0\n{after}:")

    @contextmanager
    def numbered_loop(self) -> Iterator[tuple[str, Callable[[Mask | str], None]]]:
        """As `loop`, but it gives the name of the turn's number too, counted from 0."""
        place = self.allocate("i64")
        self.do(f"store i64 0, ptr {place}")
        with self.loop() as go_on:
            turn = self.let(f"load i64, ptr {place}")
            yield turn, go_on
            self.do(f"store i64 {self.plus(turn, 1)}, ptr {place}")

    @contextmanager
    def counting(self, end: int | str) -> Iterator[str]:
        """A loop over the whole numbers from 0 to before `end`. It gives the name of the number."""
        with self.numbered_loop() as (turn, go_on):
            go_on(self.let(f"icmp slt i64 {turn}, {end}"))
            yield turn
