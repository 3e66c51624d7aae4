"""The members in service at each age, and those who leave it, for a service table."""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.model.evaluation import Policies
from ...specs.model.expression import NEVER, ONE, SAME_DATE
from ...specs.model.resolved import Claim, Model, Stage
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..engine.projection import project


def exit_counter(model: Model) -> tuple[Model, list[int]]:
    """A model that counts the exits from the first state, and the states that they lead to.

    It has a payment for the exits to each of those states within periods, then one each for those at exact
    ages.
    """
    moves = tuple(replace(move, factor=ONE) for move in model.moves if 0 in move.sources)
    returns = any(((move.targets == 0) & (move.sources != 0)).any() for move in model.moves)
    if returns or not moves or any(len(move.sources) > 1 for move in moves):
        message = f"a service table needs transitions by which {show(model.states[0])} is left for good."
        raise ThieleError(f"{message} Use moves().", key="product")
    targets = sorted({int(move.targets[0]) for move in moves} - {0})
    claims = tuple(
        Claim(
            move.key, place + len(targets) * (move.stage == Stage.SINGLE_MOVES), ONE, move, np.ones(1, bool)
        )
        for move in moves
        for place, target in enumerate(targets)
        if move.targets[0] == target
    )
    names = tuple(map(str, range(2 * len(targets))))
    return Model(
        model.states,
        names,
        (1.0,) * len(names),
        moves,
        (),
        claims,
        model.term,
        last_due=NEVER,
        scenarios=model.scenarios,
    ), targets


def service_counts(
    model: Model, policies: Policies, today: Queries, age: float, last: float, radix: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Follow `radix` members, who entered at `age`, through a model from `exit_counter` to the time `last`.

    Give the marks, which are the birthdays and the dates of single moves; the number in service at each;
    and by (target, mark) the exits within the following period, and those at its very end.
    """
    now, fixed = float(today.t[0]), MeshEvaluator(policies)
    dates = [fixed.full(m.until)[0] for m in model.moves if m.stage == Stage.SINGLE_MOVES]
    times = np.sort([now, last, *dates, *(np.arange(np.ceil(age + now), age + last) - age)])
    times = times[(times >= now) & (times <= last)]
    marks = times[np.diff(times, prepend=-np.inf) > SAME_DATE]
    counts = project(model, policies, today, np.ones(1), marks[None], marks[-1:], True)
    during, at_end = radix * np.maximum(counts.payments, 0).reshape(2, len(model.payments) // 2, -1)
    present = radix * np.maximum(counts.states[0], 0)
    return marks, present, during, at_end
