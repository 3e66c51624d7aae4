"""What the figures of scenario paths mean: rates, returns, factors, an index or a level."""

import warnings
from dataclasses import replace

import numpy as np

from ... import limits
from ...arrays import Floats
from ...errors import ThieleWarning, show
from ...language.scenarios import PathHolds, PathSource
from .figures import PathFigures

_UNITS = {"decimal": 1.0, "percent": 1e2, "per-mille": 1e3, "basis-points": 1e4, "per-100000": 1e5}
_OF_STEPS = ("rate", "force", "bond-yield", "return", "factor")
_LEAST = {"rate": -1.0, "return": -1.0, "bond-yield": -2.0, "level": -np.inf, "force": -np.inf}
_USUAL_FREQUENCIES = (1, 2, 3, 4, 6, 12, 24, 26, 48, 52, 360, 365)
_ROUNDED_TIME = 6e-4  # years: a month may be written as 0.083
_LARGE_RATE = 0.6  # a median this large is a percentage, or a factor


def log_index(
    figures: PathFigures, holds: PathHolds, keys: PathSource, frequency: int | None
) -> tuple[int, Floats]:
    """Give the dates a year, and by (date, scenario) the logarithm of what 1 has grown to since time 0.

    `frequency` is that of `[scenarios]`, if it has one. Uneven steps are divided into even ones.
    """
    figures, frequency, steps = _dated(_in_decimals(figures, keys), holds, keys, frequency)
    if holds in _OF_STEPS and steps[0] == 0:
        _check_opening(figures, holds)
        assert figures.times is not None
        figures, steps = replace(figures, values=figures.values[1:], times=figures.times[1:]), steps[1:]
    if not len(steps) or steps[-1] == 0:
        raise figures.error("the paths have no step after t = 0. Add one.")
    _check_figures(figures, holds, keys)
    values, years = figures.values, np.diff(steps, prepend=0)[:, None] / frequency
    if holds in _OF_STEPS:
        growth = np.log(values) if holds == "factor" else np.log1p(values) if holds == "return" else None
        logs = np.cumsum(forces_of(values, holds) * years if growth is None else growth, axis=0)
    else:
        logs = np.log(values / values[0] if steps[0] == 0 else values) * (-1 if holds == "discount" else 1)
    if steps[0]:
        logs, steps = np.concatenate([np.zeros_like(logs[:1]), logs]), np.append(0, steps)
    _warn_of_other_meaning(figures, holds, logs)
    if len(steps) == steps[-1] + 1:
        return frequency, logs
    place = np.interp(np.arange(steps[-1] + 1), steps, np.arange(len(steps)))
    before = np.minimum(place.astype(int), len(steps) - 2)
    return frequency, logs[before] + (place - before)[:, None] * (logs[before + 1] - logs[before])


def levels(
    figures: PathFigures, keys: PathSource, frequency: int | None, quoted: PathHolds = "level"
) -> tuple[int, Floats]:
    """Give the dates a year, and the figure that holds from each by (date, scenario); NaN before the first.

    Yields that are `quoted` as a rate, a force or a bond yield are given as forces.
    """
    figures, frequency, steps = _dated(_in_decimals(figures, keys), "level", keys, frequency)
    _check_figures(figures, quoted, keys)
    values = figures.values if quoted == "level" else forces_of(figures.values, quoted)
    padded = np.concatenate([np.full_like(values[:1], np.nan), values])
    return frequency, padded[np.searchsorted(steps, np.arange(steps[-1] + 1), side="right")]


def forces_of(rates: Floats, holds: PathHolds) -> Floats:
    """Give the forces that equal annual effective rates, or bond yields, which compound twice a year."""
    return (
        rates if holds == "force" else 2 * np.log1p(rates / 2) if holds == "bond-yield" else np.log1p(rates)
    )


def _in_decimals(figures: PathFigures, keys: PathSource) -> PathFigures:
    return figures if keys.unit is None else replace(figures, values=figures.values / _UNITS[keys.unit])


def _dated(
    figures: PathFigures, holds: PathHolds, keys: PathSource, frequency: int | None
) -> tuple[PathFigures, int, np.ndarray]:
    """Give the figures with their times, the dates a year, and each time as a number of even steps."""
    if figures.times is None:
        if frequency is None:
            raise figures.error(
                "the figures have no times, so the length of a step is not known. Add frequency = 1 to "
                "[scenarios] for yearly steps, or 12 for monthly ones."
            )
        steps = np.arange(len(figures.values)) + _first_step(figures, holds, keys)
        return replace(figures, times=steps / frequency), frequency, steps
    times = figures.times
    if times[0] < 0 or times[-1] > limits.TERM / 10:
        raise figures.error(
            f"the times run from {show(float(times[0]))} to {show(float(times[-1]))}. Give years since the "
            "valuation date, or set time_unit."
        )
    tried = (*_USUAL_FREQUENCIES, *filter(None, [frequency]))
    fits = (f for f in tried if np.abs(times - np.round(times * f) / f).max() < min(_ROUNDED_TIME, 0.02 / f))
    if (own := next(fits, None)) is None or len(set(np.round(times * own))) < len(times):
        shown = ", ".join(show(float(time)) for time in times[:4])
        raise figures.error(
            f"the times {shown} and so on are not whole months or the like. Give more digits."
        )
    steps = np.round(times * own).astype(int)
    _check_steps(figures, steps, own, frequency if keys.time_unit is None else None)
    if keys.time_unit is None and own == 1 and np.gcd.reduce(steps) in (3, 6, 12) and len(steps) > 2:
        raise figures.error(
            f"the times are {np.gcd.reduce(steps)} apart, and so seem to count months. "
            'Add time_unit = "months" or "years".'
        )
    return figures, own, steps


def _check_steps(figures: PathFigures, steps: np.ndarray, own: int, stated: int | None) -> None:
    """Refuse a step that is missing, and times that seem to count months. Steps may grow longer with time."""
    ends = steps[steps > 0]
    lengths = np.diff(ends, prepend=0)
    if (shrinks := np.diff(lengths) < 0).any():
        at = int(shrinks.argmax())
        missing = show((ends[at] - lengths[at] + lengths[at + 1]) / own)
        raise figures.error(f"no scenario has a figure for t = {missing}. Add that step.")
    if len(lengths) > 2 and lengths[-1] > lengths[-2] == lengths[-3] and lengths[-1] == 2 * lengths[-2]:
        raise figures.error(
            f"no scenario has a figure for t = {show((ends[-2] + lengths[-2]) / own)}. Add it."
        )
    if own == 1 and len(ends) > 1 and (lengths == 1).all() and ((stated or 1) > 1 or ends[-1] > 200):
        rival = f"frequency is {stated}" if (stated or 1) > 1 else f"they run to {ends[-1]}"
        raise figures.error(
            f'the times are 1, 2, 3 and so on, but {rival}. Add time_unit = "months", "quarters" or "years".'
        )


def _first_step(figures: PathFigures, holds: PathHolds, keys: PathSource) -> int:
    """Tell whether the first of some figures with no times is for time 0, or for the end of step 1."""
    if keys.count_from is not None:
        return keys.count_from
    first = figures.values[0]
    if holds in ("rate", "force", "return"):
        if holds == "return" and (first == 0).all() and len(first) > 1:
            _warn(figures, "every path starts with a return of 0. If that is for time 0, add count_from = 0.")
        return 1
    if holds in ("factor", "discount"):
        return int(not (first == 1).all())
    if holds != "level" and not (first == first[0]).all():
        raise figures.error(
            "the first figure differs between scenarios, so it does not seem to be for the valuation date. "
            "Add count_from = 1 if it is for the end of the first step, or 0 if it is for time 0."
        )
    return 0


def _check_opening(figures: PathFigures, holds: PathHolds) -> None:
    """Refuse returns or factors at time 0, where no step has ended: their times would be the steps'
    starts.
    """
    first = figures.values[0]
    is_idle = np.isnan(first) | (first == 0) | (first == (holds == "factor"))
    if not is_idle.all() and (holds in ("return", "factor") or not (first == first[0]).all()):
        column = int(is_idle.argmin())
        raise figures.error(
            f"{figures.place(0, column)} has {show(float(first[column]))}, but a time is the end of its "
            "step, and no step ends at 0. If the times are the starts of the steps, add one step to each."
        )


def _check_figures(figures: PathFigures, holds: PathHolds, keys: PathSource) -> None:
    values = figures.values
    least = _LEAST.get(holds, 0.0)
    if (blank := np.isnan(values)).any():
        raise figures.error(f"{figures.place(*np.argwhere(blank)[0])} has no figure. Fill it in.")
    is_rate = holds in ("rate", "force", "bond-yield", "return")
    typical = float(np.median(np.abs(values)))
    # A month's return on shares may be large once it is made an annual rate, but is then as often negative.
    is_odd = typical > _LARGE_RATE and ((values <= -1).any() or (values > 0).mean() > 0.9)
    if is_rate and keys.unit is None and is_odd:
        raise figures.error(
            f"a typical figure is {typical:.4g}, which as a {holds} would be {typical:.0%}. "
            'Add unit = "percent" or unit = "decimal", or correct holds.'
        )
    if (wrong := (values <= least) | np.isinf(values)).any():
        row, column = np.argwhere(wrong)[0]
        raise figures.error(
            f"{figures.place(row, column)} has {show(float(values[row, column]))}, which is impossible with "
            f"holds = {show(holds)}. Correct the figure, or holds."
        )
    assert figures.times is not None
    starts_near_one = holds in ("factor", "discount") or (holds == "index" and figures.times[0] > 0)
    if starts_near_one and not 0.3 < (first := float(np.median(values[0]))) < 3:
        way_out = "Add its value at t = 0" if holds == "index" else "Correct holds, or set unit"
        raise figures.error(f"the paths start near {first:.4g}, and should start near 1. {way_out}.")


def _warn_of_other_meaning(figures: PathFigures, holds: PathHolds, logs: Floats) -> None:
    """Warn of factors that spread out as an index does, and of an index that does not.

    The two look alike, since both start at 1. From one step to the next, an index's logarithm moves far less
    than it differs between scenarios, while one step's return says little of the next.
    """
    if holds not in ("factor", "index") or len(figures.values) < 12 or logs.shape[1] < 3:
        return
    late = np.log(figures.values[len(figures.values) // 2 :])
    spread, moves = late.std(axis=1).mean(), np.diff(late, axis=0).std(axis=1).mean()
    if holds == "factor" and moves < 0.7 * spread and np.abs(late).mean() > 0.05:
        _warn(
            figures,
            'the figures drift apart as an index does. If they are cumulative, write holds = "index".',
        )
    if holds == "index" and moves > 1.1 * spread > 0:
        _warn(
            figures, 'the figures do not drift apart. If each is one step\'s growth, write holds = "factor".'
        )


def _warn(figures: PathFigures, message: str) -> None:
    warnings.warn(f"{figures.source}: {message}", ThieleWarning, stacklevel=2)
