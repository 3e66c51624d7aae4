"""A model's forces, shares and amounts on every step of a mesh."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..specs.errors import ThieleError, show
from ..specs.evaluation import Policies
from ..specs.expression import ONE, RESERVE, Expr, T, substitute
from ..specs.model import Claim, Model, Move, Stage
from ..specs.tables import Flags, Floats, Indices
from .blocks import INERT, WITHIN, Block, Graph
from .collocation import INSTANT, Edge, Flow
from .cuts import Reserves
from .mesh import Mesh
from .points import Points
from .recursion import FEW_STATES, Chain, Map, Shared
from .rules import MIDPOINT, Rule

BETWEEN = Stage.BETWEEN_DATES
ROUNDS = (Stage.PERIODIC_MOVES, Stage.SINGLE_MOVES)
_SUDDEN = 1e30  # stands for an infinite force
_SHARE_SLACK = 1e-12
_TURNS = ("dependent", "rate", "probability")

Where = Indices | slice


class Site(NamedTuple):
    """Some points of the mesh, and an evaluator there: on their dates, or at the nodes of their steps."""

    at: Where
    points: Points


@dataclass
class Link:
    """Edges of a move, between states numbered within the block. A target of -1 is outside it."""

    move: Move | None  # None for those who stay put
    stage: Stage
    site: Site
    edges: Flags | None
    sources: Indices
    targets: Indices
    weights: Floats
    entering: int  # the state entered in another block, if above -1
    rate: Floats
    factor: Floats | float = 1.0
    reader: Any = None  # from the entered state's values to those at this link's points
    claims: list[tuple[Claim, Floats, Floats]] = field(default_factory=list)  # edges paid, discounted amount

    def by_source(self, edges: Floats | float = 1.0) -> Iterator[tuple[int, float]]:
        totals = np.bincount(self.sources, self.weights * edges)
        return ((int(state), float(totals[state])) for state in np.flatnonzero(totals))


class Term(NamedTuple):
    """Something that accrues to those in a state at a stage: on dates, or a year at the nodes of steps."""

    stage: Stage
    state: int
    column: int
    at: Where
    values: Floats
    points: Points | None = None  # where a payment is read
    paid: Expr = T


class Fault(NamedTuple):
    """Where a value is missing. That is an error only if a life can be there."""

    stage: Stage
    state: int
    at: Where
    mask: Flags
    cause: Callable[[tuple[int, ...]], ThieleError]


class Steps:
    def __init__(
        self,
        model: Model,
        graph: Graph,
        block: Block,
        policies: Policies,
        mesh: Mesh,
        rule: Rule | None,
        dated: "Steps | None" = None,
    ) -> None:
        """`rule` is None if nothing happens between dates. `dated` has the same dates, already worked out."""
        self.model, self.graph, self.block, self.policies, self.mesh, self.rule = (
            model,
            graph,
            block,
            policies,
            mesh,
            rule,
        )
        self.size = len(block.states)
        self.numbers = np.full(len(model.states), -1)
        self.numbers[list(block.states)] = range(self.size)
        self.sites: dict[object, Site] = dict(dated.sites) if dated else {}
        self.links: list[Link] = []
        self.terms: list[Term] = []
        self.abrupt = np.zeros(0, dtype=np.intp)
        self._rate_faults: list[Fault] = []
        self._amount_faults: list[Fault] = []
        self._chains: dict[int, Chain] = {}
        self._flows: dict[int, Flow] = {}
        moves = [move for move in model.moves if (self.numbers[move.sources] >= 0).any()]
        if rule is not None:
            self._link_forces([move for move in moves if move.dates is None], rule, dated)
        for stage in ROUNDS:
            self._link_round([move for move in moves if move.stage == stage], stage)
        self.price(None)

    @property
    def faults(self) -> list[Fault]:
        return self._rate_faults + self._amount_faults

    def _site(self, dates: object) -> Site:
        if dates not in self.sites:
            mesh, at = self.mesh, self.mesh.marks[dates]
            self.sites[dates] = Site(at, Points.along(self.policies, mesh.lanes, mesh.lane[at], mesh.t[at]))
        return self.sites[dates]

    def _nodes(self, nodes: Floats, step: Points | None) -> Points:
        mesh = self.mesh
        points = Points.along(
            self.policies, mesh.lanes, mesh.lane, mesh.t + nodes[:, None] * mesh.length, mesh.inside
        )
        points.step = step or points.step
        return points

    def _link_forces(self, moves: list[Move], rule: Rule, dated: "Steps | None") -> None:
        ends = rule is not MIDPOINT and bool(moves)
        step = dated.sites[None].points.step if dated else None
        points = self._nodes(np.append(rule.nodes, 1.0) if ends else rule.nodes, step)
        forces = {expr: self._force(expr, points, ends) for expr in dict.fromkeys(m.rate for m in moves)}
        if ends:
            self.abrupt = np.flatnonzero(sum(force[-1] for force in forces.values()) > 0)
        if ends and not len(self.abrupt):
            forces = {expr: force[:-1] for expr, force in forces.items()}
            points = self._nodes(rule.nodes, points.step)
        site = self.sites[None] = Site(slice(None), points)
        for move in moves:
            force = forces[move.rate]
            if not force.min() >= 0:
                wrong = ~(force >= -1e-13)  # rounding may leave a force that starts at 0 just below
                cause = _cause(points, move.rate, move.key, "the force", "It cannot be negative.")
                self._rate_faults.append(
                    Fault(BETWEEN, int(self.numbers[move.sources[0]]), site.at, wrong, cause)
                )
                force = np.where(force > 0, force, 0)
            self._link(move, site, force)

    def _force(self, expr: Expr, points: Points, ends: bool) -> Floats:
        """At the nodes. With `ends`, the last is 0 unless the force grows without bound towards it."""
        mesh = self.mesh
        force = np.minimum(points.full(expr), _SUDDEN)
        force[:, mesh.last] = 0
        if not ends:
            return force
        # A force may be infinite at the very start of a step and yet leave survivors, as Weibull's at birth.
        spike = np.flatnonzero(~(np.abs(force[0]) < 1e6 * (1 + np.abs(force[1]))))
        force[0, spike] = force[1, spike]
        # Rounding can put the end of the step a hair beyond a pole, where the force is hugely negative.
        final = force[-1]
        steps = np.flatnonzero(~((final > -1e6) & (final < 1e9)) & (force[-2] < _SUDDEN))
        force[-1] = 0
        if len(steps):
            gaps = np.array([[1.0], [100.0]]) * np.minimum(1e-7, mesh.length[steps] * 1e-3)
            times = mesh.t[steps] + mesh.length[steps] - gaps
            near, far = Points.along(
                self.policies, mesh.lanes, mesh.lane[steps], times, mesh.inside[steps]
            ).full(expr)
            force[-1, steps] = np.where(
                (near > 50 * far) & (far > 0), np.minimum(near, _SUDDEN) / INSTANT**2, 0
            )
        return force

    def _link(self, move: Move, site: Site, rate: Floats) -> None:
        routes = self.graph.routes(self.block, move)
        real = (self.numbers[move.sources] >= 0) & (move.sources != move.targets)
        for route in np.unique(routes[real]).tolist():
            edges = real & (routes == route)
            targets = self.numbers[move.targets[edges]] if route == WITHIN else np.full(edges.sum(), -1)
            entering = -1 if route in (WITHIN, INERT) else route
            sources = self.numbers[move.sources[edges]]
            self.links.append(
                Link(move, move.stage, site, edges, sources, targets, move.weights[edges], entering, rate)
            )

    def _link_round(self, moves: list[Move], stage: Stage) -> None:
        """Dependent rates take their shares; other rates take turns on those left; then probabilities."""
        if not moves:
            return
        left = np.ones((self.size, len(self.mesh)))
        taken = np.zeros_like(left)
        for turn in _TURNS:
            group = [move for move in moves if move.turn == turn and len(self.mesh.marks[move.dates])]
            pool, claimed = left.copy(), np.zeros_like(left)
            for move in group:
                site = self._site(move.dates)
                share = site.points.full(move.rate)
                sources = self.numbers[move.sources]
                state = int(sources.max())  # only a matrix has several, and its shares are sound
                if (wrong := ~((share >= 0) & (share <= 1 + _SHARE_SLACK))).any():
                    cause = _cause(
                        site.points, move.rate, move.key, "the probability", "It must lie between 0 and 1."
                    )
                    self._rate_faults.append(Fault(stage, state, site.at, wrong, cause))
                    share = np.where(wrong, 0, share)
                available = (left if turn == "rate" else pool)[np.unique(sources[sources >= 0])][:, site.at]
                if np.ptp(available, axis=0).any():
                    raise ThieleError(
                        "a matrix cannot share its dates with rates. Use probabilities.", key=move.key
                    )
                rate = share * available[0]
                self._link(move, site, rate)
                inside = sources >= 0
                listed = np.bincount(sources[inside], move.weights[inside], self.size)
                moving = np.bincount(
                    sources[inside], (move.weights * (move.sources != move.targets))[inside], self.size
                )
                for source in np.flatnonzero(listed):
                    claimed[source, site.at] += listed[source] * share
                    left[source, site.at] -= moving[source] * rate
                    taken[source, site.at] = 1
            for source in np.flatnonzero((claimed > 1 + _SHARE_SLACK).any(axis=1)) if turn != "rate" else ():
                self._refuse_excess(stage, int(source), claimed[source], group)
        self._link_staying(stage, np.maximum(left, 0), taken > 0)

    def _refuse_excess(self, stage: Stage, state: int, total: Floats, group: list[Move]) -> None:
        name = self.model.states[self.block.states[state]]
        key = [move.key for move in group if self.block.states[state] in move.sources][-1]

        def cause(point: tuple[int, ...]) -> ThieleError:
            where = f"out of {show(name)} at t = {show(float(self.mesh.t[point]))}"
            return ThieleError(
                f"the probabilities {where} sum to {show(float(total[point]))}. They cannot exceed 1.",
                key=key,
            )

        self._rate_faults.append(Fault(stage, state, slice(None), total > 1 + _SHARE_SLACK, cause))

    def _link_staying(self, stage: Stage, left: Floats, falls: Flags) -> None:
        """Those who stay put are paid in the date's last round of moves out of their state."""
        for state in {claim.state for claim in self.model.claims if claim.move is None} & set(
            self.block.states
        ):
            source = self.numbers[[state]]
            paid = falls[source[0]].copy()
            for move in self.model.moves:
                if move.stage in ROUNDS and move.stage > stage and state in move.sources:
                    paid[self.mesh.marks[move.dates]] = False
            if len(at := np.flatnonzero(paid)):
                site = Site(
                    at, Points.along(self.policies, self.mesh.lanes, self.mesh.lane[at], self.mesh.t[at])
                )
                self.sites[stage, state] = site
                self.links.append(
                    Link(None, stage, site, None, source, source, np.ones(1), -1, left[source[0], at])
                )

    def price(self, reserves: Reserves | None) -> None:
        """Works out the amounts and factors, with these reserves for those that read one."""
        for site in self.sites.values():
            site.points.reading(reserves)
        self.terms, self._amount_faults = [], []
        for due in self.model.dues:
            if (state := int(self.numbers[due.state])) >= 0:
                site = self._site(due.dates) if due.dates else self.sites[None]
                site.points.reserves = reserves
                amount = self._amount(
                    due.stage, [state], site, due.amount * self.model.discount, due.key, None
                )
                self.terms.append(Term(due.stage, state, due.payment, site.at, amount, site.points))
        claims: dict[Move | int, list[Claim]] = defaultdict(list)
        for claim in self.model.claims:
            claims[claim.move or claim.state].append(claim)
        for link in self.links:
            self._price_link(link, claims[link.move or self.block.states[link.sources[0]]])

    def _price_link(self, link: Link, claims: list[Claim]) -> None:
        site, link.claims = link.site, []
        if link.move is not None and link.move.factor is not ONE:
            key = link.move.key.removesuffix(".probability")
            link.factor = self._amount(
                link.stage, link.sources.tolist(), site, link.move.factor, key, link.rate
            )
            if RESERVE in link.move.factor.reads:
                self._chains, self._flows = {}, {}
        for claim in claims:
            edges = np.ones(1) if claim.edges is None else claim.edges[link.edges].astype(float)
            if not (sources := dict(link.by_source(edges))):
                continue
            discounted = claim.amount * substitute(self.model.discount, {T: claim.paid})
            amount = self._amount(link.stage, list(sources), site, discounted, claim.key, link.rate)
            link.claims.append((claim, edges, amount))
            for state, weight in sources.items():
                share = link.rate if weight == 1 else link.rate * weight
                self.terms.append(
                    Term(link.stage, state, claim.payment, site.at, share * amount, site.points, claim.paid)
                )

    def _amount(
        self, stage: Stage, states: list[int], site: Site, expr: Expr, key: str, rate: Floats | None
    ) -> Floats:
        values = site.points.full(expr)
        if np.abs(site.points(expr)).max(initial=0) < 1e150:
            return values
        wrong = ~(np.abs(values) < 1e150)
        if stage == BETWEEN and self.rule is not MIDPOINT:
            # The ends of a step may touch a pole or the edge of a table; the nodes beside them tell.
            values = values.copy()
            for end, beside in ((0, 1), (-1, -2))[: 1 + bool(len(self.abrupt))]:
                values[end] = np.where(wrong[end], values[beside], values[end])
            wrong = ~(np.abs(values) < 1e150)
        needed = wrong if rate is None else wrong & (rate > 0)
        cause = _cause(site.points, expr, key, "the amount", "It must be a finite number.")
        self._amount_faults += [Fault(stage, state, site.at, needed, cause) for state in states]
        return np.where(wrong, 0, values)

    def leaving(self) -> Floats:
        """The total force out of each state, by node and step."""
        total = np.zeros((self.size, *self.sites[None].points.full(T).shape))
        for link in self.links:
            if link.stage == BETWEEN:
                total[link.sources[0]] += link.rate
        return total

    def _power(self, power: int) -> int:
        return power if any(link.move and link.move.factor is not ONE for link in self.links) else 1

    def flow(self, power: int = 1) -> Flow:
        """Between dates, with factors raised to `power`: 0 for probabilities, 2 for second moments."""
        if (power := self._power(power)) not in self._flows:
            assert self.rule is not None
            links = [link for link in self.links if link.stage == BETWEEN and link.targets[0] >= 0]
            edges = [Edge(int(k.sources[0]), int(k.targets[0]), k.rate * k.factor**power) for k in links]
            self._flows[power] = Flow(self.rule, self.mesh.length, self.leaving(), edges, self.abrupt)
        return self._flows[power]

    def chain(self, power: int = 1) -> Chain:
        if (power := self._power(power)) not in self._chains:
            stages: list[Map] = [self._round(stage, power) if stage in ROUNDS else None for stage in Stage]
            stages[BETWEEN] = None if self.rule is None else self.flow(power).across
            self._chains[power] = Chain(stages, self.mesh.last, self.size)
        return self._chains[power]

    def _round(self, stage: Stage, power: int) -> Map:
        links = [link for link in self.links if link.stage == stage and link.move is not None]
        if not links:
            return None
        count, index = len(self.mesh), None
        shares = np.zeros((2, len(links), count))
        for place, link in enumerate(links):
            shares[0, place, link.site.at], shares[1, place, link.site.at] = (
                link.rate,
                link.rate * link.factor**power,
            )
        if self.size > FEW_STATES:
            distinct, index = np.unique(shares.reshape(-1, count), axis=1, return_inverse=True)
            shares = distinct.reshape(2, len(links), -1)
            matrices = np.zeros((shares.shape[2], self.size, self.size)).transpose(1, 2, 0)
        else:
            matrices = np.zeros((self.size, self.size, count))
        staying = np.ones((self.size, shares.shape[2]))
        for link, leaving, arriving in zip(links, *shares, strict=True):
            at = slice(None) if index is None else np.flatnonzero(leaving)
            for state, weight in link.by_source():
                staying[state, at] -= weight * leaving[at]
            for which in [at] if isinstance(at, slice) else at[:, None]:
                if link.targets[0] >= 0:
                    places = (
                        link.sources,
                        link.targets,
                        which if isinstance(which, slice) else slice(which[0], which[0] + 1),
                    )
                    matrices[places] += link.weights[:, None] * arriving[which]
        matrices[range(self.size), range(self.size)] += np.where(staying < _SHARE_SLACK / 100, 0, staying)
        return matrices if index is None else Shared(matrices.transpose(2, 0, 1), index.ravel())


def _cause(
    points: Points, expr: Expr, key: str, what: str, rule: str
) -> Callable[[tuple[int, ...]], ThieleError]:
    def cause(point: tuple[int, ...]) -> ThieleError:
        value = points.at(expr, point)
        if np.isnan(value) and (found := points.why_missing(expr, point)):
            found.key = found.key or key
            return found
        time = f"at t = {points.at(T, point):.6g}"
        if np.isnan(value):
            return ThieleError(
                f"{what} is not a number {time}. Look for 0 / 0, or the log or root of a negative.", key=key
            )
        return ThieleError(f"{what} is {show(value)} {time}. {rule}", key=key)

    return cause
