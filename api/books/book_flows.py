"""A book's cash flows: which policies are projected, in what groups, and the frame that results."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...solvers.engine import PresentValues, Queries, added, project_book, project_by_scenario, values_known
from ...specs import limits
from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError, show
from ...specs.language.base import is_number
from ...specs.language.declarations import plain
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model
from ..policy.ceded import CededColumns
from ..policy.policy_scenarios import named_flows
from ..policy.scenario_figures import reads_paths
from .ceded_values import ceded_flows

if TYPE_CHECKING:
    import polars as pl

    from ...specs.files import PolicyRows

Labels = tuple[str, ...]  # a group's cell in each column that it is grouped by

_MOST_SERIES = 200_000  # groups times periods a year, whose flows take some hundreds of megabytes
# A last row is kept if a figure in it exceeds these shares of the largest in its column, and in the table.
# Both engines are accurate to more than that, so they agree on the number of rows. Reserves are differences.
_OF_PAYMENT, _OF_RESERVE, _OF_TABLE = 1e-10, 1e-8, 1e-13


@dataclass(frozen=True)
class FlowRequest:
    """The cash flows that are wanted, with `frequency` periods a year.

    `by` has the columns to group by, as the file spells them, in which None stands for the policy's id.
    `ids` are those of the policies to project, or None for all. `ceded` has the columns of any reinsurance.
    """

    frequency: float
    by: tuple[str | None, ...] = ()
    ids: frozenset[str] | None = None
    ceded: CededColumns = field(default_factory=CededColumns)


def check_frequency(frequency: object, name: str = "frequency") -> None:
    """Refuse what is not a number of periods a year. `name` is that of the argument which gave it."""
    if not (is_number(frequency) and 0 < frequency <= limits.FREQUENCY):  # type: ignore[operator]
        raise ThieleError(
            f"{name} = {show(frequency)} should be a number above 0 and up to {limits.FREQUENCY}."
        )


def column_names(by: object) -> list[str]:
    """Read `by`, which is the name of a column or a list of them."""
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise ThieleError(f"{show(by)} names no column. Give a name, or a list of them.", key="by")
    return list(names)


def chosen_ids(ids: Any) -> frozenset[str] | None:
    """Read one id or a collection of them, as text. A whole number stands for its digits."""
    if ids is None:
        return None
    listed = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    if not listed or not all(isinstance(x, str | int | np.integer) and x is not True for x in listed):
        raise ThieleError(f"{show(ids)} names no policy. Give an id, or a list of them.", key="ids")
    return frozenset(str(x).strip() for x in listed)


class FlowTotals:
    """The cash flows added up so far, by group and then by payment. The payment None is the reserve.

    If they are not grouped, `by_scenario` has each payment and the net cash flow by (scenario, period). One
    row stands for every scenario.
    """

    def __init__(self, request: FlowRequest) -> None:
        self.request = request
        self.groups: dict[Labels, dict[str | None, Floats]] = {}
        self.payments: dict[str, None] = {}  # in the order of the columns
        self.ids: set[str] = set()  # those of the chosen policies that have been projected
        self.by_scenario: dict[str, Floats] = {}

    def add_by_scenario(self, flows: Mapping[str, Floats]) -> None:
        """Add amounts by (scenario, period), for each name."""
        for name, amounts in flows.items():
            known = self.by_scenario.get(name, amounts[:, :0])
            count = max(len(known), len(amounts))
            if min(len(known), len(amounts)) not in (1, count):
                raise ThieleError(
                    "the specs differ in this, but a book is totalled within each scenario. Give them the "
                    "same [scenarios], from a file that they all include.",
                    key="scenarios.count",
                )
            self.by_scenario[name] = added(
                *(np.broadcast_to(x, (count, x.shape[1])) for x in (known, amounts))
            )

    def add(self, labels: Labels, flows: Iterable[tuple[str | None, Floats]]) -> None:
        """Add amounts by period, for each payment, to the group with these labels."""
        group = self.groups.setdefault(labels, {})
        for payment, amounts in flows:
            group[payment] = added(group[payment], amounts) if payment in group else amounts

    def merge(self, other: "FlowTotals", places: Sequence[int] | None = None) -> None:
        """Take in other totals. `places` are those of the labels to keep, if the groups here are coarser."""
        self.payments |= other.payments
        self.ids |= other.ids
        self.add_by_scenario(other.by_scenario)
        for labels, flows in other.groups.items():
            self.add(labels if places is None else tuple(labels[n] for n in places), flows.items())
        self.check_size(len(self.groups))

    def check_size(self, groups: int) -> None:
        """Refuse more groups than memory would hold."""
        if groups > (most := int(_MOST_SERIES / max(self.request.frequency, 1))):
            raise ThieleError(
                f"cash flows at this frequency can be had for {most:,} groups at most. "
                "Choose fewer columns or policies, or a lower frequency.",
                key="by",
            )

    def matching(self, frequency: float, by: object, ids: frozenset[str] | None) -> "FlowTotals | None":
        """Give the totals for another request, or None if they cannot be had by adding up these groups."""
        own = self.request
        places = {plain(column or "id"): place for place, column in enumerate(own.by)}
        wanted = dict.fromkeys(map(plain, column_names(by)))
        if (
            (frequency, ids) != (own.frequency, own.ids)
            or wanted.keys() - places
            or len(places) < len(own.by)
        ):
            return None
        totals = FlowTotals(replace(own, by=tuple(own.by[places[name]] for name in wanted)))
        totals.merge(self, [places[name] for name in wanted])
        return totals

    def frame(self) -> "pl.DataFrame":
        """Give any columns of groups, `t` in years from the valuation date, each payment and the reserve."""
        import polars as pl

        names = [f"{name} (paid)" if name in ("t", "reserve") else name for name in self.payments]
        names += (ceded := self.request.ceded.names)
        rows = (*self.payments, *ceded, None)
        groups = self.groups if self.groups or self.request.by else {(): {}}
        tables = [_trimmed([flows.get(name) for name in rows]) for flows in groups.values()]
        labels = pl.DataFrame(
            [pl.Series(str(n), [each[n] for each in groups], pl.String) for n in range(len(self.request.by))]
        )
        order = in_label_order(labels.with_row_index(), labels.columns)["index"] if labels.width else [0]
        lengths = [tables[n].shape[1] for n in order]
        table = np.hstack([np.zeros((len(names) + 1, 0)), *(tables[n] for n in order)])
        t = np.concatenate([np.zeros(0), *map(np.arange, lengths)]) / self.request.frequency
        figures = dict(zip(("t", *names, "reserve"), (t, *table), strict=True))
        columns = [pl.Series(name, values, nan_to_null=True) for name, values in figures.items()]
        group_of = np.repeat(np.asarray(order, dtype=np.intp), lengths)
        for place, (column, cells) in enumerate(zip(self.request.by, labels, strict=True)):
            name = "id" if column is None else column
            columns.insert(
                place, cells.gather(group_of).alias(f"{name} (in the file)" if name in figures else name)
            )
        return pl.DataFrame(columns)


def in_label_order(rows: "pl.DataFrame", columns: Sequence[str]) -> "pl.DataFrame":
    """Sort rows by columns of labels, which are text, but so that 5 comes before 10."""
    import polars as pl

    keys = (key for name in columns for key in (pl.col(name).cast(pl.Float64, strict=False), pl.col(name)))
    return rows.sort(keys, nulls_last=True)


def _trimmed(rows: Sequence[Floats | None]) -> Floats:
    """Lay out the payments and then the reserve by period, less last periods that hold next to nothing."""
    table = np.zeros((len(rows), max((len(row) for row in rows if row is not None), default=1)))
    for place, row in enumerate(rows):
        if row is not None:
            table[place, : len(row)] = row
    sizes = np.nan_to_num(np.abs(table))
    least = np.maximum(_OF_PAYMENT * sizes.max(axis=1), _OF_TABLE * sizes.max())
    least[-1] = _OF_RESERVE * sizes.max()
    return table[:, : 1 + np.flatnonzero((sizes > least[:, None]).any(axis=0)).max(initial=0)]


@dataclass(frozen=True)
class WeightedPolicies:
    """Policies of one model, each with its position in the chunk, its query for today and its weight."""

    places: Indices
    model: Model
    policies: Policies
    queries: Queries
    weights: Floats
    treaties: Mapping[str, Model] = field(default_factory=dict)

    def select(self, chosen: Flags) -> "WeightedPolicies":
        """Keep the policies that are flagged."""
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        queries = self.queries.select_renumbered(rows)
        return WeightedPolicies(
            self.places[rows],
            self.model,
            self.policies.select(rows),
            queries,
            self.weights[rows],
            self.treaties,
        )


class CohortFlows(NamedTuple):
    """A cohort's cash flows by the number of the group, with a row for each payment and one for the reserve.

    If the cohort has scenarios and the flows are not grouped, `by_scenario` has them by (payment, scenario,
    period), and `totals` has the present values by (payment, scenario). Otherwise both are None.
    """

    groups: dict[int, Floats]
    by_scenario: Floats | None = None
    totals: Floats | None = None


class ChunkProjector:
    """Projects the cohorts of one chunk of `rows`, whose ids are `ids`, and adds them up in `totals`."""

    def __init__(self, request: FlowRequest, rows: "PolicyRows", ids: "pl.Series") -> None:
        self.request, self.rows, self.ids, self.totals = request, rows, ids, FlowTotals(request)
        self.chosen: Flags = (
            np.ones(rows.size, dtype=bool) if request.ids is None else ids.is_in(list(request.ids)).to_numpy()
        )

    @cached_property
    def groups(self) -> tuple[Indices, list[Labels]]:
        """The number of each chosen row's group, and the labels of each group."""
        import polars as pl

        numbers = np.zeros(self.rows.size, dtype=np.intp)
        if not self.request.by:
            return numbers, [()]
        by = [self.ids if column is None else self.rows.text(column) for column in self.request.by]
        cells = pl.DataFrame({str(n): column for n, column in enumerate(by)}).filter(self.chosen)
        distinct = cells.unique(maintain_order=True)
        self.totals.check_size(len(distinct))
        numbered = cells.join(distinct.with_row_index(), on=cells.columns, maintain_order="left")
        numbers[self.chosen] = numbered["index"].to_numpy()
        return numbers, distinct.rows()

    def project(self, cohort: WeightedPolicies) -> tuple[PresentValues, CohortFlows]:
        """Give the present values of chosen policies, and their cash flows."""
        model = cohort.model
        if model.scenarios is None or self.request.by or not reads_paths(model):
            values, groups = self._by_group(cohort)
            return values, CohortFlows(groups)
        values, totals, flows = project_by_scenario(
            model, cohort.policies, cohort.queries, cohort.weights, self.request.frequency
        )
        flows = flows if flows.shape[2] else np.zeros((*flows.shape[:2], 1))
        reserve = np.full(flows.shape[2], np.nan)  # a later one would need scenarios within each scenario
        reserve[0] = np.array(model.signs) @ totals.values @ model.scenarios.weights
        means = np.vstack([np.tensordot(flows, model.scenarios.weights, (1, 0)), reserve])
        return values, CohortFlows({0: means}, flows, totals.values)

    def _by_group(self, cohort: WeightedPolicies) -> tuple[PresentValues, dict[int, Floats]]:
        groups, frequency = self.groups[0][cohort.places], self.request.frequency
        return project_book(cohort.model, cohort.policies, cohort.queries, cohort.weights, groups, frequency)

    def keep(self, cohort: WeightedPolicies, projected: CohortFlows, failed: Collection[int] = ()) -> None:
        """Add a cohort's flows to the totals. They leave out the policies at the positions `failed`."""
        places, (numbers, labels) = np.delete(cohort.places, list(failed)), self.groups
        flows, by_scenario = projected.groups, projected.by_scenario
        if len(places):
            self.totals.payments |= dict.fromkeys(cohort.model.payments)
        if len(places) and flows and not self.request.by:
            table = flows[0][:-1, None] if by_scenario is None else by_scenario
            self.totals.add_by_scenario(named_flows(cohort.model, table))
        if self.request.ids is not None:
            self.totals.ids.update(self.ids.gather(places))
        for group in np.flatnonzero(np.bincount(numbers[places])).tolist():
            rows = zip((*cohort.model.payments, None), flows[group], strict=True) if group in flows else ()
            self.totals.add(labels[group], rows)
        if self.request.ceded and len(places):
            self._keep_ceded(cohort.select(np.isin(cohort.places, places)), flows)

    def _keep_ceded(self, cohort: WeightedPolicies, gross: dict[int, Floats]) -> None:
        """Project the treaties of policies whose `gross` cash flows are known, and add them to the totals."""
        by_treaty = {}
        for name, model in cohort.treaties.items():
            with values_known():
                values, by_treaty[name] = self._by_group(replace(cohort, model=model))
            for error in values.errors.values():
                raise error
        for group in sorted(set(gross).union(*by_treaty.values())):
            own = gross.get(group, np.zeros((len(cohort.model.payments) + 1, 1)))
            treaties = {name: flows[group] for name, flows in by_treaty.items() if group in flows}
            columns = ceded_flows(self.request.ceded, cohort.model, own, treaties)
            self.totals.add(self.groups[1][group], columns.items())
