"""Whether compiling pays, and the running of a kernel on all processors."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ...specs.errors import ThieleError, show
from ...specs.evaluation import Policies
from ...specs.model import Model, Stage
from ...specs.tables import Flags, Floats
from ..opening import Opening
from ..points import Points
from ..study import TOLERANCE, Starts
from .code import WIDTH, Uncompilable
from .likeness import likeness

if TYPE_CHECKING:
    from .machine import Kernel
    from .source import Source

_FEWEST = 200  # policies, below which the question is not worth asking
_QUICK = 0.05  # seconds, in which not even a kept kernel can be written out and loaded
_TASK = 131_072  # policies: enough to find whole batches that are alike, and few enough to stay in cache
_MOST_RECENT = 16
_spent: dict[int, float] = {}
_sources: "WeakKeyDictionary[Model, Source | None]" = WeakKeyDictionary()
_recent: "dict[bytes, Source]" = {}  # by likeness, since each valuation resolves its own model

Years = Callable[[slice], Floats]


def compiled_values(
    model: Model, policies: Policies, starts: Starts, tolerance: float = TOLERANCE
) -> tuple[Floats, Flags, Floats] | None:
    """Present values by (payment, start), each as at its own time; and by start, if done, and the horizon.

    One that is not done has zeros, and is left to the NumPy engine, as all are if this gives None.
    """
    choice = os.environ.get("THIELE_COMPILE") or "auto"
    if choice not in ("auto", "always", "never"):
        raise ThieleError(f'THIELE_COMPILE is {show(choice)}. Set it to "auto", "always" or "never".')
    if choice == "never" or len(starts) < (_FEWEST if choice == "auto" else 1):
        return None
    from . import machine

    try:
        years = _years_left(model, policies, starts)
        seconds = _numpy_seconds(model, years, len(starts)) if choice == "auto" else np.inf
        if seconds < _QUICK or machine.compiler() is None or (source := _source(model)) is None:
            return None
        if choice == "auto" and not _pays(source, seconds) and not machine.is_ready(source.text):
            return None
        plain = _plain(model, policies, starts)
    except ThieleError:
        return None
    source = replace(source, numbers=np.append(tolerance, source.numbers[1:]))
    found = _run(machine.load(source.text), source, model, policies, starts, years)
    done = ~np.isnan(found[0]) & plain
    if not done.all():
        found[:, ~done] = 0
    return found[:-1], done, found[-1]


def _source(model: Model) -> "Source | None":
    if model not in _sources:
        _sources[model] = _written(model)
    return _sources[model]


def _written(model: Model) -> "Source | None":
    from .source import write_kernel

    if (key := likeness(model)) is not None and (source := _recent.get(key)) is not None:
        return source
    try:
        source = write_kernel(model)
    except (Uncompilable, RecursionError):
        return None
    if key is not None:
        _recent[key] = source
        for oldest in list(_recent)[:-_MOST_RECENT]:
            _recent.pop(oldest, None)
    return source


def _years_left(model: Model, policies: Policies, starts: Starts) -> Years:
    """Roughly, for some of the starts."""
    fixed = Points(policies)
    end = fixed(model.term)
    if np.isinf(end).any():
        end = np.minimum(end, 110 - (0 if model.youngest is None else fixed(model.youngest)))
    return lambda part: (end[starts.rows[part]] if np.ndim(end) else end) - np.maximum(starts.t[part], 0)


def _numpy_seconds(model: Model, years: Years, size: int) -> float:
    """Roughly. Only its ratio to the compiler's time matters, which varies little between machines."""
    dates = [move.dates for move in model.moves] + [due.dates for due in model.dues]
    frequency = max([1.0, *(each.frequency or 0 for each in dates if each)])
    span = 1 + np.fmax(years(slice(None, None, size // 1000 + 1)), 0).mean()
    return float(size * span * (1.5e-6 * frequency + 1.5e-6 * dates.count(None)))


def _pays(source: "Source", seconds: float) -> bool:
    """Counts what NumPy has already spent on such models, as a book may come in many small parts."""
    key = hash(source.text)
    _spent[key] = _spent.get(key, 0) + seconds
    return _spent[key] > 0.1 + 2e-4 * source.text.count("\n")


def _plain(model: Model, policies: Policies, starts: Starts) -> Flags:
    """The starts that are read as a reserve is, and have no overdue move."""
    plain: Flags = starts.stage == Stage.ADVANCE
    if any(move.stage == Stage.SINGLE_MOVES for move in model.moves):
        opening = Opening(model, policies, starts)
        plain[opening.question[opening.starts.state != starts.state[opening.question]]] = False
    return plain


def _in_step(years: Floats, t: Floats, ages: Floats | None) -> "np.typing.NDArray[np.int64]":
    """Lanes wait for each other, so those with as many months left, and of the same month, go together."""
    with np.errstate(invalid="ignore"):
        months, month = (12 * years + 0.5).astype(np.int32), (12 * t + 1200.5).astype(np.uint16)
        minor = (month // 12 if ages is None else ages + t).astype(np.uint8)
    key = (months.clip(0, 5000) * 12).astype(np.uint16) + (month - month // 12 * 12)
    return np.lexsort([minor, key]).astype(np.int64, copy=False)


def _run(
    kernel: "Kernel", source: "Source", model: Model, policies: Policies, starts: Starts, years: Years
) -> Floats:
    payments, ages = np.empty((len(model.payments) + 1, len(starts))), None
    if model.youngest is not None and any(move.dates is None for move in model.moves):
        ages = Points(policies).full(model.youngest)[starts.rows]  # older lives take shorter steps
    states = np.empty(len(starts))
    given = [starts.t, states, *payments, *(policies.fields[name] for name in source.fields)]
    columns = [np.ascontiguousarray(starts.rows, np.int64), *(np.ascontiguousarray(x, float) for x in given)]
    addresses = np.array([column.ctypes.data for column in columns], dtype=np.uintp)
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    size = int(np.clip(len(starts) // (4 * threads), 32 * WIDTH, _TASK))
    # The last tasks are halved, so that no thread waits long for another.
    last = max(len(starts) // size - threads, 0) * size
    edges = [*range(0, last, size), *range(last, len(starts), size // 2), len(starts)]

    def task(part: slice) -> None:
        states[part] = starts.state[part]
        order = part.start + _in_step(years(part), starts.t[part], None if ages is None else ages[part])
        order = np.append(order, np.full(-len(order) % WIDTH + WIDTH, order[-1]))
        arrays = (source.numbers, source.cells, np.full(source.memory, np.nan), addresses, order)
        numbers, cells, memory, places, questions = (array.ctypes.data for array in arrays)
        kernel(numbers, cells, memory, places, questions, len(order) // WIDTH - 1)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, (slice(*ends) for ends in pairwise(edges))))
    return payments
