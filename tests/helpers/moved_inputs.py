"""Central differences by the inputs of a spec, which is resolved again with one written number moved."""

import random
import re
import warnings

import polars as pl
import pytest

import thiele
from thiele.specs.language.formula import parse
from thiele.specs.resolve.written_inputs import plain_number, with_numbers


def result(spec, of="reserve"):
    with warnings.catch_warnings(action="ignore", category=thiele.ThieleWarning):
        valuation = thiele.value(spec)
    values = {f"pv_{name}": value for name, value in valuation.present_values.items()}
    if of in values or of == "reserve":
        return values.get(of) if of in values else valuation.reserve()
    return valuation.solved[of] if of in valuation.solved else valuation.figures[of]


def _unshared(part):
    """A copy in which no list or table is in two places, as a deep copy would leave it."""
    if isinstance(part, dict):
        return {key: _unshared(value) for key, value in part.items()}
    return list(map(_unshared, part)) if isinstance(part, list) else part


def _steps(place):
    return [int(word) - 1 if word.isdigit() else word for word in re.findall(r"[^.\[\]]+", place)]


def _moved_cell(frame, row, step):
    """The figures of a frame are in its last column, in the order of the gradient's rows."""
    name = frame.columns[-1]
    return frame.with_columns(pl.col(name) + step * (pl.int_range(pl.len()) == row))


def _numbers_in(formula):
    numbers = []
    with_numbers(parse(formula), numbers.append)
    return numbers


def _moved_number(formula, key, step):
    """Rewrite the one number of a formula that changes the input `key`, and no other."""
    wanted, place = _numbers_in(formula), int(key.split()[-1]) - 1
    wanted[place] += step
    numbers = re.finditer(r"(?<![\w.])\d+\.?\d*(?:e-?\d+)?", formula)
    rewritten = (f"{formula[: each.start()]}{wanted[place]!r}{formula[each.end() :]}" for each in numbers)
    return next(text for text in rewritten if _numbers_in(text) == wanted)


def moved(spec, place, key, row, step):
    """A copy of the spec with `step` added to one figure, which is the `row`-th of its `place`."""
    spec = holder = _unshared(spec)
    *path, last = _steps(place)
    for part in path:
        holder = holder[part]
    entry = holder[last]
    if isinstance(entry, dict):
        label, _, year = key.partition(", year ")
        if ", number " in key:
            entry[label.partition(",")[0]] = _moved_number(entry[label.partition(",")[0]], key, step)
            return spec
        frames = [name for name, value in entry.items() if isinstance(value, pl.DataFrame)]
        if (name := _steps(label)[0] if label else "") in entry:
            places = [name, *_steps(label)[1:], *([int(year) - 1] if year else [])]
        elif frames:
            entry[frames[0]] = _moved_cell(entry[frames[0]], row, step)
            return spec
        elif "values" in entry:
            places = ["values", next(name for name in entry["values"] if str(name) == key)]
        else:
            form = next(name for name in ("q", "l", "force") if name in entry)
            places = [form, int(key) - entry.get("from_age", 1)]
        for part in places[:-1]:
            entry = entry[part]
        holder, last = entry, places[-1]
    elif isinstance(entry, pl.DataFrame):
        holder[last] = _moved_cell(entry, row, step)
        return spec
    elif key.startswith("number "):
        holder[last] = _moved_number(entry, key, step)
        return spec
    elif isinstance(entry, list):
        holder, last = entry, int(key) - 1
    holder[last] = plain_number(holder[last]) + step
    return spec


def compare(spec, gradient, value_of, most=6):
    """Hold each derivative against a central difference, and give the (input, key) of those that have none.

    Only about `most` rows of each input are tried, spread over those whose derivative is not 0.
    """
    size, missing = abs(value_of(spec)) + 1e-9, set()
    for (place,), rows in gradient.with_columns(row=pl.int_range(pl.len()).over("input")).group_by(
        "input", maintain_order=True
    ):
        missing |= {(place, key) for key in rows.filter(pl.col("derivative").is_null())["key"]}
        rows = rows.drop_nulls("derivative")
        if len(rows) > most:
            moving = rows.filter(pl.col("derivative").abs() > 1e-6 * pl.col("derivative").abs().max())
            rows = pl.concat([moving.gather_every(len(moving) // most + 1), rows.tail(1)])
        for key, value, derivative, row in rows.select("key", "value", "derivative", "row").iter_rows():
            step = 2e-5 * abs(value) if value else 1e-6
            step = min(step, 1e-3 * size / abs(derivative)) if derivative and size > 1 else step

            def at(steps, place=place, key=key, row=row, step=step):
                return value_of(moved(spec, place, key, row, steps * step))

            try:
                difference = (at(1) - at(-1)) / (2 * step)
            except thiele.ThieleError:  # at the edge of its range
                inward = 1 if not value else -1
                difference = inward * (4 * at(inward) - at(2 * inward) - 3 * at(0)) / (2 * step)
            assert derivative == pytest.approx(difference, rel=2e-6, abs=2e-11 * max(size, 1e3) / step), (
                place,
                key,
            )
    return missing


def compare_together(spec, gradient, value_of):
    """As `compare`, but quickly: all the inputs move at once, each by a step that shows about as much."""
    rows = gradient.with_columns(row=pl.int_range(pl.len()).over("input"))
    level, draw, specs, terms = value_of(spec), random.Random(0), [spec, spec], []
    moving = rows.drop_nulls("derivative").select("input", "key", "row", "value", "derivative").rows()
    size = max((abs(value * derivative) for *_, value, derivative in moving), default=0) or 1
    for place, key, row, value, derivative in moving:
        # Towards 0, or up from it, which stays within any range.
        step = min(2e-4 * abs(value) or 1e-5, 1e-5 * size / (abs(derivative) or 1e-300))
        step *= draw.uniform(0.5, 1) * (-1 if value > 0 else 1)
        specs = [moved(each, place, key, row, times * step) for times, each in enumerate(specs, 1)]
        terms.append(derivative * step)
    difference = (4 * value_of(specs[0]) - value_of(specs[1]) - 3 * level) / 2
    assert sum(terms) == pytest.approx(difference, abs=1e-5 * sum(map(abs, terms)) + 1e-10 * abs(level))
    return set(rows.filter(pl.col("derivative").is_null()).select("input", "key").rows())


def check_policy(spec, of="reserve", reprice=False, together=False):
    """Check one policy's gradient, with any solved field held unless it is to be solved again."""
    with warnings.catch_warnings(action="ignore", category=thiele.ThieleWarning):
        valuation = thiele.value(spec)
    # What must sum to 1 cannot be moved one figure at a time.
    gradient = valuation.gradient(of, reprice).filter(~pl.col("input").str.contains("matrix|weights"))
    if not reprice and of not in valuation.solved:
        spec = spec | {"policy": spec.get("policy", {}) | valuation.solved}
    return (compare_together if together else compare)(spec, gradient, lambda each: result(each, of))
