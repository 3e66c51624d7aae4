"""The engine's derivatives, against closed forms and central differences, and kernels against NumPy."""

import random
from math import exp

import numpy as np
import polars as pl
import pytest
from differences import by_name, gap_from_differences, totals
from random_specs import CURVE, random_book, spec_that_reads
from without_renewal import without_renewal

import thiele
from thiele.solvers.engine import costs, formula_gradient, moving_inputs
from thiele.specs.model import operations as ops
from thiele.specs.model.evaluation import Policies
from thiele.specs.model.expression import field
from thiele.specs.model.inputs import input_number

pytestmark = pytest.mark.filterwarnings("ignore:states. no transition leads")

TABLE = [0.011, 0.013, 0.017, 0.019, 0.023, 0.029]
DEATH = {"move": "a -> dead", "rate": {"force": 0.013}}
FUND = {"fund": {"opening": 100.1, "growth": 0.031}}


def spec(transitions, payments, term=5, **keys):
    return thiele.load(
        {
            "product": "multi-state",
            "states": ["a", "b", "dead"],
            "policy": {"term": term, "entry_age": 60} | keys.pop("policy", {}),
            "basis": {"interest": {"force": 0.037}} | keys.pop("basis", {}),
            "transition": transitions,
            "payment": [{"name": f"p{place}"} | payment for place, payment in enumerate(payments)],
        }
        | keys
    )


def one(contract, policies=None, **options):
    (total,) = totals(contract, policies, **options)
    return total


def ages(size=20):
    draw = np.random.default_rng(1)
    return pl.DataFrame({"entry_age": draw.uniform(60, 61, size), "duration": draw.uniform(0, 1, size)})


def missing(derivatives):
    return {name for name, values in by_name(derivatives).items() if np.isnan(values).any()}


def both_routes(total):
    """NumPy's derivatives, once a kernel has given the same for every policy."""
    (compiled, stats), (plain, _) = total.gradient("always"), total.gradient()
    assert not stats.fallbacks
    assert stats.policies["values", "compiled"]
    assert compiled.gap(plain) < 1e-8
    assert missing(compiled) == missing(plain)
    return plain


def test_an_assurance_at_constant_forces_has_the_derivatives_of_its_closed_form():
    derivatives, _ = one(spec([DEATH], [{"on": "a -> dead", "amount": 1000.1}])).gradient()
    mu, force = 0.013, 0.05
    annuity = (1 - exp(-5 * force)) / force
    by_force = 1000.1 * mu * (5 * exp(-5 * force) - annuity) / force
    expected = {"1000.1": mu * annuity, "0.037": by_force, "0.013": 1000.1 * annuity + by_force}
    assert derivatives.numbers == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("reads", "seed"),
    [
        *(([], seed) for seed in (1, 3, 7, 13, 18)),
        *((["reserve"], seed) for seed in (1, 5, 6, 9)),
        *((["account"], seed) for seed in (0, 2)),
        *((["stay"], seed) for seed in (3, 4, 9)),
    ],
)
def test_random_specs_agree_with_central_differences(reads, seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "curve.csv").write_text(CURVE)
    contract = thiele.load(spec_that_reads(random.Random(seed), reads))
    total = next(totals(contract, random_book(seed, 3), fields=["size", "level"]))
    assert gap_from_differences(total, total.gradient()[0]) < 1e-9


_BY_STAY = {"state": "b", "clock": "stay", "frequency": 4}
_RETIRING = {"move": "a -> b", "probability": 0.17, "frequency": 2}
_LATER_DEATH = {"move": "b -> dead", "rate": {"force": "0.00003 * 1.11 ** age"}}
FEATURES = {
    "overdue moves": spec(
        [
            {"move": "a -> b", "at": 1, "probability": 1, "factor": "900.1 / reserve('basis', 'b')"},
            _LATER_DEATH,
        ],
        [{"state": "b", "amount": 7.1}, {"on": "a -> b", "amount": "55.3 + 0.3 * reserve('basis', 'b')"}],
        policy={"duration": 2.4},
    ),
    "a state's own interest": spec(
        [_RETIRING, _LATER_DEATH],
        [{"state": "b", "amount": 7.1}],
        basis={"later": 0.021},
        state_interest={"b": "later"},
    ),
    "merged cohorts whose amounts grow": spec(
        [_RETIRING, _LATER_DEATH], [_BY_STAY | {"amount": "7.1 * 1.031 ** floor(stay)"}], term=12
    ),
    "returns to a state that reads the stay": spec(
        [
            {"move": "a -> b", "rate": {"force": 0.07}},
            {"move": "b -> a", "rate": {"force": "0.9 * exp(-stay)"}},
        ],
        [{"state": "b", "amount": 7.1, "frequency": "continuous"}],
        term=3,
    ),
    "dependent rates on dates": spec(
        [
            {"move": f"a -> {to}", "rate": {"q": q, "dependent": True}, "frequency": 4}
            for to, q in (("b", TABLE[::-1]), ("dead", TABLE))
        ],
        [{"state": "b", "amount": 7.1}, {"on": "a -> dead", "amount": 90.1}, {"on": "a -> a", "amount": 0.3}],
    ),
    "a table that ends in certain death": spec(
        [{"move": "a -> dead", "rate": {"q": [0.3, 0.6, 1], "scale": 0.9}}],
        [{"on": "a -> dead", "amount": 90.1}],
        term="life",
    ),
    "updates that read a pv": spec(
        [DEATH],
        [{"state": "a", "amount": 3.1}, {"on": "a -> dead", "amount": "max(fund, base)"}],
        accounts=FUND | {"base": {"opening": 90.1}},
        update=[{"set": ["fund = fund - 0.3 * pv('basis', 'p0')", "base = 1.013 * base"]}],
    ),
    "a balance that changes continuously": spec(
        [DEATH],
        [{"state": "a", "at": "term", "amount": "fund"}],
        term=2,
        accounts={"fund": FUND["fund"] | {"change": "3.1 - 0.0007 * fund ** 2", "frequency": "continuous"}},
    ),
    "scenarios": spec(
        [DEATH],
        [{"state": "a", "at": "term", "amount": "max(110.1 - fund, 0)"}],
        basis={"equity": {"model": "lognormal", "volatility": 0.2}},
        accounts={"fund": {"opening": 100.1, "growth": "equity"}},
        scenarios={"frequency": 1, "count": 8, "seed": 1},
    ),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_agrees_with_central_differences(feature):
    total = one(FEATURES[feature])
    with without_renewal():  # whose tolerance is too wide for differences
        derivatives, _ = total.gradient()
        assert all(name.startswith("table") for name in missing(derivatives))
        assert gap_from_differences(total, derivatives) < 1e-9


@pytest.mark.parametrize("paid", [{"state": "b", "frequency": 4}, _BY_STAY])
@pytest.mark.parametrize("timing", [{}, {"frequency": 4}])
def test_a_rate_of_zero_has_the_derivative_from_above(paid, timing):
    moves = [{"move": "a -> b", "rate": {"force": 0.07}} | timing, _LATER_DEATH]
    total = one(spec(moves, [paid | {"amount": 7.1}], term=3), values={0.07: 0.0})
    above = [total.terms({"0.07": step}).sum() / step for step in (1e-5, 2e-5)]
    assert total.gradient()[0].numbers["0.07"] == pytest.approx(2 * above[0] - above[1], rel=1e-8)


@pytest.mark.parametrize(
    ("payment", "without"),
    [
        ({"at": 2.3, "amount": 7.1}, {"2.3"}),
        ({"amount": "7.1 if t < 2.3 else 3.1"}, {"2.3"}),
        ({"amount": "round(7.1 * 1.013 ** t, 2)"}, {"7.1", "1.013"}),
        ({"amount": "7.1 if fund < 107.3 else 3.1"}, set()),
        ({"amount": "7.1 if fund < 107.3 else 3.1", "frequency": "continuous"}, {"107.3", "100.1", "GROWTH"}),
        ({"amount": "max(fund, 107.3)", "frequency": "continuous"}, set()),
        ({"amount": "max(fund + 3.25, 103.35)"}, {"100.1", "103.35"}),
        ({"amount": "max(fund, 100.1)"}, set()),  # one input is on both sides of the kink
    ],
)
def test_only_inputs_that_move_a_date_or_stand_on_a_threshold_have_no_derivative(payment, without):
    total = one(spec([DEATH], [{"state": "a"} | payment], accounts=FUND))
    derivatives, _ = total.gradient()
    assert missing(derivatives) == {name.replace("GROWTH", repr(float(np.log1p(0.031)))) for name in without}
    assert gap_from_differences(total, derivatives) < 1e-9


def test_a_rate_of_zero_that_leads_to_a_missing_value_has_no_derivative():
    moves = [{"move": "a -> b", "rate": {"force": 0.07}}, DEATH]
    payments = [{"state": "b", "amount": "7.1 * sqrt(level - t)"}, {"state": "a", "amount": 3.1}]
    total = one(
        spec(
            moves,
            payments,
        ),
        pl.DataFrame({"level": [9.0]}),
        values={0.07: 0.0},
    )
    total.policies = total.policies.with_field("level", np.array([2.5]))
    assert missing(total.gradient()[0]) == {"0.07"}


@pytest.mark.parametrize("fractional", ["uniform", "constant-force", "balducci"])
@pytest.mark.parametrize(("term", "last"), [(2, 0.0), ("life", np.nan)])
def test_a_certain_death_has_no_derivative_if_it_is_reached(fractional, term, last):
    deaths = {"move": "a -> dead", "rate": {"q": [*TABLE, 1], "fractional": fractional}}
    derivatives, _ = one(spec([deaths], [{"state": "a", "amount": 7.1}], term=term)).gradient()
    *earlier, certain = derivatives.cells["table 0"]
    assert earlier[0] < 0
    assert np.isfinite(earlier).all()
    assert certain == pytest.approx(last, nan_ok=True)


def test_a_kernel_of_closed_forms_sees_zeros_and_kinks():
    moves = [
        {"move": "a -> dead", "rate": {"q": [0, *TABLE], "from_age": 60}, "frequency": 12},
        {"move": "a -> b", "rate": {"force": 0.07}, "frequency": 12},
    ]
    payments = [
        {"state": "b", "amount": "7.1 * min(0.9 + 0.05 * t, 1)", "frequency": 12},
        {"on": "a -> dead", "amount": "size"},
    ]
    total = one(spec(moves, payments), ages().with_columns(size=90.1), values={0.07: 0.0}, fields=["size"])
    derivatives = both_routes(total)
    assert derivatives.numbers["0.07"] > 1
    assert derivatives.cells["table 0"][0] > 1
    total = one(spec(moves, payments), ages().with_columns(size=90.1), fields=["size"])
    assert missing(both_routes(total)) == {"0.9", "0.05"}


def test_a_backward_kernel_follows_reserves_and_accounts_between_dates():
    moves = [DEATH, {"move": "a -> b", "rate": {"force": 0.07}}]
    payments = [
        {"state": "a", "amount": 17.1, "kind": "premium"},
        {"state": "a", "at": "term", "amount": "fund"},
        {"on": "a -> b", "amount": "max(0.9 * reserve, 51.3)"},
    ]
    both_routes(one(spec(moves, payments, accounts={"fund": FUND["fund"] | {"change": 1.3}}), ages(6)))


def test_kernels_hand_lives_on_to_later_blocks_whose_values_ages_share():
    payments = [_BY_STAY | {"amount": "7.1 * 1.031 ** floor(stay)", "frequency": 1}]
    moves = [{"move": "a -> b", "at": {"age": 65}, "probability": 0.7}, _LATER_DEATH]
    both_routes(one(spec(moves, payments, term="life"), ages(6)))


@pytest.mark.parametrize(
    ("recovery", "income"),
    [
        ({"force": "0.9 * exp(-stay)"}, {"amount": "size * 1.013 ** stay", "frequency": "continuous"}),
        (
            {"q": [0.6, 0.3], "clock": "stay", "beyond": "repeat"},
            _BY_STAY | {"amount": "size * 1.02 ** entered"},
        ),
        (
            {"force": "0.9 * exp(-stay - 0.013 * age)"},
            {"amount": "size if stay > 0.25 else 0", "frequency": 4},
        ),
        (
            {"force": "(0.9 if stay < 0.5 else 0.31) * exp(-0.013 * age * stay)"},
            {"amount": "size * min(1.3, 1 + 0.0071 * stay * entry_age) if stay > 0.25 else 0"},
        ),
    ],
)
def test_the_renewal_equations_give_the_derivatives_of_the_reference_engine(recovery, income):
    moves = [
        {"move": "a -> b", "rate": {"q": TABLE, "from_age": 60}, "factor": 0.9},
        {"move": "b -> a", "rate": recovery},
        _LATER_DEATH,
    ]
    payments = [{"state": "b"} | income, {"on": "b -> dead", "amount": 90.1}, {"state": "a", "amount": -3.1}]
    book = ages(2).with_columns(state=pl.Series(["a", "b"]), state_duration=0.7, size=7.1, factor=1)
    for total in totals(spec(moves, payments, term=3), book, fields=["size"]):
        derivatives, stats = total.gradient()
        assert stats.policies["values", "renewal"] == 1
        with without_renewal():
            assert derivatives.gap(total.gradient()[0]) < 1e-7


def test_kernels_take_over_once_numpy_has_proved_slow(monkeypatch):
    def too_slow(pace, run):
        pace.seconds_left = 1e6
        return run.seconds > 0

    total = one(spec([DEATH], [{"state": "a", "amount": "100.1 * 1.01 ** age"}]), ages(19))
    monkeypatch.setattr(costs.Pace, "is_too_slow", too_slow)
    derivatives, stats = total.gradient("auto")
    assert (stats.policies["values", "numpy"], stats.policies["values", "compiled"]) == (16, 3)
    assert gap_from_differences(total, derivatives) < 1e-8


def test_policies_that_differ_by_their_amounts_share_one_pass():
    sizes = pl.DataFrame({"size": np.arange(1.0, 41), "entry_age": [60, 61] * 20})
    payments = [
        {"on": "a -> dead", "amount": "1.3 * size + 7.1"},
        {"state": "a", "amount": "size * 1.013 ** t"},
    ]
    total = one(spec([_LATER_DEATH | {"move": "a -> dead"}], payments), sizes, fields=["size"])
    derivatives, stats = total.gradient()
    assert (stats.policies["values", "shared"], stats.policies["values", "numpy"]) == (38, 2)
    assert gap_from_differences(total, derivatives) < 1e-10


def test_a_formula_is_differentiated_by_its_inputs_and_by_each_policy_s_fields():
    rate, age, size = input_number("rate", 0.5), input_number("age", 2.5), field("size")
    policies = Policies(2, {"size": np.array([2.0, 3.0])})
    derivatives = formula_gradient(
        rate * size * size * ops.floor(age), policies, np.array([1.0, 10]), ["size"]
    )
    assert derivatives.numbers["rate"] == 2 * (4 + 90)
    assert derivatives.fields["size"].tolist() == [4, 60]
    assert missing(derivatives) == {"age"}
    assert missing(moving_inputs([age + size], policies, ["size"])) == {"age", "size"}
