"""The kernels of a model's blocks: written once, and run on all processors."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.resolved import Model
from ..common.run_stats import progress
from ..common.state_graph import Block, StateGraph
from ..lowering.actions import Uncompilable
from ..lowering.step_plan import StepPlan
from .fingerprint import ModelForm, model_form
from .llvm import jit
from .llvm.builder import WIDTH
from .llvm.columns import OFTEN_EQUAL, ROWS, stride_name
from .source import KernelSource, write_kernel, write_recording_kernel
from .templates import filled, template_model

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class _Part(NamedTuple):
    """Which of a model's kernels is meant: the arguments of `Kernels.source`, and how blocks are made."""

    block: Block
    basis: str | None
    split_blocks: bool
    frequency: float | None = None
    records: bool = False  # it is the `Kernels.recording_source`


# Lanes that stay in cache. An equation's must be alike in more ways, and so need more to choose from.
_TASK = 16_384
_MOST_RECENT = 128  # templates that are kept
_by_model: "WeakKeyDictionary[Model, tuple[ModelForm | None, dict[_Part, KernelSource | Uncompilable]]]"
_by_model = WeakKeyDictionary()
# By the digest of a form, since each valuation, cohort and shock resolves a model of its own.
_templates: dict[tuple[bytes, _Part], KernelSource | None] = {}


def _threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Iterable[Outcome]:
    """Do the tasks on all processors, and yield their outcomes in the order of the tasks."""
    if len(tasks) == 1:
        yield work(tasks[0])
        return
    with ThreadPoolExecutor(_threads()) as pool:
        for done, outcome in enumerate(pool.map(work, tasks), 1):
            progress(done, len(tasks))
            yield outcome


class KernelCall:
    """A kernel with its arrays, by name. `rows` has each lane's policy, and `cells` any further tables."""

    def __init__(
        self,
        source: KernelSource,
        tolerance: float,
        rows: Indices,
        arrays: Mapping[str | int, Any],
        cells: Sequence[Floats] = (),
    ) -> None:
        self.source, self._kernel, given = source, jit.load(source.text), {**arrays, ROWS: rows}
        for name in OFTEN_EQUAL:
            is_repeated = name in given and given[name].strides == (0,)
            given[stride_name(name)] = [0 if is_repeated else 1]
            if is_repeated:
                given[name] = given[name][:1]
        self._arrays = {
            name: np.ascontiguousarray(given[name], np.int64 if name == ROWS else float)
            for name in source.columns
            if name in given
        }
        self._addresses = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._numbers = np.append(tolerance, source.numbers[1:])
        self._cells = np.concatenate([source.cells, *cells]) if cells else source.cells

    def run(self, lanes: Indices, own: Mapping[str | int, Floats] | None = None) -> None:
        """Value these lanes, batch by batch in this order. `own` has the arrays that belong to this run
        alone.
        """
        by_name = self._addresses | {name: array.ctypes.data for name, array in (own or {}).items()}
        addresses = np.array([by_name[name] for name in self.source.columns], dtype=np.uintp)
        order = np.append(lanes, np.full(-len(lanes) % WIDTH + WIDTH, lanes[-1])).astype(np.int64, copy=False)
        arguments = (self._numbers, self._cells, np.zeros(self.source.memory), addresses, order)
        numbers, cells, memory, columns, batches = (array.ctypes.data for array in arguments)
        self._kernel(numbers, cells, memory, columns, batches, len(order) // WIDTH - 1)

    def run_all(self, size: int, in_order: Callable[[slice], Indices]) -> None:
        """Value `size` lanes on all processors. `in_order` sorts some so that like ones share a batch."""
        share = int(
            np.clip(size // (4 * _threads()), 32 * WIDTH, _TASK * (4 if self.source.integrates else 1))
        )
        tasks = [slice(*ends) for ends in pairwise([*range(0, size, share), size])]
        list(in_threads(lambda task: self.run(task.start + in_order(task)), tasks))


class Kernels:
    """The kernels for the blocks of a graph, which must meet a `tolerance` relative to each policy's size."""

    def __init__(self, graph: StateGraph, tolerance: float) -> None:
        self.model, self.graph, self.tolerance = graph.models[0], graph, tolerance

    def goes_backward(self, block: Block, entered: bool) -> bool:
        """Whether a block needs the backward kernel: to find its reserves, or to serve all times of entry."""
        return self.graph.reads_reserve(block) or (entered and not block.reads_stay)

    def source(self, block: Block, basis: str | None, frequency: float | None = None) -> KernelSource:
        """The forward kernel on a basis, with cash flows if given a frequency; without a basis, the backward
        one.

        Raises `Uncompilable` if there can be none.
        """
        return self._source(_Part(block, basis, self.graph.split_blocks, frequency))

    def recording_source(self, block: Block) -> KernelSource:
        """The backward kernel that records the reserves which amounts read. It raises as `source` does."""
        return self._source(_Part(block, None, self.graph.split_blocks, records=True))

    def _source(self, part: _Part) -> KernelSource:
        if self.model not in _by_model:
            _by_model[self.model] = model_form(self.model), {}
        form, sources = _by_model[self.model]
        if part not in sources:
            try:
                template = form and self._template(form, part)
                sources[part] = filled(template, form) if form and template else self._write(part)
            except Uncompilable as error:
                sources[part] = error.with_traceback(None)
        if isinstance(source := sources[part], Uncompilable):
            raise Uncompilable(source.reason, source.formula)
        return source

    def _template(self, form: ModelForm, part: _Part) -> KernelSource | None:
        """The kernel for all models of a form. None means that each must write its own, or find why not."""
        if (key := (form.digest, part)) not in _templates:
            try:
                graph = StateGraph(template_model(self.model, form).family, split_blocks=part.split_blocks)
                _templates[key] = Kernels(graph, self.tolerance)._write(part)
            except (Uncompilable, RecursionError):
                _templates[key] = None
        template = _templates.get(key)
        for oldest in list(_templates)[:-_MOST_RECENT]:
            _templates.pop(oldest, None)
        return template

    def _write(self, part: _Part) -> KernelSource:
        try:
            plans = self.plans(part.block, part.basis, part.frequency)
            if part.records:
                return write_recording_kernel(plans)
            return write_kernel(plans, part.basis is None, part.frequency)
        except RecursionError:
            raise Uncompilable("a formula nests too deeply") from None

    def plans(self, block: Block, basis: str | None, frequency: float | None = None) -> list[StepPlan]:
        """The plans from which `source` writes its kernel."""
        models = [model for model in self.graph.models if basis in (None, model.basis)]
        plans = [StepPlan(model, self.graph, block, cash_flows=frequency is not None) for model in models]
        if len(plans) > 1 and any(plan.integrate for plan in plans):  # the bases share one equation
            return [StepPlan(model, self.graph, block, closed_forms=False) for model in models]
        return plans

    def texts(self, states: Iterable[int]) -> set[str]:
        """The texts of all the kernels that value lives in these states."""
        graph, texts = self.graph, set[str]()
        waiting = [(graph.block(state), False) for state in states if graph.can_pay[state]]
        for block, entered in waiting:
            bases: list[str | None] = [model.basis for model in graph.models[: None if entered else 1]]
            for basis in [None] if self.goes_backward(block, entered) else bases:
                texts.add(self.source(block, basis).text)
            waiting += {(graph.block(state), True) for _, state in graph.exits(block)} - set(waiting)
        return texts
