"""A book at one valuation date, as the calls of the close take it, and the period between two of them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Self

from ...specs.errors import ThieleError, at_key, show
from ...specs.language.base import is_number
from ...specs.language.dates import day_number, parse_date, to_date, years_between
from ...specs.language.spec import Spec
from ..books.arguments import load_specs
from ..books.chunk_values import ChunkAnalysis, ChunkResults
from ..books.cluster import dispatcher
from ..books.portfolio import start_run
from ..books.run import BookRun
from ..policy.cohort import locate_errors
from ..provenance.provenance import Provenance

_SAME_PERIOD = 0.01  # years, by which a period that is given may differ from that between the dates

ProgressBar = Callable[[int], AbstractContextManager[object]]
"""Shows the progress of a pass over about so many rows, for as long as it is entered."""


@dataclass(frozen=True)
class DatedBook:
    """The specs and the policies of one valuation.

    `specs` are by the label that `spec_column` gives each row, and a lone spec has the label "". `policies`
    is a file or a frame. `scheduler` is a Dask client or its address, or None to work in this process.
    `basis` names a basis, or is None for the main one, and `fields` replace those of the specs.
    `bar` shows the progress of each pass over the policies.
    """

    specs: Mapping[str, Spec]
    policies: Any
    spec_column: str | None = None
    scheduler: Any = None
    basis: str | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)
    bar: ProgressBar = nullcontext

    @classmethod
    def of_pair(
        cls,
        pair: object,
        name: str,
        spec_column: str | None = None,
        scheduler: Any = None,
        basis: str | None = None,
    ) -> Self:
        """Load a pair of a spec and its policies, as `value_portfolio` takes them. Errors blame `name`.

        A book that is loaded already is given back as it is.
        """
        if isinstance(pair, cls):
            return pair
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[1] is None:
            raise ThieleError('give a spec and its policies, as ("term.toml", "policies.csv").', key=name)
        return cls(load_specs(pair[0], spec_column), pair[1], spec_column, scheduler, basis)

    @property
    def valuation_date(self) -> date | None:
        """The valuation date that the fields or the specs give, or None if they give none."""
        for spec in self.specs.values():
            if (written := {**spec.policy, **self.fields}.get("valuation_date")) is not None:
                with locate_errors(spec), at_key("policy.valuation_date"):
                    return to_date(parse_date(written))
        return None

    def provenance(self, files: Iterable[Path]) -> Provenance:
        """Note what the book's figures are made from. `files` are those that its runs have read."""
        made_from = Provenance.of(self.specs, self.basis, self.fields, files)
        return made_from.with_frames(policies=self.policies).with_settings(spec_column=self.spec_column)

    def start(self, by: str | Sequence[str] = (), analysis: ChunkAnalysis | None = None) -> BookRun:
        """Open the policies for a run, in which `analysis` is applied to each chunk once it is valued."""
        run = start_run(self.specs, self.policies, self.basis, self.fields, self.spec_column, by)
        run.outputs = replace(run.outputs, analysis=analysis)
        return run

    def values(self, run: BookRun, rows: int | None = None) -> Iterator[ChunkResults]:
        """Yield the results of each chunk of a run, from the cluster if there is one.

        A chunk has so many `rows`, or for None the usual number. Afterwards, `run.outcome()` gives the
        totals, notes and inputs, and issues the file's warnings.
        """
        with self.bar(run.height):
            yield from run.values(dispatcher(self.scheduler), rows)


def period_between(opening: date | None, closing: date | None, period: object = None) -> float:
    """Give the years from one valuation to the next: by their dates if both have one, and else `period`.

    Dates are counted in calendar months, and two ends of months are a whole number of months apart. A
    `period` of None is one year.
    """
    if period is not None and not (is_number(period) and 0 < period < math.inf):  # type: ignore[operator]
        raise ThieleError(f"{show(period)} is not a number of years above 0. Write 1 or 0.25.", key="period")
    given = 1.0 if period is None else float(period)  # type: ignore[arg-type]
    if opening is None or closing is None:
        return given
    if closing <= opening:
        message = f"the closing valuation date, {closing}, is not after the opening one, {opening}."
        raise ThieleError(f"{message} Correct one of them.", key="valuation_date")
    next_days = [day + timedelta(days=1) for day in (opening, closing)]
    days = next_days if all(day.day == 1 for day in next_days) else [opening, closing]
    years = float(years_between(*map(day_number, days)))
    # One year is the default of the public calls, so it cannot be told from a period that was left out.
    if given != 1 and abs(given - years) > _SAME_PERIOD:
        message = f"this is {show(given)}, but {opening} and {closing} are {years:.4g} years apart."
        raise ThieleError(f"{message} Leave it out.", key="period")
    return years
