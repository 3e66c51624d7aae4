"""A record of what ran: how many policies each method solved, for how long, and why some fell to NumPy.

The solvers write to the record that `recording` has opened, so that none of them needs it as an argument.
What cannot wait for the end of a run goes to the logger "thiele": progress, and word of a slow path.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

Task = Literal["values", "solved", "figures", "cashflows"]
Method = Literal["shared", "compiled", "renewal", "numpy"]

TASK_NAMES: dict[Task, str] = {
    "values": "present values",
    "solved": "solved fields",
    "figures": "figures",
    "cashflows": "cash flows",
}
LONG_RUN = 10.0  # seconds in NumPy, beyond which the user is told why
PROGRESS_INTERVAL = 30.0  # seconds between the messages of progress that are meant for a log
_logger = logging.getLogger("thiele")


class Fallback(NamedTuple):
    """Why policies are left to NumPy, in words for the user, and the key in the spec if one is the cause."""

    reason: str
    key: str | None = None


@dataclass
class RunStats:
    """What a run has done so far, as plain data that can pass between processes. Times are in seconds.

    `announced` has the fall-backs of which the user has been told during the run.
    """

    policies: Counter[tuple[Task, Method]] = field(default_factory=Counter)
    fallbacks: Counter[tuple[Task, Fallback]] = field(default_factory=Counter)
    seconds: dict[Task, float] = field(default_factory=lambda: dict.fromkeys(TASK_NAMES, 0.0))
    compile_seconds: float = 0.0
    numpy_seconds: float = 0.0
    announced: set[Fallback] = field(default_factory=set)
    last_logged: float = field(default_factory=time.monotonic)

    def add(self, other: "RunStats") -> None:
        """Take in the record of another process, and repeat here what it has announced."""
        self.policies.update(other.policies)
        self.fallbacks.update(other.fallbacks)
        for task, seconds in other.seconds.items():
            self.seconds[task] += seconds
        self.compile_seconds += other.compile_seconds
        self.numpy_seconds += other.numpy_seconds
        for fallback in other.announced:
            self.announce(fallback)

    def announce(self, fallback: Fallback) -> None:
        """Tell the user of a fall-back, unless this run has done so already."""
        if fallback not in self.announced:
            self.announced.add(fallback)
            place = f" ({fallback.key})" if fallback.key else ""
            _logger.warning("Some policies take the slow path, in NumPy: %s%s.", fallback.reason, place)

    def progress(self, text: str, rows: int | None = None) -> None:
        """Log how far the run has got: at the level INFO now and then, and otherwise at DEBUG.

        `rows` is the number of the file's rows that are done, or None for progress within a chunk of them.
        """
        if due := time.monotonic() - self.last_logged >= PROGRESS_INTERVAL:
            self.last_logged = time.monotonic()
        _logger.log(logging.INFO if due else logging.DEBUG, "%s", text, extra={"rows": rows})


@dataclass(frozen=True)
class _Scope:
    """Where the solvers are. `depth` counts the solves under way, since one may need another."""

    stats: RunStats
    task: Task = "values"
    label: str = ""
    depth: int = 0
    in_numpy: bool = False
    values_known: bool = False

    @property
    def counts(self) -> bool:
        return not self.in_numpy and not (self.values_known and self.task == "values")


_scope: ContextVar[_Scope | None] = ContextVar("thiele_run_stats", default=None)


def _current() -> _Scope:
    return _scope.get() or _Scope(RunStats())


@contextmanager
def _within(scope: _Scope) -> Iterator[None]:
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


@contextmanager
def recording(stats: RunStats) -> Iterator[None]:
    """Record in `stats` all that is solved inside."""
    with _within(_Scope(stats)):
        yield


@contextmanager
def working_on(task: Task, label: str | None = None) -> Iterator[None]:
    """Put what is solved inside down to a task. `label` names the spec, in a book that has several."""
    scope = _current()
    with _within(replace(scope, task=task, label=scope.label if label is None else label)):
        yield


@contextmanager
def values_known() -> Iterator[None]:
    """Leave out of the counts the present values that are found inside, since they were counted before."""
    with _within(replace(_current(), values_known=True)):
        yield


@contextmanager
def solving() -> Iterator[None]:
    """Time a solve. The policies of any further solve that it needs are not counted again."""
    scope, began = _current(), time.perf_counter()
    with _within(replace(scope, depth=scope.depth + 1)):
        yield
    if not scope.depth:
        scope.stats.seconds[scope.task] += time.perf_counter() - began


def record(method: Method, policies: int) -> None:
    """Count so many policies as solved by a method."""
    if (scope := _current()).depth <= 1 and scope.counts:
        scope.stats.policies[scope.task, method] += int(policies)


def record_fallback(fallback: Fallback, policies: int) -> None:
    """Note that so many policies take a slower route, in which they are counted by the method that serves."""
    if (scope := _current()).counts:
        key = f"{scope.label}: {fallback.key}" if scope.label and fallback.key else fallback.key
        scope.stats.fallbacks[scope.task, fallback._replace(key=key)] += int(policies)


def record_compiling(seconds: float) -> None:
    """Add to the time spent in compiling kernels."""
    _current().stats.compile_seconds += seconds


def announce(fallback: Fallback) -> None:
    """Tell the user of a fall-back at once, however short the run."""
    _current().stats.announce(fallback)


def progress(done: int, total: int, how: str = "compiled") -> None:
    """Report that so many parts of the present solve are done."""
    if not (scope := _current()).in_numpy:
        scope.stats.progress(f"{TASK_NAMES[scope.task]}, {how}: {done / total:.0%}")


class NumpyRun:
    """The record of `total` policies that are left to NumPy for one reason, and solved in batches."""

    def __init__(self, fallback: Fallback, total: int) -> None:
        self._scope = scope = _current()
        key = f"{scope.label}: {fallback.key}" if scope.label and fallback.key else fallback.key
        self._fallback, self._left, self._total = fallback._replace(key=key), total, total
        self.seconds = 0.0  # of the processor, so that a busy machine does not look like a slow model

    @contextmanager
    def batch(self, policies: int) -> Iterator[None]:
        """Time and count a batch of so many policies."""
        scope, began = self._scope, time.thread_time()
        with _within(replace(scope, in_numpy=True)):
            yield
        seconds = time.thread_time() - began
        self.seconds, self._left = self.seconds + seconds, self._left - policies
        if scope.counts:
            record("numpy", policies)
            scope.stats.fallbacks[scope.task, self._fallback] += int(policies)
            scope.stats.numpy_seconds += seconds

    @property
    def seconds_left(self) -> float:
        """The time that the remaining policies will take, at the pace so far."""
        return self.seconds * self._left / max(self._total - self._left, 1)

    def report(self) -> None:
        """Report progress between batches, and say why the run is slow if it is going to be long."""
        if self._scope.in_numpy or self._total < 2:
            return
        # A small first batch is mostly overhead, and says little of the pace.
        ahead = self.seconds_left if self.seconds > LONG_RUN / 20 else 0
        if self._scope.stats.numpy_seconds + ahead > LONG_RUN and self.seconds + ahead > LONG_RUN / 20:
            self._scope.stats.announce(self._fallback)
        progress(self._total - self._left, self._total, "in NumPy")
