"""The backward pass of a program: each instruction undone, the last first, along the path that was taken.

The weight of a value is the derivative of the result by it. A lane that did not use a value has a weight of 0
for it, but the value may be missing there, so every factor that is not finite counts as 0.
"""

from collections.abc import Iterator, Mapping

from ...lowering.actions import Uncompilable
from ..llvm.builder import (
    EVERY_LANE,
    FLAG,
    INFINITY,
    PLACE,
    REAL,
    WHOLE,
    WIDTH,
    Lines,
    Mask,
    Number,
    Variable,
    Vector,
)
from .program import READS, WRITES, BasicBlock, Instruction, Program, ReversibleBuilder
from .tape import MOST_IN_A_FRAME, Frame, Tape

_NOTHING = -0.0  # the only zero that the compiler may leave out of a sum
_CAME_FROM = "<came from>"


class Transpose:
    """Writes a program again so that it records on a `tape`, and writes its backward pass.

    `shadows` has, for each array that is not the kernel's own, the address of an array like it for the
    weights of its cells. The reads in `looked_up` add to those, where several lanes may meet in one cell.
    Its blocks are numbered from `first`, so that one kernel can hold several programs. Unless it is
    `guarded`, a factor that is not finite is used as it is, which is quicker and may leave weights missing.
    """

    def __init__(
        self,
        code: ReversibleBuilder,
        program: Program,
        tape: Tape,
        shadows: Mapping[str, str],
        looked_up: set[str],
        first: int = 0,
        guarded: bool = True,
    ) -> None:
        self.code, self.program, self.tape, self.looked_up = code, program, tape, looked_up
        self._shadows, self._weights = dict(shadows), dict[str, Variable]()
        self.guarded, self._frames = guarded, dict[BasicBlock, Frame]()
        self._numbers = {block: number for number, block in enumerate(program.retraced, first)}
        self._last_block = code.allocate("i32")
        for block in program.retraced:
            for instruction in filter(program.is_active, block.instructions):
                for operand in program.differentiable_operands(instruction):
                    if instruction.op not in READS and program.block_of.get(operand) is not block:
                        self.weight_of(operand)

    def weight_of(self, name: str) -> Variable:
        """The weight that a value has gathered outside its own block. A source's is never set back to 0."""
        if name not in self._weights:
            with self.code.writing(self.code.entry):
                self._weights[name] = Variable(self.code, _NOTHING)
        return self._weights[name]

    def taken(self, name: str) -> Vector:
        """The weight that a source has gathered, which is set back to 0."""
        weight = self.weight_of(name)
        value, weight.value = weight.value, self.code.vector(_NOTHING)
        return value

    def shadow(self, array: str) -> str:
        """The address of the weights of a variable or an array. They are all 0 again after each batch."""
        if array not in self._shadows:
            code, made = self.code, self.program.definitions[array]
            with code.writing(code.entry):
                if made.op == "alloca":
                    self._shadows[array] = place = code.let(made.text)
                    for row in range(int(made.text.split()[-1])):
                        address = code.offset(place, row * WIDTH)
                        code.do(f"store {REAL} {code.vector(_NOTHING).name}, ptr {address}")
                else:
                    base = made.operands[0]
                    self._shadows[array] = code.let(made.text.replace(base, self._shadows[base]))
        return self._shadows[array]

    def write_backward(self) -> None:
        """Write the backward pass here. The weight of the result must have been set."""
        code, blocks = self.code, self.program.retraced
        code.do(f"br label %back{self._numbers[blocks[-1]]}")
        for block in reversed(blocks):
            number = self._numbers[block]
            code.do(f"back{number}:")
            frame = self._frames[block] = Frame(self.tape, number)
            _BlockTranspose(self, block, frame, self._weights).write()
            ways = [self._numbers[each] for each in block.before]
            if len(ways) > 1:
                cases = " ".join(f"i32 {way}, label %back{way}" for way in ways[1:])
                code.do(f"switch i32 {frame.recall(_CAME_FROM, 'i32')}, label %back{ways[0]} [{cases}]")
            elif ways:
                code.do(f"br label %back{ways[0]}")
            frame.close()
            if frame.size > MOST_IN_A_FRAME:
                raise Uncompilable("a step has too many workings to record")

    def write_forward(self, lines: Lines) -> None:
        """Write the program into `lines`, with the code that records what the backward pass recalls."""
        code = self.code
        with code.writing(lines):
            self.tape.clear()
            for block in self.program.blocks:
                code.lines += [f"{block.label}:"] * bool(block.label)
                frame, start = self._frames.get(block), ""
                if frame is not None:
                    start = self._begin(block, frame)
                for instruction in block.instructions:
                    code.do(instruction.line)
                    if frame is not None and instruction.name in frame.kinds:
                        frame.record(start, instruction.name)
                code.lines += [block.branch] * bool(block.branch)

    def _begin(self, block: BasicBlock, frame: Frame) -> str:
        code, start = self.code, self.tape.push(frame.size) if frame.size else ""
        for name in frame.kinds:
            if name == _CAME_FROM:
                frame.record(start, name, code.let(f"load i32, ptr {self._last_block}"))
            elif self.program.block_of.get(name) is not block:
                frame.record(start, name)
        code.do(f"store i32 {self._numbers[block]}, ptr {self._last_block}")
        return start


class _BlockTranspose:
    """The backward code of one block. `shared` has the weights of the values that other blocks read."""

    def __init__(
        self, whole: Transpose, block: BasicBlock, frame: Frame, shared: Mapping[str, Variable]
    ) -> None:
        self.whole, self.code, self.program = whole, whole.code, whole.program
        self.block, self.frame, self.shared = block, frame, shared
        self._weights: dict[str, Vector] = {}
        self._factors: dict[str, Vector] = {}

    def write(self) -> None:
        for instruction in filter(self.program.is_active, reversed(self.block.instructions)):
            if instruction.op in WRITES:
                self._undo_write(instruction)
            elif (weight := self._take_weight(instruction.name)) is None:
                continue
            elif instruction.op in READS:
                self._undo_read(instruction, weight)
            elif instruction.op == "select":
                chosen = self._mask(instruction.operands[0])
                for operand, mask in zip(instruction.operands[1:], (chosen, ~chosen), strict=True):
                    self._add(operand, mask.where(weight, _NOTHING))
            else:
                for operand, partial in self._partials(instruction):
                    self._add(operand, weight, partial)
        for name, weight in self._weights.items():
            self.shared[name].value += weight

    def _take_weight(self, name: str) -> Vector | None:
        weight = self._weights.pop(name, None)
        if (variable := self.shared.get(name)) is not None:
            weight = variable.value if weight is None else weight + variable.value
            variable.value = self.code.vector(_NOTHING)
        return weight

    def _add(self, name: str, weight: Vector, partial: Number = 1.0) -> None:
        if name in self.program.active:
            so_far = self._weights.get(name)
            if isinstance(partial, float) and abs(partial) == 1:
                signed = weight if partial > 0 else -weight
                self._weights[name] = signed if so_far is None else so_far + signed
            else:
                self._weights[name] = weight * partial if so_far is None else weight.fma(partial, so_far)

    def _recall(self, name: str, kind: str) -> str:
        in_reach = name in self.program.lasting or name not in self.program.definitions
        return name if in_reach else self.frame.recall(name, kind)

    def _value(self, name: str) -> Vector:
        return Vector(self.code, self._recall(name, REAL))

    def _factor(self, name: str) -> Vector:
        if name not in self._factors:
            self._factors[name] = self._finite(self._value(name))
        return self._factors[name]

    def _finite(self, factor: Vector) -> Vector:
        return (abs(factor) < INFINITY).where(factor) if self.whole.guarded else factor

    def _partials(self, instruction: Instruction) -> Iterator[tuple[str, Number]]:
        """Yield the derivative by each operand that is active."""
        op, operands, active = instruction.op, instruction.operands, self.program.active
        if instruction.name in self.program.partials:
            for operand, partial in self.program.partials[instruction.name]:
                if operand in active:
                    yield operand, self._factor(partial.name) if isinstance(partial, Vector) else partial
        elif op in ("fadd", "fsub", "fneg"):
            yield from zip(
                operands, {"fadd": (1.0, 1.0), "fsub": (1.0, -1.0), "fneg": (-1.0,)}[op], strict=True
            )
        elif op in ("fmul", "fmuladd"):
            yield from ((x, self._factor(y)) for x, y in (operands[:2], operands[1::-1]) if x in active)
            yield from ((term, 1.0) for term in operands[2:])
        elif op == "fdiv":
            yield operands[0], self._finite(inverse := 1.0 / self._value(operands[1]))
            if operands[1] in active:
                yield operands[1], self._finite(-self._value(instruction.name) * inverse)
        elif op == "sqrt":
            yield operands[0], self._finite(0.5 / self._value(instruction.name))
        else:
            yield operands[0], (self._value(operands[0]) < 0.0).where(-1.0, 1.0)

    def _mask(self, name: str) -> Mask:
        """A test that a mass is not 0 only guards a product against a missing value, and so counts as met."""
        if not self._tests_for_zero(name):
            return Mask(self.code, self._recall(name, FLAG))
        test = self.program.definitions[name]
        return (
            self._mask(test.operands[0]) & self._mask(test.operands[1])
            if test.op == "and"
            else self.code.always
        )

    def _tests_for_zero(self, name: str) -> bool:
        if (test := self.program.definitions.get(name)) is None:
            return False
        if test.text.startswith("fcmp une"):
            return test.operands[0] in self.program.varied and test.operands[1] == self.code.vector(0.0).name
        return test.op == "and" and any(map(self._tests_for_zero, test.operands))

    def _shadow(self, address: str) -> str:
        """The address of the weight of what is at an address."""
        if address == self.program.array_of(address):
            return self.whole.shadow(address)
        made = self.program.definitions[address]
        base, *places = made.operands
        text = made.text.replace(f"ptr {base},", f"ptr {self._shadow(base)},")
        for place in (place for place in places if place.startswith("%")):
            kind = WHOLE if f"{WHOLE} {place}" in text else "i64"
            text = f"{text},".replace(f"{place},", f"{self._recall(place, kind)},")[:-1]
        return self.code.let(text)

    def _load(self, instruction: Instruction, address: str) -> Vector:
        if instruction.op in ("load", "store"):
            return self.code.real(f"load {REAL}, ptr {address}, align 8")
        arguments = [f"{PLACE} {address}", "i32 8", EVERY_LANE, f"{REAL} poison"]
        return self.code.real(self.code.call(REAL, f"llvm.masked.gather.v{WIDTH}f64.v{WIDTH}p0", arguments))

    def _store(self, instruction: Instruction, address: str, weight: Vector) -> None:
        if instruction.op in ("load", "store"):
            self.code.do(f"store {REAL} {weight.name}, ptr {address}, align 8")
            return
        arguments = [f"{REAL} {weight.name}", f"{PLACE} {address}", "i32 8", EVERY_LANE]
        self.code.do(self.code.call("void", f"llvm.masked.scatter.v{WIDTH}f64.v{WIDTH}p0", arguments))

    def _undo_write(self, instruction: Instruction) -> None:
        weight = self._load(instruction, address := self._shadow(instruction.address))
        left = self.code.vector(_NOTHING)
        if instruction.op == "scatter":
            written = self._mask(instruction.operands[2])
            weight, left = written.where(weight), written.where(0.0, weight)
        self._store(instruction, address, left)
        self._add(instruction.operands[0], weight)

    def _undo_read(self, instruction: Instruction, weight: Vector) -> None:
        if instruction.name in self.whole.looked_up:
            self._add_lane_by_lane(self._shadow(instruction.address), weight)
        elif self.program.array_of(instruction.address) in self.program.active:
            address = self._shadow(instruction.address)
            self._store(instruction, address, self._load(instruction, address) + weight)
        else:  # a source, such as a field
            self.whole.weight_of(instruction.name).value = weight

    def _add_lane_by_lane(self, addresses: str, weight: Vector) -> None:
        code = self.code
        places, weights = code.allocate(PLACE), code.allocate(REAL)
        with code.when(weight.differs(0.0)):
            code.do(f"store {PLACE} {addresses}, ptr {places}")
            code.do(f"store {REAL} {weight.name}, ptr {weights}")
            with code.counting(WIDTH) as lane:
                place, own = (
                    code.let(f"getelementptr double, ptr {x}, i64 {lane}") for x in (places, weights)
                )
                cell = code.let(f"load ptr, ptr {place}")
                terms = [code.let(f"load double, ptr {address}") for address in (cell, own)]
                code.do(f"store double {code.let(f'fadd double {terms[0]}, {terms[1]}')}, ptr {cell}")
