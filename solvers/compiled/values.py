"""Whether compiling pays, and the running of a kernel on all processors."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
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

if TYPE_CHECKING:
    from .machine import Kernel
    from .source import Source

_FEWEST = 200  # policies, below which the question is not worth asking
_TASK = 65_536  # policies, whose columns stay in the processor's cache
_sources: "WeakKeyDictionary[Model, Source | None]" = WeakKeyDictionary()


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
        if (source := _source(model)) is None or machine.compiler() is None:
            return None
        years = _years_left(model, policies, starts)
        if choice == "auto" and not _pays(model, source, years) and not machine.is_ready(source.text):
            return None
        plain = _plain(model, policies, starts)
    except ThieleError:
        return None
    source = replace(source, numbers=np.append(tolerance, source.numbers[1:]))
    found = _run(machine.load(source.text), source, len(model.payments) + 1, policies, starts, years)
    done = ~np.isnan(found[0]) & plain
    if not done.all():
        found[:, ~done] = 0
    return found[:-1], done, found[-1]


def _source(model: Model) -> "Source | None":
    from .source import write_kernel

    if model not in _sources:
        try:
            _sources[model] = write_kernel(model)
        except (Uncompilable, RecursionError):
            _sources[model] = None
    return _sources[model]


def _years_left(model: Model, policies: Policies, starts: Starts) -> Floats:
    """Roughly, for each start."""
    fixed = Points(policies)
    end = fixed(model.term)
    if np.isinf(end).any():
        end = np.minimum(end, 110 - (0 if model.youngest is None else fixed(model.youngest)))
    years: Floats = (end[starts.rows] if np.ndim(end) else end) - np.maximum(starts.t, 0)
    return years


def _pays(model: Model, source: "Source", years: Floats) -> bool:
    """Whether NumPy would take longer than the compiler. Both are rough, in seconds."""
    dates = [each.dates for each in (*model.moves, *model.dues)]
    frequency = max([1.0, *(each.frequency or 0 for each in dates if each)])
    sample = years[:: len(years) // 1000 + 1]
    steps = len(years) * (1 + frequency * np.fmax(sample, 0).mean())
    return bool(steps * (5e-6 if None in dates else 1e-6) > 0.1 + 1e-4 * source.text.count("\n"))


def _plain(model: Model, policies: Policies, starts: Starts) -> Flags:
    """The starts that are read as a reserve is, and have no overdue move."""
    plain: Flags = starts.stage == Stage.ADVANCE
    if any(move.stage == Stage.SINGLE_MOVES for move in model.moves):
        opening = Opening(model, policies, starts)
        plain[opening.question[opening.starts.state != starts.state[opening.question]]] = False
    return plain


def _in_step(years: Floats, t: Floats) -> "np.typing.NDArray[np.int64]":
    """Lanes wait for each other, so those with as many months left, and of the same month, go together."""
    with np.errstate(invalid="ignore"):
        months, month = (12 * years + 0.5).astype(np.int32), (12 * t + 1200.5).astype(np.uint16)
    key = (months.clip(0, 5000) * 12).astype(np.uint16) + (month - month // 12 * 12)
    return np.argsort(key, kind="stable").astype(np.int64, copy=False)


def _run(
    kernel: "Kernel", source: "Source", width: int, policies: Policies, starts: Starts, years: Floats
) -> Floats:
    payments = np.empty((width, len(starts)))
    given = [starts.t, starts.state, *payments, *(policies.fields[name] for name in source.fields)]
    columns = [np.ascontiguousarray(starts.rows, np.int64), *(np.ascontiguousarray(x, float) for x in given)]
    addresses = np.array([column.ctypes.data for column in columns], dtype=np.uintp)
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    size = int(np.clip(len(starts) // (4 * threads), 32 * WIDTH, _TASK))

    def task(first: int) -> None:
        order = first + _in_step(years[first : first + size], starts.t[first : first + size])
        order = np.append(order, np.full(-len(order) % WIDTH, order[-1]))
        arrays = (source.numbers, source.cells, addresses, order)
        numbers, cells, places, questions = (array.ctypes.data for array in arrays)
        kernel(numbers, cells, places, questions, len(order) // WIDTH)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, range(0, len(starts), size)))
    return payments
