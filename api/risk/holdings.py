"""The lives whose total is asked about, from a policy file or from the spec's own policy."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.simulation.portfolio_totals import Holding
from ...specs.arrays import Floats
from ...specs.errors import ThieleError
from ...specs.language.spec import Spec
from ..books.portfolio import start_run
from ..display.run_context import RunContext
from ..policy.cohort import Cohort, locate_errors
from ..policy.scenario_figures import reads_paths
from ..policy.valuation import value

if TYPE_CHECKING:
    import polars as pl

    from ..books.run import BookRun

_PREMIUM = "premium"


@dataclass(frozen=True)
class RiskInputs:
    """What a portfolio's risk is asked about: the specs, the policies, the basis and the fields that are
    replaced. `specs` are by the label that `spec_column` gives each row; a lone spec has the label "".
    """

    specs: Mapping[str, Spec]
    policies: Any  # None for the spec's own policy
    basis: str | None
    fields: dict[str, Any]
    spec_column: str | None = None

    def located(self) -> AbstractContextManager[None]:
        """Make the errors raised inside name the spec's file, if there is only one spec."""
        return locate_errors(self.specs[""]) if self.spec_column is None else nullcontext()

    def start_run(self) -> "BookRun":
        """Open the policy file for one pass."""
        return start_run(self.specs, self.policies, self.basis, self.fields, self.spec_column)


@dataclass
class Holdings:
    """The policies that can be valued, with the sums of their cumulants."""

    source: RiskInputs
    parts: list[Holding] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # of each part's spec
    sums: Floats = field(default_factory=lambda: np.zeros(5))
    rejected: "list[pl.DataFrame]" = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    context: RunContext = field(default_factory=RunContext)

    @classmethod
    def read(cls, source: RiskInputs) -> "Holdings":
        """Value the moments of every policy of the source. Rows that cannot be valued go to `rejected`."""
        holdings = cls(source)
        if source.policies is None:
            one = value(source.specs[""], basis=source.basis, **source.fields)
            holdings.notes, holdings.context = list(one.notes), one._context
            for error in holdings._add("", _holding(one._policy.cohort)).values():
                raise error
        else:
            holdings._read_file()
        if not np.isfinite(holdings.sums).all():
            raise ThieleError("the moments are too large to hold. Use smaller amounts.")
        return holdings

    def _read_file(self) -> None:
        source = self.source
        # An ordinary run, which is quick beside the moments, says which columns were and were not used.
        run = source.start_run()
        for _ in run.values():
            pass
        outcome = run.outcome()
        self.notes, self.context = list(outcome.notes), outcome.context
        for chunk in source.start_run().chunks():
            for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
                with locate_errors(source.specs[label]):
                    chunk.reject_each(places, self._add(label, _holding(cohort)))
            self.rejected.append(chunk.rejected())
        if not self.parts:
            row, _, cause = next(row for rows in self.rejected for row in rows.iter_rows())
            raise ThieleError(f"no policy can be valued. Row {row}: {cause}")

    def _add(self, label: str, holding: Holding) -> dict[int, ThieleError]:
        sums, errors = holding.sums()
        self.sums += sums
        if len(kept := np.delete(np.arange(holding.policies.size), list(errors))):
            self.parts.append(holding.select(kept))
            self.labels.append(label)
        return errors

    @property
    def counts(self) -> Floats:
        """The number of lives that each policy stands for."""
        return np.concatenate([holding.counts for holding in self.parts])

    @property
    def mean_premium(self) -> float | None:
        """The mean of the field `premium` over the lives that have it, or None if it is a formula."""
        total = lives = 0.0
        for label, holding in zip(self.labels, self.parts, strict=True):
            premium = holding.policies.fields.get(_PREMIUM, self._settings(label).get(_PREMIUM))
            if premium is None:
                continue
            if not isinstance(premium, int | float | np.ndarray):
                return None
            total, lives = (
                total + float((premium * holding.counts).sum()),
                lives + float(holding.counts.sum()),
            )
        return total / lives if lives else None

    def _settings(self, label: str) -> dict[str, Any]:
        return {**self.source.specs[label].policy, **self.source.fields}

    def repriced(self, factor: float) -> "Holdings":
        """The same policies with the field `premium` multiplied by `factor`, so that whatever reads it
        follows. The policies of a spec that has no premiums stay as they are, if another spec has some.
        """
        holdings, reread = Holdings(self.source), self._with_written_premiums(factor)
        if reread.keys() == set(self.labels):
            return reread[self.labels[0]]
        # The parts keep their order, so that a simulation meets the same lives at every premium.
        parts = {label: iter(reread.get(label, self)._parts_of(label)) for label in set(self.labels)}
        for label in self.labels:
            holding = next(parts[label])
            if _PREMIUM in (policies := holding.policies).fields:
                policies = policies.with_field(_PREMIUM, policies.fields[_PREMIUM] * factor)
            for error in holdings._add(label, replace(holding, policies=policies)).values():
                raise error
        return holdings

    def _parts_of(self, label: str) -> list[Holding]:
        return [holding for holding, of in zip(self.parts, self.labels, strict=True) if of == label]

    def _with_written_premiums(self, factor: float) -> dict[str, "Holdings"]:
        """Read the policies again for the specs whose premium is written in them, with it times `factor`.

        The result has the new holdings under the label of each such spec.
        """
        source, specs, loaded, has_premiums = self.source, dict(self.source.specs), [], False
        for label in dict.fromkeys(self.labels):
            parts, settings = self._parts_of(label), self._settings(label)
            own = [_PREMIUM in holding.policies.fields for holding in parts]  # solved, or from a column
            written = settings.get(_PREMIUM)
            if not any(own) and written is None and all(min(h.model.signs, default=1) > 0 for h in parts):
                continue
            has_premiums = True
            if all(own):
                continue
            if "solve" in settings.values() or any(own) or not isinstance(written, str | int | float):
                raise specs[label].locate(_no_premium())
            premium = f"{factor!r} * ({written})" if isinstance(written, str) else factor * written
            if _PREMIUM in source.fields:
                source = replace(source, fields=source.fields | {_PREMIUM: premium})
            else:
                specs[label] = specs[label].model_copy(
                    update={"policy": {**specs[label].policy, _PREMIUM: premium}}
                )
            loaded.append(label)
        if not has_premiums:
            raise _no_premium()
        if not loaded:
            return {}
        holdings = Holdings.read(replace(source, specs=specs))
        if len(holdings.counts) != len(self.counts) or holdings.labels != self.labels:
            raise ThieleError(f"some policies cannot be valued at {factor:.6g} times their premium.")
        return dict.fromkeys(loaded, holdings)


def _no_premium() -> ThieleError:
    return ThieleError(
        'there is no premium to load. Give this field a number, a column or "solve", and solve for no other.',
        key="policy.premium",
    )


def _holding(cohort: Cohort) -> Holding:
    plan = cohort.plan
    if reads_paths(plan.model):
        raise ThieleError(
            "this totals independent lives, but with scenarios all lives share one path. For the spread "
            "between scenarios, use value_portfolio(...).scenarios.distribution(), or thiele risk --of "
            "reserve. To follow one path, choose it with scenario=1 or --scenario 1."
        )
    return Holding(
        plan.model, cohort.policies, cohort.today(), cohort.fixed(plan.count), cohort.fixed(plan.factor)
    )
