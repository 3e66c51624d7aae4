"""What is asked of the solver: values from given times and states, up to a horizon."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model, Stage
from .state_graph import Block, StateGraph
from .tolerances import TOLERANCE


@dataclass(frozen=True)
class Queries:
    """Lives whose future is asked about: policy `rows` in `state` at `t`, there since `entered`.

    Each array has one entry for each query, and times are in years from entry. `stage` is the first `Stage`
    of the date `t` that is still to come.
    """

    rows: Indices
    t: Floats
    state: Indices
    entered: Floats
    stage: Indices

    @classmethod
    def of(
        cls,
        rows: Indices,
        t: Floats,
        state: Indices | int,
        entered: Floats | float = 0.0,
        stage: int = Stage.ADVANCE,
    ) -> Self:
        """Return a query for each of `rows`, repeating any argument that is a single number."""
        return cls(*(np.broadcast_to(values, len(rows)) for values in (rows, t, state, entered, int(stage))))

    @classmethod
    def join(cls, batches: "list[Queries]") -> Self:
        """Concatenate batches of queries."""
        return cls(*(np.concatenate([getattr(batch, f.name) for batch in batches]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, which: Indices | Flags) -> Self:
        """Return the queries that these indices or flags pick. Their `rows` are not renumbered."""
        return type(self)(*(getattr(self, f.name)[which] for f in fields(self)))

    def select_renumbered(self, places: Indices) -> Self:
        """Return the queries at these places, with `rows` counted from 0 so that each has its own policy."""
        return replace(self.select(places), rows=np.arange(len(places)))


@dataclass(frozen=True)
class Problem:
    """The settings of a solve: a model, its policies, and the `horizon` to which each is followed.

    It also lays out the columns of the solver's values: the payments, then `fault_column`, then
    `tail_column` and `alive_column` if there is a `window`, then the central moments from the second up.
    """

    model: Model
    graph: StateGraph
    policies: Policies
    horizon: Floats
    window: Floats | None = None  # by policy, the last years from which the tail is estimated; 0 for no tail
    order: int = 1  # of the highest moment
    marks: Floats | None = None  # by policy, further times at which to cut
    tolerance: float = TOLERANCE
    pooled: bool = False  # whether all the payments of one sign share a column
    payments_held: tuple[int, ...] | None = None  # the payments that have a column, if not all
    for_derivatives: bool = False  # whether the values between dates are needed too

    def within(self, block: Block) -> Self:
        """Return the problem without the columns of payments that cannot be made in the block or after it."""
        if self.pooled or not self.graph.reads_stay.any():
            return self
        return replace(self, payments_held=self.graph.payments_after(block.states))

    @property
    def columns(self) -> list[int]:
        """The place of each column among those of the whole problem, before `within` left any out."""
        if self.payments_held is None:
            return list(range(self.moment(self.order) + 1))
        return [*self.payments_held, *replace(self, payments_held=None).columns[len(self.model.signs) :]]

    def column(self, payment: int) -> int:
        """Return the column that holds this payment of the model."""
        return self.signs.index(self.model.signs[payment]) if self.pooled else self.columns.index(payment)

    @property
    def signs(self) -> tuple[float, ...]:
        """The sign of each column of payments: -1 for premiums, and 1 for benefits and expenses."""
        if self.payments_held is not None:
            return tuple(self.model.signs[payment] for payment in self.payments_held)
        return tuple(dict.fromkeys(self.model.signs)) if self.pooled else self.model.signs

    @property
    def payments(self) -> int:
        """The number of columns that hold payments."""
        return len(self.signs)

    @property
    def fault_column(self) -> int:
        """The column for the probability of meeting a missing value."""
        return self.payments

    @property
    def tail_column(self) -> int:
        """The column for a cautious estimate of the payments beyond the horizon."""
        return self.payments + 1

    @property
    def alive_column(self) -> int:
        """The column for the discounted probability that something may still be paid at the horizon."""
        return self.payments + 2

    @property
    def width(self) -> int:
        """The number of columns before the central moments."""
        return self.payments + (1 if self.window is None else 3)

    def moment(self, order: int) -> int:
        """Return the column of the central moment of this order, from 2 up."""
        return self.width + order - 2

    def of_order(self, order: int) -> slice:
        """Return the columns of the payments for order 1, or the column of a higher central moment."""
        return slice(0, self.payments) if order == 1 else slice(self.moment(order), self.moment(order) + 1)

    @property
    def powers(self) -> list[int]:
        """For each column, the power of money that it is in."""
        return [int(column != self.fault_column) for column in range(self.width)] + list(
            range(2, self.order + 1)
        )

    def net(self, values: Floats, axis: int = 0) -> Floats:
        """Return benefits and expenses less premiums, from values that have their columns on `axis`."""
        payments = np.moveaxis(values, axis, -1)[..., : self.payments]
        total: Floats = payments @ np.array(self.signs)
        return total
