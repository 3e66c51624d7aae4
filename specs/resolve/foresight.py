"""The rules by which nothing that is paid or decided may see the future of its scenario's path."""

from collections.abc import Iterator, Mapping

from ..errors import ThieleError, show
from ..model import operations as ops
from ..model.expression import NEVER, RESERVE, SAME_DATE, ZERO, Expr, T, reads, slope, substitute, walk
from ..model.paths import PathTable, path_tables, with_inner
from ..model.reach import reached
from ..model.resolved import Model, claim_states
from .basis_paths import entries_with_paths, has_paths
from .scope import Context, Scope


def follows_path(scope: Scope, value: Expr) -> bool:
    """Whether a value that this scope has resolved depends on the scenario."""
    return scope.basis_paths is not None and any(path_tables([value]))


def only_if_past(scope: Scope, value: Expr, time: Expr, what: str, key: str, context: Context) -> Expr:
    """Make a value that reads a path up to `time` missing, with a reason, wherever that time is yet to come.

    `what` names the value for the error, and `key` is the formula that reads it.
    """
    known = context.known_until or context.time
    if known is NEVER or time is known or not follows_path(scope, value):
        return value
    lead = time - known
    years = substitute(lead, {T: ZERO}).constant if slope(lead, T) is ZERO else None
    if years is not None and years <= SAME_DATE:
        return value
    reason = (f"this reads {what} at t = ", time, " when t is only ", known)
    way_out = ", and so sees the future of its scenario. Read it no later than t."
    # What went before the valuation date is known, whenever it is read.
    is_past = ops.at_most(time, ops.greatest(known, scope.valuation_time()))
    return ops.require(value, is_past, key, *reason, way_out)


def step_rates(value: Expr) -> Iterator[PathTable]:
    """Yield the tables of the steps' rates that a value reads, other than to accumulate them."""
    parts = walk([value], lambda part: part.operands if part.op == "integral" else with_inner(part))
    return (part.data for part in parts if isinstance(part.data, PathTable) and part.data.ahead)


def refuse_foresight(scope: Scope, model: Model, by_basis: Mapping[str, Model]) -> None:
    """Refuse a model that reads a step's rate, or a reserve along its path. `by_basis` has those it reads."""
    if entries_with_paths(scope.meanings):
        _refuse_step_rates(scope, model)
    if model.reads_reserve and has_paths(scope.resources.spec, scope.contract):
        _refuse_future_reserves(model, by_basis, scope.basis)


def _refuse_step_rates(scope: Scope, model: Model) -> None:
    """Refuse an amount, a rate or a factor that reads the rate of a step, which is known only at its end."""
    for key, value in _keyed(model):
        for table in step_rates(value):
            # The innermost formula to blame was the first to be resolved.
            parts = set(walk([value], with_inner))
            readers = (
                place for place, read in scope.quantities_read if read in parts and table in step_rates(read)
            )
            raise ThieleError(
                f"this reads {table.name}, whose rate for a step is not known until the step has ended. Only "
                f"interest and an account's growth may read it. Give an account growth = {show(table.name)} "
                f"and read its balance, or read index({table.name}), which is what 1 has grown to so far.",
                key=next((place for place in readers if not place.endswith(".growth")), key),
            )


def _refuse_future_reserves(model: Model, by_basis: Mapping[str, Model], valued: str) -> None:
    """Refuse a `reserve` whose basis has paths, since it would be worked out along the path's own future."""
    for member in dict.fromkeys([model, *by_basis.values()]):
        for key, value in _keyed(member):
            for basis, state in (part.data for part in walk([value], with_inner) if part.op == "reserve"):
                read = by_basis[basis]
                states = reached([move for move in read.moves if move.rate is not ZERO], state)
                for table in path_tables([read.discount, *(x for _, x in _keyed(read, states))]):
                    written = "reserve" if basis == valued else f"reserve('{basis or 'basis'}')"
                    raise ThieleError(f"{written} {_looks_ahead(table)}", key=key)


def refuse_future_value(model: Model, is_current: bool) -> None:
    """Refuse the model of a `pv` if it reads paths, other than through the bond prices of "current"."""
    amounts = [value for _, value in _keyed(model)]
    if is_current and RESERVE in reads(amounts):
        raise ThieleError('a value on a "current" basis cannot read a reserve. Name other payments with pv.')
    for table in path_tables(amounts if is_current else [*amounts, model.discount]):
        raise ThieleError(f"this value, on the basis {show(model.basis or 'basis')}, {_looks_ahead(table)}")


def _looks_ahead(table: PathTable) -> str:
    return (
        f"would follow the future path of {table.name}, which nobody knows on the day. Read a basis on which "
        f"{table.name} has no paths, as in reserve('pricing') or pv('pricing', 'maturity'). For the day's "
        'own curve, give that basis interest = "current".'
    )


def _keyed(model: Model, states: set[int] | None = None) -> Iterator[tuple[str, Expr]]:
    """Yield each amount, rate and factor of a model with its key, or those that are read in some `states`.

    The claims on a move that nobody makes are left out.
    """
    states = set(range(len(model.states))) if states is None else states
    yield from ((due.key, due.amount) for due in model.state_payments if due.state in states)
    for claim in model.claims:
        if states.intersection(claim_states(claim)) and (claim.move is None or claim.move.rate is not ZERO):
            yield claim.key, claim.amount
    for move in model.moves:
        if states.intersection(move.sources.tolist()):
            yield from ((move.key, move.rate), (move.factor_key, move.factor))
