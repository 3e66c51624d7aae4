"""One pass over a policy file that values each chunk on several bases.

The rows are read, checked, sorted into cohorts and priced for the base. The others take over its
cohorts, and only resolve their own models, which differ from the base's in parameters and tables.
A model that differs only by factors of its payments is not solved again.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...solvers.engine import BaseValues, recording, working_on
from ...specs.arrays import Flags
from ...specs.errors import ThieleError, show
from ..policy.cohort import Cohort, ValuationPlan, locate_errors
from .chunk_values import BookOutputs, ChunkResults, ceded_columns, value_chunk
from .chunks import Chunk, SpecsByLabel
from .compared_bases import BasisComparison, naming_basis
from .policy_file import SpecUsage
from .reserve_floors import FlooredRequest
from .run import BookRun
from .scenario_sums import ChunkScenarios
from .totals import BookSummary

_HELD_ROWS = 2_000_000  # rows of results, over all bases, that a chunk may hold
_FEWEST_ROWS = 10_000
_SAME_SOLUTION = 1e-6  # relative


@dataclass(frozen=True)
class ComparedValues:
    """The `results` of a chunk on one basis. `valid` flags the chunk's rows that were valued.

    `scenarios` gives the totals of any of those rows in each economic scenario.
    """

    results: ChunkResults
    valid: Flags
    scenarios: ChunkScenarios

    @classmethod
    def of(cls, specs: SpecsByLabel, chunk: Chunk, outputs: BookOutputs) -> "ComparedValues":
        """Value a chunk. A comparison shows no time value, so the central basis is not valued."""
        scenarios = ChunkScenarios(ceded_columns(specs), with_central=False)
        results = value_chunk(specs, chunk, outputs, scenarios=scenarios)
        return cls(results, chunk.valid, scenarios)


class ComparisonRun:
    """One pass over `source`, a file or frame of policies, whose fields the `keywords` replace.

    `comparisons` are by the label that `spec_column` gives each row, and have the same names for every label.
    `floor` is that on each policy's reserve, or None.
    """

    def __init__(
        self,
        comparisons: Mapping[str, BasisComparison],
        keywords: Mapping[str, Any],
        source: Any,
        spec_column: str | None,
        floor: float | str | None,
    ) -> None:
        requests = {label: each.request(each.base, keywords, floor) for label, each in comparisons.items()}
        self._run, self.floored = BookRun(requests, source, spec_column), floor is not None
        first = next(iter(comparisons.values()))
        self._others = []
        for place, name in enumerate(first.names[1:]):
            with naming_basis(name):
                requests = {
                    label: each.request(each.others[place], keywords, floor)
                    for label, each in comparisons.items()
                }
                self._others.append(_BasisValuer(name, requests, self._run, first.reprice))

    @property
    def inputs(self) -> list[Path]:
        """The files that any basis has read so far."""
        requests = [
            *self._run.requests.values(),
            *(r for other in self._others for r in other.requests.values()),
        ]
        return list(dict.fromkeys(path for request in requests for path in request.resources.inputs))

    def value_chunk(self, chunk: Chunk) -> list[ComparedValues]:
        """Value a chunk, which is sorted for the base, on each basis. The base comes first."""
        known = BaseValues(cohort.policies for _, cohort in chunk.cohorts)
        with known.keeping():
            base = ComparedValues.of(self._run.specs, chunk, self._run.outputs)
        with known.reusing():
            return [base, *(other.value(chunk, base) for other in self._others)]

    def value(self, take: Callable[[Sequence[ComparedValues]], None]) -> BookSummary:
        """Hand `take` each chunk's values on every basis, and at the end give the summary of the base."""

        def base_results(run: BookRun, size: int) -> Generator[ChunkResults, None, None]:
            share = max(_HELD_ROWS // (1 + len(self._others)), _FEWEST_ROWS)
            for piece in run.pieces(min(size, share)):
                with recording(run.totals.stats):
                    with working_on("solved"):
                        chunk = run.specs.chunk(run.read(piece), piece.repeats, run.totals.rows)
                    values = self.value_chunk(chunk)
                take(values)
                del chunk, values[1:]  # before the next are made
                yield values[0].results

        for _ in self._run.values(base_results):
            pass
        summary = self._run.outcome()
        for other in self._others:
            other.check()
        return summary


class _BasisValuer:
    """Values the chunks of a run on the basis `name`, whose `requests` are by the label of each spec."""

    def __init__(
        self, name: str, requests: Mapping[str, FlooredRequest], run: BookRun, reprice: bool
    ) -> None:
        self.name, self.requests, self.outputs, self.reprice = name, requests, run.outputs, reprice
        self.specs = SpecsByLabel(requests, run.file, run.specs.spec_column)
        self._plans: dict[ValuationPlan, ValuationPlan | None] = {}  # by the base's plan
        self._usage = {label: SpecUsage() for label in requests}

    def value(self, chunk: Chunk, base: ComparedValues) -> ComparedValues:
        """Value the rows of a chunk whose values on the base are `base`."""
        with naming_basis(self.name):
            own = chunk.without_cohorts()
            for label in chunk.usage:
                with locate_errors(self.requests[label].spec):
                    self._sort(chunk, own, label)
            values = ComparedValues.of(self.specs, own, self.outputs)
        for label, usage in values.results.usage.items():
            self._usage[label].add(usage)
        if not self.reprice:
            self._check_held(base, values)
        return values

    def check(self) -> None:
        """Refuse a basis for whose own fault every policy of the finished run has failed."""
        for label, usage in self._usage.items():
            if (error := usage.fault_of_spec()) is not None:
                with naming_basis(self.name):
                    raise self.requests[label].spec.locate(error)

    def _sort(self, chunk: Chunk, own: Chunk, label: str) -> None:
        """Add to `own` the base's cohorts of one spec on this basis, or else sort their rows afresh."""
        cohorts = [each for each, of in zip(chunk.cohorts, chunk.labels, strict=True) if of == label]
        line, plans = self.specs.lines[label], [self._plan(label, cohort.plan) for _, cohort in cohorts]
        if None in plans:
            line.sort(own, label, np.sort(np.concatenate([places for places, _ in cohorts])))
            return
        for (places, cohort), plan in zip(cohorts, plans, strict=True):
            assert plan is not None
            # A target is met on the basis in use, so it is solved again to tell whether it can be held.
            solves = self.reprice or plan.target_figure is not None
            varied = Cohort(plan, cohort.policies) if solves else cohort.held_on(plan)
            own.reject_each(places, line.layout.named(varied.errors))
            own.usage[label].note_failures(line.layout, varied.errors.values())
            if len(varied.rows):
                own.cohorts.append((places[varied.rows] if varied.errors else places, varied))
                own.labels.append(label)

    def _plan(self, label: str, base: ValuationPlan) -> ValuationPlan | None:
        """Resolve this basis for the policies that share a plan of the base.

        None means that their cohorts do not serve, as the basis asks more of a row than the base did, or
        fails for some of them.
        """
        if base not in self._plans:
            known, request = base.resolution.fields, self.requests[label]
            fields = request.fields(
                base.written, known.columns, known.row, self.specs.spec_column is not None
            )
            try:
                plan = ValuationPlan(request.resolution(fields), request.basis, base.written)
                request.floor_of(plan)
                self._plans[base] = plan if fields.asked.keys() <= known.asked.keys() else None
            except ThieleError:
                self._plans[base] = None  # sorting tells whether the rows or the spec are to blame
        return self._plans[base]

    def _check_held(self, base: ComparedValues, values: ComparedValues) -> None:
        """Refuse solved fields that change with the basis, since only one policy's can be held."""
        both = base.valid & values.valid
        for name in sorted(values.results.solved & base.results.solved):
            held, solved = (each.results.policies[name].filter(both[each.valid]) for each in (base, values))
            if ((held - solved).abs() > _SAME_SOLUTION * held.abs()).any():
                raise ThieleError(
                    f"{name} is solved for a target, so it cannot be held in the scenario "
                    f"{show(self.name)}. Give its values in the policy file, or ask to reprice."
                )
