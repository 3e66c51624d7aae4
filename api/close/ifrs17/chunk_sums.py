"""The work on one chunk of a policy file: placing its policies in groups, and adding up their projections."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ....solvers.close.ifrs17.contracts import AccountedContract
from ....solvers.close.ifrs17.expected_risk import MONTHS_AHEAD
from ....solvers.close.ifrs17.projection import GroupSums, ValuedPolicies, project_groups
from ....solvers.close.ifrs17.transition import balances_in_force
from ....solvers.close.periods import renumbered
from ....solvers.engine import Queries, working_on
from ....specs.arrays import Flags, Floats, Indices
from ....specs.errors import ThieleError
from ....specs.model.evaluation import Policies
from ....specs.model.expression import ONE, SAME_DATE
from ...books.chunks import Chunk, SpecsByLabel
from ...policy.cohort import Cohort, locate_errors
from .membership import COHORT, PROFITABILITY, SEPARATOR, USUAL_GROUPS, Membership
from .plans import AccountsRequest

if TYPE_CHECKING:
    import polars as pl

_DAY = 1 / 360  # years, by which days counted in calendar months can differ from one valuation to the next
_ROUNDING = 1e-10  # of the amounts of a policy, below which it is not onerous

SumsOf = Literal["members", "new today", "new on entry"]
"""Which policies of a group: those known already, those recognised today, or those recognised on entry.

The last were issued during the period. They are among the members too, as they stand today.
"""


class SumsKey(NamedTuple):
    """What some sums are of. `treaty` is empty for contracts issued, and `label` is that of the spec."""

    group: str
    treaty: str
    label: str
    policies: SumsOf


class GivenRisk(NamedTuple):
    """A risk adjustment that no basis gives: the `amounts` by id, and the share that is `left` each month."""

    amounts: "pl.DataFrame"
    left: Floats


@dataclass
class ChunkSums:
    """The `sums` of a chunk, and frames with a row for each of its `policies` that is in the accounts.

    The frames have the columns row (in the chunk), id, group, name (that `by` gave, if it is new), entry,
    known_entry (as the last close had it), late, onerous, pv and ra.
    """

    sums: dict[SumsKey, GroupSums] = field(default_factory=dict)
    policies: "list[pl.DataFrame]" = field(default_factory=list)


@dataclass(frozen=True)
class AccountsAnalysis:
    """The analysis of each chunk for one close, which is `elapsed` years after the first.

    `by` has the names that groups are made from, each with its column or with None if it is worked out.
    `period` is 0 for the first close, and `day` is the valuation date or None. A `retrospective` one tests
    each policy as it was on entry.
    """

    membership: Membership
    by: Mapping[str, str | None]
    elapsed: float
    period: float
    day: date | None
    retrospective: bool = False
    given_risk: Mapping[str, GivenRisk] = field(default_factory=dict)

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> ChunkSums:
        """Give the sums of a chunk that has been valued, and reject the rows that fail."""
        import polars as pl

        cells = {f"by {name}": chunk.rows.text(column) for name, column in self.by.items() if column}
        rows = pl.DataFrame({"id": chunk.ids, **cells}).with_row_index("row")
        known = self.membership.members.rename({"entry": "known_entry"})
        rows, result = rows.join(known, on="id", how="left", maintain_order="left"), ChunkSums()
        for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
            line = specs.lines[label]
            assert isinstance(line.request, AccountsRequest)
            with locate_errors(line.request.spec), working_on("cashflows", label):
                accounts = _CohortAccounts(self, line.request, label, cohort, rows[places])
                errors = accounts.add_to(result, chunk.valid[places])
            chunk.reject_each(places, line.layout.named(errors))
            chunk.usage[label].note_failures(line.layout, errors.values())
            chunk.usage[label].valued -= len(errors)
        return result


class _CohortAccounts:
    """The policies of one cohort, with the `rows` that give their ids, known groups and cells to group by."""

    def __init__(
        self,
        close: AccountsAnalysis,
        request: AccountsRequest,
        label: str,
        cohort: Cohort,
        rows: "pl.DataFrame",
    ) -> None:
        self.close, self.request, self.label, self.cohort, self.rows = close, request, label, cohort, rows
        plan, self.errors = cohort.plan, dict[int, ThieleError]()
        self.accounts = request.accounts[plan]
        self.today = cohort.today()
        if (risk := self.accounts.risk) is not None:
            self.errors |= cohort.held_on(risk).errors
            if risk.graph.reads_stay[plan.state]:
                self.today = replace(self.today, entered=cohort.fixed(risk.entered))
        self.duration = np.array(self.today.t, dtype=float)
        # A factor says what a life in a later state is paid, so such a life is taken to have entered there.
        self.entry = Queries.of(self.today.rows, 0 * self.duration, 0 if plan.factor is ONE else plan.state)
        self.as_entered = cohort.policies
        for name in self.accounts.on_entry.keys() & cohort.policies.fields.keys():
            self.as_entered = self.as_entered.with_field(
                name, cohort.fixed(self.accounts.on_entry[name]).copy()
            )
        self.weights = cohort.fixed(plan.count) * cohort.fixed(plan.factor)
        # A policy that ends today has had its maturity in the period that ends, though its reserve holds it.
        ended = self.duration > cohort.fixed(self.accounts.contracts[""].end) - SAME_DATE
        self.in_force: Flags = ~ended & bool(plan.graph.can_pay[plan.state])
        self.is_new: Flags = rows["group"].is_null().to_numpy()
        issued_earlier = self.is_new & (self.duration > SAME_DATE)
        self.from_entry = issued_earlier & (self.duration <= close.period + _DAY) & (close.period > 0)
        self.late = issued_earlier & ~self.from_entry & self.in_force
        self.from_past = self.late & close.retrospective
        for row in np.flatnonzero((rows["id"].fill_null("") == "").to_numpy()).tolist():
            self.errors[row] = ThieleError("the id is empty, so no later close could find it. Give it one.")
        self.given = close.given_risk.get(label)
        self.given_ra = np.zeros(len(rows))
        if self.given is not None:
            amounts = rows.join(self.given.amounts, on="id", how="left", maintain_order="left")
            self.given_ra = amounts["ra"].fill_null(0).to_numpy()
            for row in np.flatnonzero(amounts["cause"].is_not_null().to_numpy()).tolist():
                self.errors[row] = ThieleError(amounts["cause"][row])

    def add_to(self, result: ChunkSums, valid: Flags) -> dict[int, ThieleError]:
        """Add the `valid` policies to a chunk's sums, and give by position the errors of those left out."""
        kept = valid & (self.in_force | self.from_entry | ~self.is_new)
        while True:
            kept[list(self.errors)] = False
            failures = len(self.errors)
            sums, policies = self._attempt(kept)
            if len(self.errors) == failures:  # otherwise a policy that failed is in some of the sums
                break
        for key, more in sums:
            result.sums.setdefault(key, GroupSums()).add(more)
        result.policies.append(policies)
        return {row: error for row, error in self.errors.items() if valid[row]}

    def _note(self, rows: Indices, errors: Mapping[int, ThieleError]) -> None:
        self.errors = {int(rows[place]): error for place, error in errors.items()} | self.errors

    def _policies(self, queries: Queries) -> Policies:
        """The policies as they stand today, or for any earlier queries as they were on entry."""
        return self.cohort.policies if queries is self.today else self.as_entered

    def _values(self, treaty: str, queries: Queries, chosen: Flags) -> Floats:
        """Give by (pv or ra, policy) the weighted values of the chosen policies, and 0 for the others."""
        values, rows = np.zeros((2, len(chosen))), np.flatnonzero(chosen)
        if len(rows):
            contract = self.accounts.contracts[treaty]
            pv, ra, errors = contract.values(self._policies(queries).select(rows), renumbered(queries, rows))
            values[:, rows] = np.array([pv, ra]) * self.weights[rows]
            values[1, rows] += 0 if treaty else self.given_ra[rows]
            self._note(rows, errors)
        return values

    def _attempt(self, kept: Flags) -> "tuple[list[tuple[SumsKey, GroupSums]], pl.DataFrame]":
        import polars as pl

        tested_on_entry = kept & (self.from_entry | self.from_past)
        values = {
            treaty: (
                self._values(treaty, self.today, kept & self.in_force),
                self._values(treaty, self.entry, tested_on_entry),
            )
            for treaty in self.accounts.contracts
        }
        now, then = values[""]
        tested = np.where(tested_on_entry, then, now)
        onerous = tested.sum(axis=0) > _ROUNDING * np.abs(tested).sum(axis=0)
        rows = self._grouped(onerous).with_columns(
            late=pl.Series(self.late), onerous=pl.Series(onerous), pv=pl.Series(now[0]), ra=pl.Series(now[1])
        )
        names = rows["group"].unique(maintain_order=True).to_list()
        numbers = rows["group"].cast(pl.Enum(names)).to_physical().to_numpy().astype(np.intp)
        sums = []
        for treaty, contract in self.accounts.contracts.items():
            now, then = values[treaty]
            groups = 2 * numbers + (self.is_new & ~self.from_entry)
            today = self._project(contract, self.today, self.duration, kept & self.in_force, now, groups)
            self._add_past(contract, today, kept & self.in_force, now, then, groups)
            sums += [
                (SumsKey(names[n // 2], treaty, self.label, "new today" if n % 2 else "members"), each)
                for n, each in today.items()
            ]
            before = replace(self.entry, t=self.duration - MONTHS_AHEAD / 12)
            entering = self._project(contract, before, self.entry.t, kept & self.from_entry, then, numbers)
            sums += [
                (SumsKey(names[n], treaty, self.label, "new on entry"), each) for n, each in entering.items()
            ]
        return sums, rows.filter(kept)

    def _project(
        self,
        contract: AccountedContract,
        queries: Queries,
        valued: Floats,
        chosen: Flags,
        values: Floats,
        groups: Indices,
    ) -> dict[int, GroupSums]:
        """Project the chosen policies from their `queries`. Their `values` are at the times `valued`."""
        if not len(rows := np.flatnonzero(chosen)):
            return {}
        shape = self.given and (self.given.left if queries is self.today else np.ones(MONTHS_AHEAD + 1))
        book = ValuedPolicies(
            self._policies(queries).select(rows),
            renumbered(queries, rows),
            self.weights[rows],
            groups[rows],
            pv=values[0, rows],
            ra=values[1, rows],
            valued=valued[rows],
            today=self.duration[rows],
            ra_shape=shape,
        )
        sums, errors = project_groups(contract, book)
        self._note(rows, errors)
        return sums

    def _add_past(
        self,
        contract: AccountedContract,
        sums: Mapping[int, GroupSums],
        chosen: Flags,
        now: Floats,
        then: Floats,
        groups: Indices,
    ) -> None:
        """In a retrospective first close, add to each group's sums the balances that its policies bring."""
        if not self.close.retrospective:
            return
        balances = {"margin left": -now.sum(axis=0)}
        if len(rows := np.flatnonzero(chosen & self.from_past)):
            left, errors = balances_in_force(
                contract,
                (self.as_entered.select(rows), renumbered(self.entry, rows)),
                (self.cohort.policies.select(rows), renumbered(self.today, rows)),
                -then.sum(axis=0)[rows] / np.where(self.weights == 0, 1, self.weights)[rows],
                self.request.terms.discount_units,
            )
            self._note(rows, errors)
            for name, amounts in left.items():
                balances.setdefault(name, np.zeros(len(chosen)))[rows] = amounts * self.weights[rows]
        for name, amounts in balances.items():
            totals = np.bincount(groups[chosen], amounts[chosen])
            for group, each in sums.items():
                each.totals[name] = float(totals[group])

    def _grouped(self, onerous: Flags) -> "pl.DataFrame":
        """Give the rows with each policy's time of entry, and with a group for each that is new."""
        import polars as pl

        membership, entry = self.close.membership, self.close.elapsed - self.duration
        worked_out: dict[str, Callable[[], pl.Series]] = {
            PROFITABILITY: lambda: pl.Series(USUAL_GROUPS).gather(onerous.astype(np.intp)),
            COHORT: lambda: membership.cohorts(-self.duration if self.close.day else entry, self.close.day),
        }
        parts = [
            self.rows[f"by {name}"] if column else worked_out[name]()
            for name, column in self.close.by.items()
        ]
        labels = (pl.lit(part).fill_null("").replace("", "(blank)") for part in parts)
        rows = self.rows.with_columns(name=pl.concat_str(labels, separator=SEPARATOR), entry=pl.Series(entry))
        rows = rows.with_columns(group=pl.col("group").fill_null(membership.groups_of(rows["name"], entry)))
        return rows.select("row", "id", "group", "name", "entry", "known_entry")
