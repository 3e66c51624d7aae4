"""One pass over a policy file under a regime, and the totals and the risk margin that follow from it."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import polars as pl

from ....registry.plugins import default_registry
from ....solvers.close.run_off import cost_of_capital, in_proportion
from ....specs.arrays import Floats
from ....specs.errors import ThieleError, ThieleWarning, show, suggest
from ....specs.language.base import is_number
from ....specs.language.regime import Margin, Regime
from ....specs.resolve.regime_formulas import RegimeFormulas
from ....specs.resolve.stresses import STRESSED
from ...books.run import BookRun
from ...books.spool import Spool
from ...books.totals import BookSummary
from ...policy.cohort import locate_errors
from ...provenance.checksums import KnownChecksum
from ...provenance.provenance import Provenance
from ...provenance.recorded_warnings import recorded_warnings
from ...provenance.spec_values import exact_text
from ..dated_books import DatedBook
from .book_losses import BookLosses
from .chunk_losses import CapitalRequest, RunOffMethod, StressAnalysis
from .interest import BookInterest
from .result import Capital, CapitalDetails

# Rows at a time. Each has a figure for every stress, and in an exact run-off for every year too.
_ROWS = {"exact": 20_000, "proportional": 200_000, "none": 200_000}
MARGIN = "the risk margin"
_NESTED = (
    "the capital of a later year would need scenarios within each scenario. Take the margin from a run on a "
    "basis that has no paths, such as the central one."
)


@dataclass(frozen=True)
class CapitalOptions:
    """What `thiele.capital` takes beside the book.

    With `margin_only`, the stresses that the risk margin does not hold are skipped.
    """

    regime: Regime
    run_off: RunOffMethod = "exact"
    assets: Any = None
    volumes: Mapping[str, float] = field(default_factory=dict)
    margin_only: bool = False

    def __post_init__(self) -> None:
        if self.run_off not in get_args(RunOffMethod):
            known = suggest(str(self.run_off), get_args(RunOffMethod), "Methods")
            raise ThieleError(f"no method {show(self.run_off)}. {known}", key="run_off")
        if not isinstance(self.volumes, Mapping):
            raise ThieleError('give amounts by name, as {"premiums": 1_000_000}.', key="volumes")
        for name, amount in self.volumes.items():
            if name not in self.regime.volume:
                known = suggest(str(name), self.regime.volume, "Volumes")
                raise ThieleError(f"the regime has no volume {show(name)}. {known}", key="volumes")
            if not (is_number(amount) and math.isfinite(amount)):
                raise ThieleError(f"{name} is {show(amount)}. Give an amount.", key="volumes")


class CapitalRun:
    """A book that is open for its stresses. `result` does the work."""

    def __init__(self, book: DatedBook, options: CapitalOptions) -> None:
        self.book, self.options, self.regime = book, options, (regime := options.regime)
        self.formulas = RegimeFormulas(regime, default_registry())
        with recorded_warnings() as warned:
            self.interest = BookInterest(book)
            wanted = (
                regime.beneath(regime.margin.of) if options.margin_only and regime.margin else regime.stress
            )
            obstacles = {n: self.interest.obstacle(each) for n, each in regime.stress.items() if n in wanted}
            self.names = [name for name, why in obstacles.items() if why is None]
            self.of_interest = [name for name in self.names if regime.stress[name].spot is not None]
            # What was asked for and cannot be had, with the reason.
            self.impossible = {f"the stress {name}": why for name, why in obstacles.items() if why}
            self.margin = None if options.run_off == "none" else regime.margin
            if self.margin is not None and self.interest.curve is None:
                self.margin, self.impossible[MARGIN] = None, self.interest.fault
            requests = {}
            for label, spec in book.specs.items():
                with locate_errors(spec):
                    requests[label] = CapitalRequest(spec, book.basis, book.fields, regime, self.names)
            self.run = BookRun(requests, book.policies, book.spec_column)
            self.assets: float | None = None
            self.asset_gains: dict[str, float] = {}
            if options.assets is not None:
                values = self.interest.asset_values(options.assets, self.formulas, self.of_interest)
                self.assets, self.asset_gains = values
            self._warnings = warned()
        self.method: RunOffMethod = options.run_off if self.margin else "none"
        self.held = regime.beneath(self.margin.of) if self.margin else []
        analysis = StressAnalysis(self.method, frozenset(self.held))
        self.run.outputs = replace(self.run.outputs, analysis=analysis)

    def result(self, keep: bool | Spool = True) -> Capital:
        """Value and stress the book, and total the results.

        Each policy's figures are kept in the result if `keep` is true, or else go to the spool that it is.
        """
        losses = BookLosses(self.names, keep)
        with recorded_warnings() as warned:
            for results in self.book.values(self.run, _ROWS[self.method]):
                losses.add(results)
            summary = self.run.outcome()
            if not summary.valued:
                row, name, cause = losses.rejected().row(0)
                raise ThieleError(f"no policy can be valued in every stress. Row {row}, id {name}: {cause}")
            if self.margin is not None and "scenarios" in losses.coverage.traits:
                self.margin, self.method, self.impossible[MARGIN] = None, "none", _NESTED
            messages = [f"{what} is left out: {why}" for what, why in self.impossible.items()]
            for message in (*messages, *losses.coverage.warnings(self.book.specs)):
                warnings.warn(message, ThieleWarning, stacklevel=2)
            self._warnings += warned()
        return self._result(losses, summary)

    def _result(self, losses: BookLosses, summary: BookSummary) -> Capital:
        regime, best_estimate = self.regime, summary.totals["reserve"]
        recoverable = summary.totals.get("ceded_reserve", 0.0)
        by_year = losses.by_year(regime, self.options.volumes)
        for name, gain in self.asset_gains.items():
            by_year[name][0] -= gain
        first = {name: figures[:1] for name, figures in by_year.items()}
        today = {
            name: float(x[0]) for name, x in (first | self.formulas.totals(first, *regime.total)).items()
        }
        run_off = None
        if self.margin is not None and self.method == "proportional":
            net = np.append(best_estimate - recoverable, losses.later["best_estimate"][1:])
            run_off = self._run_off(self.margin, in_proportion(today[self.margin.of], net))
        elif self.margin is not None:
            # In the last year nobody is in force, although a volume may still look back to the one before.
            held = (by_year | self.formulas.totals(by_year, self.margin.of))[self.margin.of][:-1]
            run_off = self._run_off(self.margin, held)
        left_out = list(
            dict.fromkeys([*self.impossible, *([] if self.margin else [MARGIN]), *regime.left_out])
        )
        cited = {**regime.stress, **regime.total, **regime.volume}
        doubts = {name: each.unconfirmed for name, each in cited.items() if today.get(name)}
        doubts |= {"risk_margin": self.margin.unconfirmed} if self.margin else {}
        unconfirmed = {name: doubt for name, doubt in doubts.items() if doubt}
        notes = [*summary.notes, *losses.coverage.notes(regime, self.names)]
        notes += self._notes("stay" in losses.coverage.traits, list(unconfirmed), left_out)
        inputs = list(dict.fromkeys([*summary.inputs, *regime.files(), *self.formulas.resources.inputs]))
        return Capital(
            regime=regime.name,
            best_estimate=best_estimate,
            recoverable=recoverable,
            charges={name: today[name] for name in regime.charges() if name in today},
            risk_margin=None if run_off is None else math.fsum(run_off["cost"]),
            volumes={name: today[name] for name in regime.volume},
            assets=self.assets,
            run_off=None if run_off is None else run_off.select("t", "scr"),
            policies=losses.policies(),
            rejected=losses.rejected(),
            left_out=left_out,
            unconfirmed=unconfirmed,
            notes=notes,
            inputs=inputs,
            sources={key: text for key, text in summary.sources.items() if STRESSED not in key},
            _details=CapitalDetails(
                regime,
                self.book.valuation_date,
                summary,
                losses.coverage.unused(regime),
                run_off,
                self._warnings,
                self._provenance(inputs),
            ),
        )

    def _provenance(self, inputs: list[Path]) -> Provenance:
        options = self.options
        made_from = self.book.provenance(inputs).with_frames(assets=options.assets)
        # A regime may be given, or changed, in Python, so its files may not tell it all.
        rules = KnownChecksum(exact_text(self.regime).encode(errors="backslashreplace"))
        return made_from.with_inputs({"The regime, as resolved": rules}).with_settings(
            regime=self.regime.name,
            run_off=options.run_off,
            assets=options.assets if isinstance(options.assets, Mapping) else None,
            volumes=options.volumes or None,
        )

    def _run_off(self, margin: Margin, held: Floats) -> pl.DataFrame:
        """Tabulate the capital that is `held` in each year and its cost, up to the first year with none."""
        assert self.interest.curve is not None
        held = np.append(np.trim_zeros(np.maximum(held, 0), "b"), 0)
        years = np.arange(len(held), dtype=float)
        costs = cost_of_capital(held, margin.cost, self.formulas.weights(years), self.interest.curve.basic)
        return pl.DataFrame({"t": years, "scr": held, "cost": costs})

    def _notes(self, reads_stay: bool, unconfirmed: list[str], left_out: list[str]) -> Iterator[str]:
        volumes = self.regime.volume
        if self.of_interest and self.assets is None:
            yield "No assets are given, so the stresses of interest are of the liabilities alone."
        past = [name for name, volume in volumes.items() if volume.payments and volume.years_ago]
        if estimated := ", ".join(name for name in past if name not in self.options.volumes):
            yield f"These volumes are not given, so later years stand for the past ones: {estimated}."
        if any(spec.treaties for spec in self.book.specs.values()):
            yield "The losses are net of reinsurance, but policies are selected by their gross values."
        if self.margin is not None:
            without = "" if any(name in volumes for name in self.held) else ", without operational risk"
            how = "afresh for each year" if self.method == "exact" else "in proportion to the best estimate"
            yield f"The risk margin is the cost of holding {self.margin.of}{without}, worked out {how}."
        if self.method == "exact" and reads_stay:
            yield "In later years, lives who enter a state that reads the stay are valued in bands of stay."
        if unconfirmed:
            yield f"Not confirmed against the text of the rules: {', '.join(unconfirmed)}."
        if left_out:
            yield f"Left out: {'; '.join(left_out)}."
