"""The warning for a guarantee that is paid between scenario dates.

Between two dates the logarithm of an index is a straight line, which varies less than the index itself would.
So an option on it is worth too little there.
"""

from collections.abc import Iterator

import numpy as np

from ..errors import ThieleError, show
from ..model.evaluation import Evaluator, Policies
from ..model.expression import SCENARIO, Expr, TimeDependence, walk
from ..model.paths import ScenarioSet
from ..model.resolved import Dates, Model
from .fields import Fields

_ON_A_DATE = 0.02  # of a step: real dates fall a day or so from twelfths of a year
_SLIGHT = 0.01  # the share of its variance that an index may lose on a single date without a warning


def guarantees_between_dates(model: Model, fields: Fields) -> Iterator[ThieleError]:
    """Yield one warning if the model has amounts with a floor or a cap on a path that fall between dates."""
    if (scenarios := model.scenarios) is None:
        return
    dues = [(due.key, due.payment, due.amount, due.dates) for due in model.state_payments]
    dues += [
        (claim.key, claim.payment, claim.amount, claim.move.dates) for claim in model.claims if claim.move
    ]
    between = {
        model.payments[payment]: key
        for key, payment, amount, dates in dues
        if _is_guarantee(amount) and _loses_variance(dates, scenarios, fields)
    }
    if between:
        way_out = (
            "Raise frequency in [scenarios]" if scenarios.seed is not None else "Use paths with more dates"
        )
        yield ThieleError(
            f"the guarantee in {' and '.join(map(show, between))} is paid between scenario dates, of which "
            f"there are {scenarios.frequency} a year. A path varies too little there, so the value is "
            "understated: for a 3-year death guarantee, by 8% with yearly dates and by 0.6% with monthly "
            f"ones. {way_out}, or pay on scenario dates.",
            key=next(iter(between.values())),
        )


def _is_guarantee(amount: Expr) -> bool:
    """Whether an amount bends or jumps where an interpolated path crosses some level."""
    return any(
        (part.operator.bends or part.op == "less")
        and any(SCENARIO in arg.reads and arg.time_dependence == TimeDependence.SMOOTH for arg in part.args)
        # The second operand of a "require" only checks the value.
        for part in walk([amount], lambda expr: expr.args[:1] if expr.op == "require" else expr.args)
    )


def _loses_variance(dates: Dates | None, scenarios: ScenarioSet, fields: Fields) -> bool:
    """Whether some of the dates, or every moment for None, fall between scenario dates for some policy."""
    if dates is None or (dates.frequency is not None and scenarios.frequency % dates.frequency):
        return True
    first = dates.start - scenarios.now + (dates.offset / dates.frequency if dates.frequency else 0)
    if not all(name in fields.columns for name in first.reads):
        return True
    columns = {name: fields.columns[name].numbers for name in first.reads}
    size = max(map(len, columns.values()), default=1)
    steps = Evaluator(Policies(size, columns)).full(first) * scenarios.frequency
    steps = steps[np.isfinite(steps)]
    off = np.abs(steps - np.round(steps))
    if dates.frequency is None:
        return bool(((steps > 0) & (off * (1 - off) > _SLIGHT * steps)).any())
    return bool((off > _ON_A_DATE).any())
