"""The weights that the shares of dated moves out of a spell have through the chance of staying in it.

That chance is a product, so each share's weight comes from that of its logarithm. What is paid on a move, and
what follows it, are terms of the spell's outgo, and are taken back with the others.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import ENTERED, SAME_DATE, Expr
from ..common.tolerances import NOBODY_LEFT
from ..renewal.cell_equations import begins_cell
from ..renewal.formulas import Unsupported
from ..renewal.policy_years import SpellEvaluator
from ..renewal.spell_plan import DatedShare, Spell
from ..renewal.states import FineSteps
from ..renewal.survival import ExitWeights
from .formulas import Reversal

_EMPTIED = "moves that depend on the inputs empty a state that reads the stay on one date"
_MOST_MAGNIFIED = 1e7  # the factor by which dividing by a small share may magnify the rounding of the total


def reverse_periodic_moves(
    reversal: Reversal,
    moves: Sequence[DatedShare],
    steps: FineSteps,
    staying: Floats,
    of_staying: Floats,
    terms: Floats,
) -> None:
    """Take back the weights of periodic moves, which leave the share `staying`, by (year, step, span).

    `of_staying` has the weights of that share's logarithm. Each is a sum of the `terms` from its step on,
    which have a further first axis. Raises `Unsupported` if rounding would swamp a weight.
    """
    timeline, sizes = steps.timeline, np.abs(terms).sum(axis=0).reshape(-1, staying.shape[2])
    from_here = np.cumsum(sizes[::-1], axis=0)[::-1]
    # Until the first lives have entered, the terms cancel but for their rounding.
    entered = (np.cumsum(sizes, axis=0) > sizes).reshape(staying.shape)
    swamped = entered & (from_here.reshape(staying.shape) > _MOST_MAGNIFIED * from_here[0] * staying)
    of_shares = np.where(entered, np.nan_to_num(-of_staying / staying), 0)
    for dated, taken, _ in moves:
        if reversal.task.varies(taken):
            place = timeline.place(steps.grid, cuts := timeline.dates(dated.dates))
            if swamped[place].any():
                raise Unsupported(_EMPTIED)
            reversal.back(timeline.on(cuts), [(taken, of_shares[place])])


def single_move_weights(
    reversal: Reversal, spell: Spell, exits: ExitWeights
) -> Iterator[tuple[Expr, Floats]]:
    """Yield the share of each single move and ending that varies, with its weights at the cells' starts.

    Raises `Unsupported` if such a move leaves nobody, since the worth of staying is then unknown.
    """
    points = SpellEvaluator(reversal.policies, exits.rows, exits.entered, exits.starts)
    singles = [(share.dated, share.taken) for share in spell.single_moves]
    endings = [(dated, dated.move.rate) for dated in spell.endings]
    for moves, shortest in ((singles, -np.inf), (endings, SAME_DATE)):
        if not any(reversal.task.varies(share) for _, share in moves):
            continue
        stays = [points(dated.dates.start - ENTERED) for dated, _ in moves]
        falls = [begins_cell(stay, exits.starts, exits.lengths) & (stay > shortest) for stay in stays]
        left = 1 - sum(
            np.where(here, points(share), 0) for here, (_, share) in zip(falls, moves, strict=True)
        )
        for here, (_, share) in zip(falls, moves, strict=True):
            if reversal.task.varies(share):
                if np.any(here & (left < NOBODY_LEFT)):
                    raise Unsupported(_EMPTIED)
                yield share, np.where(here, np.nan_to_num(-exits.of_staying / left), 0)
