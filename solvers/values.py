"""Present values and central moments, for any policies, times and states."""

from dataclasses import replace

import numpy as np

from ..specs.errors import ThieleError
from ..specs.evaluation import Policies
from ..specs.expression import reads
from ..specs.model import Model
from ..specs.tables import Indices
from .blocks import Graph
from .horizon import Batch, Values
from .sharing import shared_values
from .study import TOLERANCE, Starts

__all__ = ["Values", "present_values"]

_BATCH_POINTS = 40_000  # so that a batch's arrays stay in the processor's cache


def present_values(model: Model, policies: Policies, questions: Starts, order: int = 1) -> Values:
    one_each = len(questions) == policies.size > 1 and (questions.rows == np.arange(policies.size)).all()
    if one_each and order == 1:
        return shared_values(model, policies, questions, _one_each)
    return _in_batches(model, policies, questions, order, TOLERANCE)


def _one_each(model: Model, policies: Policies, questions: Starts, tolerance: float) -> Values:
    return _in_batches(model, policies, questions, 1, tolerance)


def _in_batches(model: Model, policies: Policies, questions: Starts, order: int, tolerance: float) -> Values:
    found = Values.empty(model, policies.size, len(questions), order)
    graph = Graph(model.family)
    rows = _alike_together(graph, policies)
    rank = np.argsort(rows)[questions.rows]
    by_rank = np.argsort(rank, kind="stable")
    bounds = np.searchsorted(rank[by_rank], np.arange(policies.size + 1))

    def value(first: int, last: int) -> int:
        """Values a run of policies, halving it to find one that spoils the rest. Gives the work done."""
        asked = by_rank[bounds[first] : bounds[last]]
        batch = Batch(model, graph, policies.select(rows[first:last]), order, tolerance)
        try:
            part = batch.value(replace(questions.select(asked), rows=rank[asked] - first))
        except ThieleError as error:
            if last - first > 1:
                return value(first, (first + last) // 2) + value((first + last) // 2, last)
            found.errors.update(dict.fromkeys(asked.tolist(), error))
            return _BATCH_POINTS
        found.fill(rows[first:last], asked, part)
        return batch.points

    done, size = 0, 4 if graph.timed.any() else 32
    while done < policies.size:
        last = min(done + size, policies.size)
        work = value(done, last)
        size, done = int(np.clip((last - done) * _BATCH_POINTS / max(work, 1), 1, 8 * size)), last
    return found


def _alike_together(graph: Graph, policies: Policies) -> Indices:
    """An order of the policies in which those that share values on entry fall into the same batch."""
    later = np.flatnonzero(graph.reach[graph.timed].any(axis=0)).tolist()
    names = sorted(reads(graph.expressions(later)) & policies.fields.keys())
    return np.lexsort([policies.fields[name] for name in names]) if names else np.arange(policies.size)
