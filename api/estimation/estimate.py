"""Rates estimated from observed histories."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.estimation import laws
from ...solvers.analysis.estimation import spells as observed
from ...solvers.analysis.estimation.spells import CENSORED, Spells, ratios
from ...specs.arrays import Flags, Floats
from ...specs.errors import ThieleError, ThieleWarning, show, suggest
from ...specs.language.base import is_number
from ...specs.language.contract import ANY_STATE, ends
from ..display.description import Headline, NumberStyle, ResultDocument, ResultTable
from ..display.notebook import DescribedResult
from ..display.run_context import RunContext, data_table
from ..output.content import ResultContent
from ..policy.cohort import locate_errors
from ..policy.loading import SpecSource, load
from ..policy.request import ValuationRequest
from ..provenance.provenance import Provenance

if TYPE_CHECKING:
    import polars as pl

Bands = float | Sequence[float] | None
_LAWS = ("gompertz", "makeham")
_MOST_BANDS = 10_000


@dataclass(frozen=True)
class Fit(DescribedResult):
    """A law fitted to one move."""

    move: str
    rate: dict[str, Any]  # as a spec's [basis] takes it
    parameters: "pl.DataFrame" = field(repr=False)  # parameter, estimate, low, high
    log_likelihood: float
    _context: RunContext = field(default_factory=RunContext, repr=False, compare=False)

    def _document(self) -> ResultDocument:
        styles: list[NumberStyle] = ["number"] * len(self.parameters)
        document = self._context.document(
            f"{self.rate['law'].capitalize()} law for {self.move}",
            "The law is fitted by maximum likelihood. Low and high are the confidence limits.",
            [Headline("Log-likelihood", self.log_likelihood, "number")],
            [data_table("Parameters", self.parameters, row_styles=styles)],
        )
        figures = ("move", "rate", "parameters", "log_likelihood")
        return replace(document, data={name: getattr(self, name) for name in figures})


class Experience(DescribedResult):
    """What some histories show. Forces are per year, and `low` and `high` are confidence limits at `level`.

    `move` is `"from -> to"`, with `*` for any other state; by default each move that was seen. `bands` is
    their width in years or a list of their edges; by default there is one, of all ages.
    """

    def __init__(
        self, histories: Any, level: float, censored: str | int | None, keys: Mapping[str, Any]
    ) -> None:
        if not is_number(level) or not 0 < level < 1:
            raise ThieleError(f"level = {show(level)} should lie between 0 and 1, such as 0.95.")
        from .histories import Histories, StudyOptions

        given, keys = keys, dict(keys)
        states, start, end = (keys.pop(key, None) for key in ("states", "study_start", "study_end"))
        self._histories = Histories(histories, keys, StudyOptions(censored, states or {}, start, end))
        self._spells, self._states = self._histories.spells, self._histories.states
        self._inputs: list[Path] = list(self._histories.records.inputs)
        made_from = Provenance().with_files(self._inputs).with_frames(histories=histories)
        self._provenance = made_from.with_settings(level=level, censored=censored, **given)
        self.level = level
        self.lives = len(np.unique(self._spells.life))
        self.rejected = self._histories.rejected
        seen = np.unique(np.column_stack([self._spells.state, self._spells.next]), axis=0).tolist()
        self._pairs = [(source, self._states[target]) for source, target in seen if target != CENSORED]
        self.moves = tuple(f"{self._states[source]} -> {target}" for source, target in self._pairs)

    def _document(self) -> ResultDocument:
        return self._describe("Rates", self.rates() if self.moves else self.rejected)

    def _describe(self, title: str, rows: "pl.DataFrame") -> ResultDocument:
        counts = [Headline("Lives", self.lives, "count"), Headline("Rejected", len(self.rejected), "count")]
        return ResultDocument(
            "Experience study",
            subject=f"Forces are per year, and limits are at {100 * self.level:g}% confidence.",
            headlines=counts,
            tables=[_estimates(title, rows)],
            data={"rows": rows},
            inputs=self._inputs,
            provenance=self._provenance,
        )

    def __repr__(self) -> str:
        return f"<Experience of {self.lives:,} lives: {', '.join(self.moves) or 'no moves'}>"

    def rates(self, bands: Bands = None, move: str | None = None) -> "pl.DataFrame":
        """Occurrences over exposure, a row for each move and band. With no exposure the force is null."""
        edges, by_move = self._edges(bands), []
        for name in self._chosen(move):
            spells, moved = self._select(name)
            counts, exposure = spells.occurrences(moved, edges), spells.exposure(edges)
            force, low, high = ratios(counts, exposure, self.level)
            figures = {"exposure": exposure, "occurrences": counts, "force": force, "low": low, "high": high}
            by_move.append((name, {"from_age": edges[:-1], "to_age": edges[1:], **figures}))
        return _frame(by_move)

    def table(self, bands: Bands = 1, move: str | None = None) -> "pl.DataFrame":
        """`rates` as a spec reads them: `move`, `age` and `force`, for the years of age with exposure."""
        import polars as pl

        self._histories.times.require_ages("a table")
        edges = self._edges(bands)
        edges = np.array([np.floor(edges[0]), np.ceil(edges[-1])]) if bands is None else edges
        if (edges != np.round(edges)).any() or edges[-1] - edges[0] > _MOST_BANDS:
            raise ThieleError(f"a table is by whole years of age, up to {_MOST_BANDS:,}. Give such bands.")
        rates = self.rates(edges.tolist(), move)
        years = np.tile(np.diff(edges).astype(int), len(rates) // (len(edges) - 1))
        ages = np.resize(np.arange(int(edges[0]), int(edges[-1])), years.sum())
        table = rates[np.repeat(np.arange(len(rates)), years)].select("move", pl.Series("age", ages), "force")
        force = pl.col("force")
        table = table.filter(
            (force.forward_fill().is_not_null() & force.backward_fill().is_not_null()).over("move")
        )
        for name, age, _ in (
            table.filter(force.is_null()).unique("move", keep="first", maintain_order=True).rows()
        ):
            message = (
                f"{name}: no exposure at age {age}, and a spec refuses a table with a gap. Use wider bands."
            )
            warnings.warn(message, ThieleWarning, stacklevel=2)
        return table

    def fit(self, law: str, move: str | None = None) -> Fit:
        """`"gompertz"` or `"makeham"`, by maximum likelihood."""
        import polars as pl

        if law not in _LAWS:
            raise ThieleError(f"{show(law)} cannot be fitted. {suggest(str(law), _LAWS, 'Laws')}")
        name, *others = self._chosen(move)
        if others:
            raise ThieleError(f"a law is fitted to one move. Name one of {', '.join([name, *others])}.")
        try:
            fitted = laws.fit(*self._select(name), law == "makeham", self.level)
        except ThieleError as error:
            raise ThieleError(error.message, key=name, file=self._histories.records.file.name) from None
        c, low, high = fitted.parameters["c"]
        if low <= 1:
            finding = (
                "the force falls with age. Check the move, and use the law only at the ages seen."
                if high < 1
                else "the histories do not show that the force rises with age. Prefer a plain rate."
            )
            message = f"{name}: c is {c:.6g}, with limits {low:.6g} and {high:.6g}: {finding}"
            warnings.warn(message, ThieleWarning, stacklevel=2)
        rows = [(parameter, *figures) for parameter, figures in fitted.parameters.items()]
        parameters = pl.DataFrame(rows, schema=["parameter", "estimate", "low", "high"], orient="row")
        rate = {"law": law} | {row[0]: row[1] for row in rows}
        context = RunContext(self._provenance, list(self._inputs)).with_settings(law=law, move=name)
        return Fit(name, rate, parameters, fitted.log_likelihood, context)

    def curves(self, move: str | None = None, since: float | None = None) -> "pl.DataFrame":
        """Kaplan-Meier `survival` and Nelson-Aalen `hazard` from the age `since`. Other exits censor."""
        if since is not None and not (is_number(since) and np.isfinite(since)):
            raise ThieleError(f"since = {show(since)} is not an age. Give a number.")
        start, by_move = -np.inf if since is None else since, []
        for name in self._chosen(move):
            spells, moved = self._select(name)
            curve = observed.curves(spells, moved, start, self.level)
            gap = observed.first_gap(spells, start, float(curve["age"].max(initial=0)))
            if since is not None and since < spells.entry.min():
                gap = since, float(spells.entry.min())
            if gap:
                ages = f"from age {gap[0]:g} to {gap[1]:g}"
                message = f"{name}: nobody is in view {ages}, where the curves count no moves."
                warnings.warn(message, ThieleWarning, stacklevel=2)
            by_move.append((name, curve))
        return _frame(by_move)

    def actual_to_expected(
        self, spec: SpecSource, bands: Bands = None, *, basis: str | None = None
    ) -> "pl.DataFrame":
        """The moves seen, beside those that the spec's basis expects over the same exposure."""
        from .basis import expectations

        loaded, edges = load(spec), self._edges(bands)
        with locate_errors(loaded):
            request = ValuationRequest(loaded, basis, {})
            expected_moves = expectations(self._histories, request, edges)
        self._inputs += request.resources.inputs
        numbers = {state: number for number, state in enumerate(self._states)}
        by_move = []
        for source, target in sorted(
            dict.fromkeys([*self._pairs, *expected_moves]), key=lambda pair: pair[0]
        ):
            spells = self._spells.select(self._spells.state == source)
            actual = spells.occurrences(spells.next == numbers.get(target, len(numbers)), edges)
            expected = expected_moves.get((source, target), np.full(len(actual), np.nan))
            ratio, low, high = ratios(actual, expected, self.level)
            ages = {"from_age": edges[:-1], "to_age": edges[1:], "exposure": spells.exposure(edges)}
            figures = {"actual": actual, "expected": expected, "ratio": ratio, "low": low, "high": high}
            by_move.append((f"{self._states[source]} -> {target}", ages | figures))
        if not by_move:
            raise ThieleError(
                "neither the histories nor the spec has a move out of the states seen. Check them."
            )
        return _frame(by_move)

    def _chosen(self, move: str | None) -> list[str]:
        if move is None:
            lived = np.unique(self._spells.state)
            return list(self.moves) or [f"{self._states[state]} -> {ANY_STATE}" for state in lived]
        try:
            return [" -> ".join(ends(str(move)))]
        except ValueError as error:
            raise ThieleError(f"{error} Moves: {', '.join(self.moves) or 'none'}.") from None

    def _select(self, move: str) -> tuple[Spells, Flags]:
        """The spells at risk of a move, and which of them ended in it."""
        source, target = (None if name == ANY_STATE else self._number(name) for name in ends(move))
        state = self._spells.state
        spells = self._spells.select(state != target if source is None else state == source)
        if not len(spells) or (source == target and source is not None):
            raise ThieleError(
                f"nobody was at risk of {show(move)}. Moves: {', '.join(self.moves) or 'none'}."
            )
        return spells, spells.next != CENSORED if target is None else spells.next == target

    def _number(self, name: str) -> int:
        from .labels import find_state

        if (number := find_state(name, self._states)) is not None:
            return number
        raise self._histories.records.error(f"no state {show(name)}. {suggest(name, self._states, 'States')}")

    def _edges(self, bands: Any) -> Floats:
        low, high = float(self._spells.entry.min()), float(self._spells.exit.max())
        if bands is None:
            return np.array([low, high if high > low else low + 1])
        if is_number(bands) and 0 < bands < np.inf:
            if (high - low) / bands > _MOST_BANDS:
                raise ThieleError(f"that is more than {_MOST_BANDS:,} bands. Make them wider.")
            first, last = np.floor(np.round(low / bands, 11)), np.ceil(np.round(high / bands, 11))
            return np.array(np.round(np.arange(first, max(last, first + 1) + 1) * bands, 10), dtype=float)
        listed = list(bands) if isinstance(bands, Sequence | np.ndarray) else []
        edges = np.array(listed if all(map(is_number, listed)) else [], dtype=float)
        if len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise ThieleError(
                f"bands = {show(bands)} should be a width in years, or two or more rising ages."
            )
        return edges


def _frame(by_move: Sequence[tuple[str, Mapping[str, Any]]]) -> "pl.DataFrame":
    import polars as pl

    frames = (
        pl.DataFrame(dict(columns), nan_to_null=True).select(pl.lit(move).alias("move"), pl.all())
        for move, columns in by_move
    )
    return pl.concat(frames)


def estimate(
    histories: Any,
    /,
    *,
    level: float = 0.95,
    censored: str | int | None = None,
    study_start: date | str | None = None,
    study_end: date | str | None = None,
    states: Mapping[str, str] | None = None,
    **keys: Any,
) -> Experience:
    """Estimate rates from a file or frame with a row for each life, or for each spell in a state.

    Only exposure and moves after `study_start` and up to `study_end` count, and a life with no exit is in
    force until `study_end`. `censored` is a next state that stands for no move, beside an empty cell.
    `states` renames labels, as `{"D": "dead"}` does. `columns` names other headers, and further keys are
    those of any file, such as `sheet` and `where`.
    """
    keys |= {"states": states, "study_start": study_start, "study_end": study_end}
    experience = Experience(histories, level, censored, keys)
    if count := experience._histories.left_out:
        row, _, cause = experience.rejected.row(0)
        message = (
            f"{count:,} of {count + experience.lives:,} histories are left out; see `rejected`. "
            f"{experience._histories.records.file.name}:{row}: {cause}"
        )
        warnings.warn(message, ThieleWarning, stacklevel=2)
    return experience


def content(experience: Experience, rows: "pl.DataFrame", summary: Mapping[str, Any]) -> ResultContent:
    """Give a frame of estimates, with the figures in `summary`, as the content of a file."""
    document, data = experience._describe("Estimates", rows), {**summary, "rows": rows.to_dicts()}
    return ResultContent(summary, lambda: data, lambda: rows, lambda: document, document.made_from)


def table_content(rows: "pl.DataFrame") -> ResultContent:
    """Give a table of rates as the content of a file that a spec can read, and so holds nothing else."""
    return ResultContent({}, rows.to_dicts, lambda: rows, None, lone_sheet=partial(_estimates, "Rates"))


def _estimates(title: str, rows: "pl.DataFrame") -> ResultTable:
    return data_table(title, rows, {column.name: "number" for column in rows if column.dtype.is_float()})
