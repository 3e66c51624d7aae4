"""What a `Book` keeps of its run, so that it can give cash flows later without starting again."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.engine import KnownScenarioValues, values_known, working_on
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.model.evaluation import Policies
from ..policy.cohort import locate_errors
from ..policy.request import ValuationRequest
from .book_flows import ChunkProjector, FlowRequest, FlowTotals, WeightedPolicies
from .chunks import Chunk, SpecsByLabel
from .duration import LiabilityDuration, liability_duration

if TYPE_CHECKING:
    import polars as pl

    from ...specs.files import PolicyRows

MOST_BYTES = 300_000_000


@dataclass(frozen=True)
class _HeldChunk:
    rows: "PolicyRows"
    ids: "pl.Series"
    cohorts: list[tuple[str, WeightedPolicies]]  # each with the label of its spec


class HeldPolicies:
    """The priced policies of a run that were valued, as long as they take under `MOST_BYTES`.

    `specs` is None if they take more, and then only their `scenario_values` are held, which spare a gradient
    the greater part of a second valuation.
    """

    def __init__(self, specs: SpecsByLabel | None = None) -> None:
        self.specs, self._chunks, self._bytes = specs, list[_HeldChunk](), 0
        self.scenario_values = KnownScenarioValues()

    def __reduce__(self) -> tuple[Callable[[], "HeldPolicies"], tuple[Any, ...]]:
        """Hold nothing in a copy of the book, which reads the policies again if it needs them."""
        return HeldPolicies, ()

    def add(self, chunk: Chunk, cohorts: list[tuple[str, WeightedPolicies]]) -> None:
        """Keep the valued policies of a chunk."""
        self._bytes += int(chunk.rows.batch.estimated_size())
        self._bytes += sum(8 * len(each.places) * (len(each.policies.fields) + 7) for _, each in cohorts)
        if self.specs is None or self._bytes > MOST_BYTES:
            self.specs, self._chunks = None, []
            return
        held = [(label, _detached(each, chunk.rows.batch)) for label, each in cohorts]
        self._chunks.append(_HeldChunk(chunk.rows, chunk.ids, held))

    @contextmanager
    def sparing_scenarios(self, requests: Mapping[str, ValuationRequest]) -> Iterator[None]:
        """A block in which a second run of the book need not draw or value its scenarios again."""
        lines = self.specs.lines.items() if self.specs else ()
        pairs = [(line.request.resources, requests[label].resources) for label, line in lines]
        for first, second in pairs:
            second.take_draws(first)
        with self.scenario_values.in_use(keeping=False):
            yield
        for first, second in pairs:  # a gradient has drawn the paths' derivatives, which the next needs too
            first.take_draws(second)

    def project(self, request: FlowRequest) -> FlowTotals:
        """Add up the cash flows that are asked for. An error names the policy that cannot be projected."""
        assert self.specs is not None
        totals = FlowTotals(request)
        for chunk in self._chunks:
            projector = ChunkProjector(request, chunk.rows, chunk.ids)
            for label, whole in chunk.cohorts:
                cohort, line = whole.select(projector.chosen[whole.places]), self.specs.lines[label]
                if not len(cohort.places):
                    continue
                with locate_errors(line.request.spec), working_on("values", label), values_known():
                    values, flows = projector.project(cohort)
                for position, cause in sorted(line.layout.named(values.errors).items()):
                    place = int(cohort.places[position])
                    raise not_projected(int(chunk.rows.lines[place]), chunk.ids[place], str(cause))
                projector.keep(cohort, flows)
            totals.merge(projector.totals)
        return totals

    @property
    def cohorts(self) -> list[WeightedPolicies]:
        """The policies that are held, in cohorts of one model."""
        return [cohort for chunk in self._chunks for _, cohort in chunk.cohorts]

    def duration(self, reserve: float) -> LiabilityDuration:
        """Give the duration of the policies, whose values add up to `reserve`."""
        if self.specs is None:
            raise ThieleError(
                "there is no duration, as the book does not hold its policies: it is a copy, is very large, "
                "or was valued on a cluster. Value it in this process, or value a sample of it."
            )
        return liability_duration(self.cohorts, reserve)

    @property
    def signs(self) -> dict[str, float]:
        """For each payment, 1 if it is a benefit or an expense, and -1 if it is a premium."""
        models = (cohort.model for cohort in self.cohorts)
        return {name: sign for m in models for name, sign in zip(m.payments, m.signs, strict=True)}


def not_projected(row: int, policy: str, cause: str) -> ThieleError:
    """Make the error for a policy that is in a book's totals, but whose cash flows fail."""
    return ThieleError(
        f"row {row}, id {show(policy)}: {cause} To reject such policies, give value_portfolio cashflows=N."
    )


def _detached(cohort: WeightedPolicies, frame: "pl.DataFrame") -> WeightedPolicies:
    """Copy the arrays that lie in the user's own frame, which could be changed before they are read."""
    theirs = [part.to_numpy() for column in frame if column.dtype.is_float() for part in column.get_chunks()]

    def own(values: Floats) -> Floats:
        return values.copy() if any(np.may_share_memory(values, part) for part in theirs) else values

    fields = {name: own(values) for name, values in cohort.policies.fields.items()}
    queries = replace(cohort.queries, t=own(cohort.queries.t), entered=own(cohort.queries.entered))
    policies = Policies(cohort.policies.size, fields)
    return replace(cohort, policies=policies, queries=queries, weights=own(cohort.weights))
