"""The arrays that a kernel reads and writes, which it finds through one array of addresses."""

from ....specs.model.expression import ENTRY
from .builder import COLUMNS, ORDER, WHOLE, WIDTH, Builder, Rows, Vector

BY_LANE = frozenset(
    {"<t>", "<state>", "<stage>", ENTRY, "<horizon>", "<endless>", "<first>", "<last>", "<origin>"}
    | {"<first arrival>", "<arrival slots>"}
)
"""The inputs that have a number for each lane. Any other is a field, with a number for each policy."""
OFTEN_EQUAL = frozenset({"<state>", "<stage>", ENTRY})
"""The inputs that may be given as one number for all lanes, which spares a large book an array each."""
ROWS = "<rows>"
"""The input that has each lane's policy."""


def stride_name(name: str) -> str:
    """The input that goes with one of `OFTEN_EQUAL`. It holds 0 if that is one number, and otherwise 1."""
    return f"<stride of {name}>"


class KernelArrays:
    """The arrays of the batch numbered `batch`. `names` lists them in order; an output's name is a number."""

    def __init__(self, code: Builder, batch: str) -> None:
        self.code, self.names, self._read = code, dict[str | int, str](), dict[str, Vector]()
        self._batch = batch
        self._order = code.let(f"getelementptr [{WIDTH} x i64], ptr {ORDER}, i64 {batch}")
        self._lanes = code.let(f"load {WHOLE}, ptr {self._order}, align 8")
        self._rows = code.gather(self.address(ROWS), self._lanes, "i64")
        self._scattered: list[str] = [self.address(ROWS)]

    def address(self, name: str | int) -> str:
        """Where an array begins. Asking for it adds it to those that the kernel must be given."""
        if name not in self.names:
            with self.code.writing(self.code.entry):
                place = self.code.let(f"getelementptr ptr, ptr {COLUMNS}, i64 {len(self.names)}")
                self.names[name] = self.code.let(f"load ptr, ptr {place}")
        return self.names[name]

    def read(self, name: str) -> Vector:
        """One of `BY_LANE`, or a field of each lane's policy."""
        if name not in self._read:
            self._scattered.append(address := self.address(name))
            with self.code.writing(self.code.prologue):
                places = self._lanes if name in BY_LANE else self._rows
                if name in OFTEN_EQUAL:
                    stride = self.code.spread(self.address(stride_name(name)), 0).whole()
                    places = self.code.let(f"mul {WHOLE} {places}, {stride}")
                self._read[name] = Vector(self.code, self.code.gather(address, places))
        return self._read[name]

    def in_order(self, name: str) -> Vector:
        """An input that is laid out batch by batch, and so can tell a lane from its copy in a last batch."""
        return Rows(self.code, self.address(name)).load(self._batch)

    def at(self, name: str, place: Vector) -> Vector:
        """An input at each lane's own place in it."""
        return Vector(self.code, self.code.gather(self.address(name), place.whole()))

    def put(self, output: int, value: Vector, place: Vector | None = None) -> None:
        """Set an output: at the lane's own place, unless another is given."""
        self._scattered += [self.address(output)] * (place is None)
        self.code.scatter(self.address(output), self._lanes if place is None else place.whole(), value)

    def prefetch_next(self) -> None:
        """Ask early for the next batch's cells, since policies are picked from all over their columns."""
        code = self.code
        with code.counting(WIDTH) as lane:
            coming = code.let(f"getelementptr [{WIDTH} x i64], ptr {self._order}, i64 1, i64 {lane}")
            place = code.let(f"load i64, ptr {coming}")
            for address in self._scattered:
                cell = code.let(f"getelementptr double, ptr {address}, i64 {place}")
                code.do(code.call("void", "llvm.prefetch.p0", [f"ptr {cell}", "i32 0", "i32 2", "i32 1"]))
