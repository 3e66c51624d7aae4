"""Where a policy can get to, and which payments lie past a factor."""

from collections.abc import Iterator, Sequence

from ..specs.errors import ThieleError, show
from ..specs.expression import ONE
from ..specs.model import Model, Move, claim_states


def reached(moves: Sequence[Move], first: int = 0) -> set[int]:
    """The states that the moves lead to from the first."""
    following: dict[int, list[int]] = {}
    for move in moves:
        for source, target in zip(move.sources.tolist(), move.targets.tolist(), strict=True):
            following.setdefault(source, []).append(target)
    found, waiting = {first}, [first]
    while waiting:
        new = set(following.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def scaled_riders(model: Model, first: int, own: int) -> Iterator[ThieleError]:
    """Riders past a factor that is no share but the size of a payment, as of a pension fixed on leaving.

    The first `own` payments are the product's.
    """
    if not 0 < own < len(model.payments):
        return
    places = [(due.payment, due.state) for due in model.dues]
    places += [(claim.payment, state) for claim in model.claims for state in claim_states(claim)]
    plain = reached([move for move in model.moves if move.factor is ONE], first)
    scaled = reached(model.moves, first) - plain
    past = {payment: state for payment, state in reversed(places) if state in scaled}
    sized = min(past.keys() - {payment for payment, state in places if state in plain}, default=own)
    for rider in sorted(past) if sized < own else ():
        if rider >= own:
            yield ThieleError(
                f"in {show(model.states[past[rider]])}, {show(model.payments[rider])} is multiplied by the "
                f"{model.payments[sized]} that is fixed on the way there, but not for a policy that is there "
                "already. Value a fixed amount in a spec of its own.",
                key=f"payment[{rider - own + 1}]",
            )
