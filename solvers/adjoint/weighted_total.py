"""The total of present values that a route is asked to differentiate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model
from ..common.problem import Queries
from .formulas import Differentiation
from .results import Gradient

_PIECE = 65_536  # queries


@dataclass(frozen=True)
class WeightedTotal:
    """A sum of a model's present values, and the `task` that says by what it is differentiated.

    The sum has each payment's value at each query, times that payment's entry in `payments` and that query's
    in `weights`.
    """

    task: Differentiation
    model: Model
    policies: Policies
    queries: Queries
    payments: Floats
    weights: Floats

    def select(self, places: Indices) -> "WeightedTotal":
        """Return the total of the queries at `places`, in which each of them has a policy of its own."""
        policies = self.policies.select(self.queries.rows[places])
        queries = self.queries.select_renumbered(places)
        return replace(self, policies=policies, queries=queries, weights=self.weights[places])

    def gradient_of_part(self, places: Indices, route: "Route") -> Gradient:
        """Differentiate the queries at `places` by `route`, and give the gradient among all the policies."""
        return route(self.select(places)).for_owners(self.queries.rows[places], self.policies.size)

    def gradient_in_pieces(self, route: "Route") -> Gradient:
        """Differentiate by `route` so few queries at a time that its working arrays stay small."""
        if len(self.queries) <= _PIECE:
            return route(self)
        pieces = np.array_split(np.arange(len(self.queries)), -(-len(self.queries) // _PIECE))
        return sum((self.gradient_of_part(places, route) for places in pieces), Gradient())


Route = Callable[[WeightedTotal], Gradient]
"""A way to differentiate a total that has one query for each policy, in the order of the policies."""
