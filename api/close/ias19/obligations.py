"""The runs over a pension plan's members that its accounts need."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....solvers.close.pension_accounts import (
    OpeningPosition,
    first_period_flows,
    opening_position,
)
from ....solvers.close.periods import FirstPeriod, renumbered
from ....solvers.engine import working_on
from ....specs.arrays import Floats
from ....specs.errors import ThieleError, ThieleWarning, show, suggest
from ...books.chunk_values import ChunkAnalysis, ChunkResults
from ...books.chunks import Chunk, SpecsByLabel
from ...books.totals import BookSummary
from ...policy.cohort import locate_errors
from ..dated_books import DatedBook
from ..one_path import refuse_scenarios

if TYPE_CHECKING:
    import polars as pl

MEMBER_CONTRIBUTIONS = "member_contributions"
"""The name or the tag of a premium that members pay."""

LEFT_OUT = "it is left out, since it cannot be valued on the other date."


class ValuedMembers(NamedTuple):
    """The total `obligation` of a file of members, its run's `summary`, and the `rejected` rows.

    `failed` has the ids of the members who could not be valued, and is empty if the file has no ids.
    """

    obligation: float
    summary: BookSummary
    rejected: "pl.DataFrame"
    failed: tuple[str, ...]


@dataclass(frozen=True)
class _LeaveOut:
    """Rejects the rows with these numbers in the file and, if the file has ids, those with these `ids`."""

    rows: tuple[int, ...] = ()
    ids: tuple[str, ...] = ()

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> None:
        listed = np.isin(chunk.rows.lines, self.rows)
        if self.ids and specs.id is not None:
            listed |= chunk.ids.is_in(self.ids).fill_null(False).to_numpy()
        chunk.reject(np.flatnonzero(listed & chunk.valid), LEFT_OUT)


@dataclass(frozen=True)
class _OpeningAnalysis:
    """For a chunk: what 1 grows to for each valid member, and the expected flows by (flow, 2)."""

    period: float
    leave_out: _LeaveOut

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> tuple[Floats, Floats]:
        self.leave_out(specs, chunk)
        growth, flows = np.ones(chunk.size), np.zeros((2, 2, chunk.size))
        for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
            model, today = cohort.plan.model, cohort.today()
            labels = [(name, model.labels[name]) for name in model.payments]
            is_benefit = np.array([each.kind == "benefit" for _, each in labels], bool)
            is_members = np.array(
                [
                    each.kind == "premium" and MEMBER_CONTRIBUTIONS in (name, *each.tags)
                    for name, each in labels
                ],
                bool,
            )
            weights = cohort.fixed(cohort.plan.count) * cohort.fixed(cohort.plan.factor)
            line = specs.lines[label]
            if len(rows := np.flatnonzero(chunk.valid[places])):
                closing = today.t[rows] + self.period
                period = FirstPeriod(cohort.policies.select(rows), renumbered(today, rows), closing)
                with locate_errors(line.request.spec), working_on("cashflows", label):
                    growth[places[rows]], own = first_period_flows(period, model, [is_benefit, is_members])
                flows[..., places[rows]] = own * weights[rows]
                chunk.reject_each(places[rows], line.layout.named(period.errors))
        return growth[chunk.valid], flows[..., chunk.valid].sum(axis=-1)


def value_opening(
    book: DatedBook,
    period: float,
    obligation: str,
    service_cost: str,
    share_of_cost: float,
    without: tuple[str, ...],
) -> tuple[OpeningPosition, ValuedMembers]:
    """Value the opening members `without` those of some ids, and project them over the period.

    `obligation` and `service_cost` name figures, and the period bears `share_of_cost` of the second.
    """
    analysis = _OpeningAnalysis(period, _LeaveOut(ids=without))
    (obligations, costs), analysed, members = _run(book, analysis, [obligation, service_cost])
    growth, flows = zip(*analysed, strict=True)
    position = opening_position(
        obligations, costs * share_of_cost, np.concatenate(growth), np.sum(flows, axis=0)
    )
    return position, members


def value_closing(book: DatedBook, obligation: str, without: tuple[str, ...] = ()) -> ValuedMembers:
    """Value the closing members on their own specs, `without` those of some ids.

    `obligation` names a figure.
    """
    return _run(book, _LeaveOut(ids=without), [obligation])[2]


def value_step(book: DatedBook, obligation: str, closing: ValuedMembers, terms: str) -> float:
    """Give the obligation for the members of the `closing` valuation, on the specs of an earlier step.

    `terms` says in words what those are, for the error if a member cannot be valued on them.
    """
    way_out = (
        "If a key of the closing spec is needed to read the closing file, classify it as experience; if two "
        "keys need each other, give them one kind."
    )
    try:
        with warnings.catch_warnings(action="ignore", category=ThieleWarning):
            members = _run(book, _LeaveOut(tuple(closing.rejected["row"])), [obligation])[2]
    except ThieleError as error:
        cause = f"{error.key}: {error.message}" if error.key else error.message
        raise ThieleError(f"the closing members cannot be valued {terms}: {cause} {way_out}") from None
    for _, member, cause in members.rejected.join(closing.rejected, on="row", how="anti").head(1).iter_rows():
        raise ThieleError(f"the closing member {show(member)} cannot be valued {terms}: {cause} {way_out}")
    return members.obligation


def _run(
    book: DatedBook, analysis: ChunkAnalysis, figures: Sequence[str]
) -> tuple[list[Floats], list[tuple[Floats, Floats]], ValuedMembers]:
    """Give each figure by valued member, the analysis of each chunk, and the totals."""
    import polars as pl

    refuse_scenarios(book, "a reconciliation under IAS 19")
    run = book.start(analysis=analysis)
    columns, analysed, rejected = [], [], []
    for results in book.values(run):
        columns.append([_figure(results, name) for name in figures])
        analysed.append(results.analysed)
        rejected.append(results.rejected)
    summary, left_out = run.outcome(), pl.concat(rejected)
    if not summary.valued:
        row, member, cause = left_out.row(0)
        message = f"no member can be valued on both dates. For {show(member)}: {cause}"
        raise ThieleError(message, file=run.file.name, line=row)
    ids = left_out.filter(pl.col("cause") != LEFT_OUT, pl.col("id") != "")["id"]
    failed = () if run.specs.id is None else tuple(ids)
    by_member = [np.concatenate(parts) for parts in zip(*columns, strict=True)]
    return by_member, analysed, ValuedMembers(float(by_member[0].sum()), summary, left_out, failed)


def _figure(results: ChunkResults, name: str) -> Floats:
    """A figure of each valued member of a chunk, times the member's count."""
    members = results.policies
    if members.is_empty():
        return np.zeros(0)
    if name not in members.columns or members[name].null_count():
        known = [column for column in members.columns if column != "id" and not column.startswith("pv_")]
        raise ThieleError(
            f"the accounts need the figure {show(name)} for every member, by the projected unit credit "
            f"method. {suggest(name, known, 'Figures')} Choose that method in the spec, or name another "
            "figure as `obligation` or `service_cost`."
        )
    if name not in results.sums:
        raise ThieleError(f'the figure {show(name)} has no total for the plan. Give it total = "sum".')
    return members[name].to_numpy()
