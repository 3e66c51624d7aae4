"""Every number of a basis has a row, whose derivative is what moving that number gives.

The numbers are found by walking the spec as plain data, and not by the list of inputs that is under test.
"""

import copy

import numpy as np
import polars as pl
import pytest
from moved_inputs import result

import thiele

# These keys say how figures are laid out or read, and are no assumptions.
LABELS = {"from_age", "base_year", "compounding", "last_liquid_point", "per_year"}
AGES = {"age": range(58, 67)}
TABLE = pl.DataFrame(AGES | {"q": [0.006 * 1.1**n for n in range(9)]})
SPOTS = pl.DataFrame({"maturity": [1, 2, 3, 4], "rate": [0.02, 0.022, 0.025, 0.026]})
GOMPERTZ = {"law": "gompertz", "b": 2.7e-5, "c": 1.104}
IMPROVEMENT = {"rate": 0.012, "base_year": 2010}
SMOOTHED = {"method": "smoothed", "ufr": 0.033, "alpha": 0.11, "volatility_adjustment": 0.002}
BASES = {
    "a law": {"mortality": GOMPERTZ | {"scale": 1.2, "age_shift": 1.5, "improvement": IMPROVEMENT}},
    "a law by the year": {
        "mortality": GOMPERTZ | {"fractional": "balducci", "scale": [1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7]}
    },
    "lists": {
        "interest": [0.031, 0.032, 0.033, 0.034, 0.035, 0.036],
        "mortality": {"l": [1000, 990, 975, 955, 930, 900, 860, 800], "from_age": 59},
        "lapse": {"q": [0.1, 0.07], "beyond": "repeat"},
        "paid_up": {"force": [0.04, 0.05], "beyond": "repeat", "scale": 0.8},
    },
    "one rate of another": {
        "base": {"table": TABLE, "scale": 1.05},
        "mortality": {"of": "base", "scale": "loading", "improvement": {"rate": "trend", "base_year": 2010}},
        "loading": 1.3,
        "trend": 0.015,
    },
    "cases": {
        "interest": {
            "by": "sex",
            "cases": {"male": {"force": 0.021}, "female": {"force": 0.025, "scale": 1.1}},
        },
        "mortality": {"by": "sex", "cases": {"male": {"q": 0.03}, "female": GOMPERTZ}, "scale": 0.9},
    },
    "a smoothed curve": {
        "interest": {"curve": SPOTS, "spread": 0.001, "beyond": SMOOTHED | {"weights": {2: 0.7, 4: 0.3}}}
    },
    "a smith-wilson curve": {
        "interest": {
            "curve": SPOTS,
            "holds": "par",
            "compounding": 2,
            "beyond": {"method": "smith-wilson", "ufr": 0.035, "alpha": 0.13, "last_liquid_point": 3},
        }
    },
}


def endowment(basis):
    policy = {"entry_age": 59.3, "entry_year": 2021.4, "term": 6, "duration": 0.6, "sex": "female"}
    policy |= {"sum_assured": 100_000, "premium": 9000, "premium_frequency": 4}
    return {
        "product": "endowment",
        "policy": policy,
        "basis": {"interest": 0.03, "mortality": {"force": 0.02}} | basis,
    }


def numbers(part, path):
    """The path to each number within part of a spec, and the number."""
    if isinstance(part, dict | list):
        for key, child in part.items() if isinstance(part, dict) else enumerate(part):
            yield from () if key in LABELS else numbers(child, (*path, key))
    elif isinstance(part, float | int):
        yield path, part


def difference(spec, value_of, *steps):
    """The central difference when so much is added to the number at each of some paths."""

    def moved(sign):
        own = copy.deepcopy(spec)
        for path, step in steps:
            holder = own
            for key in path[:-1]:
                holder = holder[key]
            holder[path[-1]] += sign * step
        return value_of(own)

    return (moved(1) - moved(-1)) / 2


def check_every_number(spec, section, gradient, value_of):
    walked = list(numbers(spec[section], (section,)))
    assert walked
    for path, number in walked:
        place = ".".join(path[:2])
        rows = gradient.filter(pl.col("input").str.starts_with(place), value=number)
        assert len(rows) == 1, path
        step = 9e-7 * number  # weights may miss a sum of 1 by a millionth
        expected = difference(spec, value_of, (path, step)) / step
        assert rows["derivative"].item() == pytest.approx(expected, rel=2e-6, abs=1e-9 / step), path


@pytest.mark.parametrize("name", BASES)
def test_the_main_basis(name):
    spec = endowment(BASES[name])
    check_every_number(spec, "basis", thiele.value(spec).gradient(), result)


def test_a_basis_that_adjusts_the_main_one():
    prudent = {"interest": 0.025, "mortality": {"scale": 1.3, "age_shift": 1.2, "improvement": IMPROVEMENT}}
    spec = endowment({"mortality": GOMPERTZ}) | {"bases": {"prudent": prudent}}
    gradient = thiele.value(spec, basis="prudent").gradient()
    for section in ("basis", "bases"):
        check_every_number(
            spec, section, gradient, lambda each: thiele.value(each, basis="prudent").reserve()
        )


STATES = ["well", "ill", "dead"]
FIRST = [[0.7, 0.2, 0.1], [0.35, 0.4, 0.25], [0, 0, 1]]
SECOND = [[0.6, 0.4, 0], [0.15, 0.55, 0.3], [0, 0, 1]]


def chain(matrix, term=2):
    payments = {"state_payments": {"ill": 1000}, "move_payments": {"ill -> dead": 5000, "dead -> well": 1}}
    policy = {"term": term, "matrix": matrix, **payments}
    return {"product": "markov-chain", "states": STATES, "policy": policy, "basis": {"interest": 0.05}}


def check_matrix(spec, path, rows):
    """Move probability from the first cell of each row to each other one, so that it still sums to 1."""
    matrix = dict(numbers(spec, ()))
    derivatives = dict(rows.select("key", "derivative").rows())
    assert len(derivatives) == 9
    for source, target in np.ndindex(3, 3):
        own, first = (derivatives[f"{STATES[source]} -> {STATES[to]}"] for to in (target, 0))
        if matrix[*path, source, target] in (0, 1):
            assert own is None
        elif target:
            steps = ((*path, source, target), 1e-5), ((*path, source, 0), -1e-5)
            assert own - first == pytest.approx(difference(spec, result, *steps) / 1e-5, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("term", [4, "life"])
def test_a_matrix(term):
    spec = chain(FIRST, term)
    rows = thiele.value(spec).gradient().filter(input="policy.matrix")
    check_matrix(spec, ("policy", "matrix"), rows)
    # A row is scaled to a sum of 1, so raising all of it in proportion changes nothing.
    assert rows.head(3).select((pl.col("value") * pl.col("derivative")).sum()).item() == pytest.approx(
        0, abs=1e-8
    )


def test_a_matrix_for_each_period_in_a_book():
    spec = chain([FIRST, SECOND])
    gradient = thiele.value_portfolio(spec, pl.DataFrame({"id": [1, 2], "count": [0.25, 0.75]})).gradient()
    for period in (0, 1):
        check_matrix(
            spec, ("policy", "matrix", period), gradient.filter(input=f"policy.matrix[{period + 1}]")
        )


@pytest.mark.parametrize("compiling", ["never", "always"])
def test_a_transition_s_matrix_with_formulas(compiling, monkeypatch):
    spec = {
        "product": "multi-state",
        "states": STATES,
        "policy": {"term": 3},
        "basis": {"interest": 0.05, "fatal": 0.25},
        "transition": [{"matrix": [FIRST[0], [0.35, "0.65 - fatal", "fatal"], FIRST[2]], "frequency": 2}],
        "payment": [
            {"name": "claim", "on": "* -> dead", "amount": 100},
            {"name": "never", "on": "dead -> well", "amount": 1},
        ],
    }
    monkeypatch.setenv("THIELE_COMPILE", compiling)
    gradient = thiele.value_portfolio(spec, pl.DataFrame({"id": [1]})).gradient()
    monkeypatch.setenv("THIELE_COMPILE", "never")
    check_every_number(spec, "basis", gradient, result)
    cells = dict(gradient.filter(input="transition[1].matrix").select("key", "derivative").rows())
    assert "ill -> dead" not in cells
    for row, column, key in ((1, 0, "ill -> well"), (0, 2, "well -> dead")):
        step = ("transition", 0, "matrix", row, column), 9e-10  # by which a row may miss a sum of 1
        assert cells[key] == pytest.approx(difference(spec, result, step) / 9e-10, rel=1e-5)


def test_a_file_of_matrices_has_rows_in_its_own_order(tmp_path):
    order = [2, 0, 1]
    lines = ["period,from," + ",".join(STATES[to] for to in order)]
    for period, matrix in enumerate((FIRST, SECOND), 1):
        lines += [
            ",".join(map(str, [period, STATES[row], *(matrix[row][to] for to in order)])) for row in order
        ]
    (tmp_path / "matrix.csv").write_text("\n".join(lines), encoding="utf-8")
    rows = (
        thiele.value(chain({"file": str(tmp_path / "matrix.csv")})).gradient().filter(input="policy.matrix")
    )
    assert rows["key"].head(2).to_list() == ["dead -> dead, period 1", "dead -> well, period 1"]
    for period in (0, 1):
        own = rows.slice(9 * period, 9).with_columns(pl.col("key").str.replace(", period .", ""))
        check_matrix(chain([FIRST, SECOND]), ("policy", "matrix", period), own)
