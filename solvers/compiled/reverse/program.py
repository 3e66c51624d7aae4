"""A kernel's code as basic blocks, and the part of it through which derivatives pass."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...lowering.actions import Uncompilable
from ..llvm.builder import MEMORY, REAL, Builder, Lines, Number, Vector

_OPERAND = re.compile(r"%\w+|splat \([^)]*\)|<double [^>]*>|zeroinitializer")
_TARGET = re.compile(r"label %(\w+)")
_FUNCTION = re.compile(r"@llvm\.(?:masked\.)?(\w+)")
_ARITHMETIC = frozenset({"fadd", "fsub", "fmul", "fdiv", "fneg", "fmuladd", "fabs", "sqrt", "select"})
_STEPWISE = frozenset({"floor", "fcmp", "fptosi"})  # their results do not change with a small change
READS, WRITES = ("load", "gather"), ("store", "scatter")
_MOST_WAYS_IN = 2


class ReversibleBuilder(Builder):
    """A builder that keeps the derivatives which `linearized` states, by the name of each value."""

    differentiates = True

    def __init__(self) -> None:
        super().__init__()
        self.partials: dict[str, list[tuple[str, Number]]] = {}

    def linearized(self, value: Vector, partials: Callable[[], Iterable[tuple[Vector, Number]]]) -> Vector:
        """A copy of the value, whose derivatives are those given and not those of its workings."""
        stated = [(operand.name, partial) for operand, partial in partials()]
        copy = self.real(f"bitcast {REAL} {value.name} to {REAL}")
        self.partials[copy.name] = stated
        return copy


class Instruction(NamedTuple):
    """One line of code. `name` is that of its value, or empty, and `op` is a call's function."""

    name: str
    op: str
    operands: list[str]
    text: str

    @classmethod
    def of(cls, line: str) -> "Instruction":
        """Read a line as the builder writes it."""
        name, _, text = line.partition(" = ") if line.startswith("%") else ("", "", line)
        function = _FUNCTION.search(text)
        return cls(name, function[1] if function else text.split()[0], _OPERAND.findall(text), text)

    @property
    def line(self) -> str:
        """The line as it was written."""
        return f"{self.name} = {self.text}" if self.name else self.text

    @property
    def address(self) -> str:
        """The address, or the addresses by lane, at which it reads or writes."""
        return self.operands[{"store": -1, "scatter": 1}.get(self.op, 0)]


@dataclass(eq=False)
class BasicBlock:
    """Instructions that always run together, and the `branch` that ends them. The first has no label.

    `before` has the blocks that may be the last to have run before it, among those that are retraced.
    """

    label: str
    instructions: list[Instruction] = field(default_factory=list)
    branch: str = ""
    before: "list[BasicBlock]" = field(default_factory=list)


class Program:
    """The code of one batch, whose `result` is differentiated by the values named in `sources`.

    `active` has the values and the arrays that both depend on a source and bear on the result. `retraced`
    has the blocks that the backward pass visits, which are those that work on them and a few that join
    these. `lasting` has the values that are worked out once for a batch, and so need not be recorded.
    """

    def __init__(self, code: ReversibleBuilder, lines: Lines, sources: Iterable[str], result: str) -> None:
        self.partials, self.blocks = code.partials, _blocks(lines)
        self.block_of = {each.name: block for block in self.blocks for each in block.instructions}
        earlier = [Instruction.of(line) for line in code.entry.flat()]
        everything = earlier + [each for block in self.blocks for each in block.instructions]
        self.definitions = {each.name: each for each in everything}
        reads, readers = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
        for each in everything:
            target = self.array_of(each.address) if each.op in WRITES else each.name
            for operand in self.differentiable_operands(each):
                reads[target].append(operand)
                readers[operand].append(target)
        self.varied = _reached(sources, readers)
        self.active = self.varied & _reached([result], reads)
        self._edges = self._find_edges()
        self.retraced = self._retraced()
        nested = {block for one, other in self._edges for block in self._spanned(one, other)}
        self.lasting = {name for name in self.definitions if self.block_of.get(name) not in nested}

    def array_of(self, address: str) -> str:
        """The variable or the array that an address lies in."""
        while (made := self.definitions.get(address)) and made.op == "getelementptr":
            if made.operands[0] == MEMORY:
                break
            address = made.operands[0]
        return address

    def differentiable_operands(self, instruction: Instruction) -> list[str]:
        """The values and arrays with which the instruction's result, or what it writes, may change."""
        op, operands = instruction.op, instruction.operands
        if instruction.name in self.partials:
            return [operand for operand, _ in self.partials[instruction.name]]
        if op in READS or op in WRITES:
            return [operands[0] if op in WRITES else self.array_of(operands[0])]
        if op in _STEPWISE or op in ("getelementptr", "alloca"):
            return []
        return operands[1:] if op == "select" else operands

    def is_active(self, instruction: Instruction) -> bool:
        """Whether the backward pass must undo the instruction. Raises `Uncompilable` if it could not."""
        if instruction.op in WRITES:
            return self.array_of(instruction.address) in self.active
        if instruction.name not in self.active or instruction.op in ("getelementptr", "alloca"):
            return False
        if instruction.op in _ARITHMETIC or instruction.op in READS or instruction.name in self.partials:
            return True
        raise Uncompilable(f"the derivative of a kernel's operation {instruction.op} is not known")

    def _find_edges(self) -> list[tuple[int, int]]:
        places = {block.label: place for place, block in enumerate(self.blocks)}
        return [(places[b.label], places[label]) for b in self.blocks for label in _TARGET.findall(b.branch)]

    def _spanned(self, source: int, target: int) -> list[BasicBlock]:
        """The blocks that a branch skips, or repeats."""
        return self.blocks[source + 1 : target] if target > source else self.blocks[target : source + 1]

    def _retraced(self) -> list[BasicBlock]:
        blocks = self.blocks
        kept = {block for block in blocks if any(map(self.is_active, block.instructions))}
        kept |= {blocks[0], blocks[-1]}
        loops = [(end, top) for end, top in self._edges if top <= end and kept & set(self._spanned(end, top))]
        kept |= {blocks[top] for _, top in loops}
        forward = defaultdict[int, list[int]](list)
        for source, target in self._edges:
            if target > source:
                forward[target].append(source)

        def last_kept(place: int) -> list[BasicBlock]:
            return [blocks[place]] if blocks[place] in kept else blocks[place].before

        for place, block in enumerate(blocks):
            block.before = list(
                dict.fromkeys(each for source in forward[place] for each in last_kept(source))
            )
            if len(block.before) > _MOST_WAYS_IN:
                kept.add(block)
        for end, top in self._edges:
            if top <= end and blocks[top] in kept:
                blocks[top].before = list(dict.fromkeys([*blocks[top].before, *last_kept(end)]))
        return [block for block in blocks if block in kept]


def _blocks(lines: Lines) -> list[BasicBlock]:
    blocks = [BasicBlock("")]
    for line in "\n".join(lines.flat()).split("\n"):
        if line.endswith(":"):
            blocks.append(BasicBlock(line[:-1]))
        elif line.startswith("br "):
            blocks[-1].branch = line
        else:
            blocks[-1].instructions.append(Instruction.of(line))
    return blocks


def _reached(starts: Iterable[str], following: Mapping[str, list[str]]) -> set[str]:
    waiting = list(starts)
    seen = set(waiting)
    while waiting:
        new = set(following.get(waiting.pop(), ())) - seen
        seen |= new
        waiting += new
    return seen
