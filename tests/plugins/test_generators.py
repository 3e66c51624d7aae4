"""The generators of scenarios, against closed forms."""

from math import exp, sqrt

import numpy as np
import pytest
from path_specs import SPOTS, by_path, certain, series, spot_file
from pydantic import Field
from scipy.integrate import quad

import thiele
from thiele import ThieleError

FUND = {"model": "lognormal", "volatility": 0.2}
VASICEK = {"model": "vasicek", "start": 0.02, "mean": 0.045, "reversion": 0.15, "volatility": 0.015}
HULL_WHITE = {"model": "hull-white", "curve": 0.03, "reversion": 0.1, "volatility": 0.01}
MANY = 20_000


def drawn(basis, **settings):
    return {"basis": {"interest": 0.03, **basis}, "scenarios": {"frequency": 1, "years": 10, **settings}}


def annuity(speed, years):
    return (1 - exp(-speed * years)) / speed if speed else years


def assert_normal(sample, mean, variance):
    assert sample.mean() == pytest.approx(mean, abs=4 * sqrt(variance / len(sample)))
    assert sample.var() == pytest.approx(variance, rel=4 * sqrt(2 / len(sample)))


@pytest.mark.parametrize(
    ("drift", "force"),
    [({}, np.log(1.03)), ({"drift": "6%"}, np.log(1.06)), ({"drift": {"force": 0.05}}, 0.05)],
)
def test_a_lognormal_fund(drift, force):
    logs = np.log(series(drawn({"equity": FUND | drift}, count=MANY), "equity"))
    assert_normal(logs[:, 10], 10 * (force - 0.02), 0.4)
    assert abs(np.corrcoef(logs[:, 1], logs[:, 2] - logs[:, 1])[0, 1]) < 4 / sqrt(MANY)


@pytest.mark.parametrize(("frequency", "speed"), [(1, 0.15), (4, 0.15), (1, 3), (1, 0), (1, 1e-6)])
def test_the_integral_of_vasiceks_force_is_exact_for_any_step(frequency, speed):
    spec = drawn({"interest": VASICEK | {"reversion": speed}}, count=MANY, frequency=frequency)
    logs = np.log(series(spec, "interest"))
    for years in (1, 10):
        variance = 0.015**2 * quad(lambda s: annuity(speed, s) ** 2, 0, years)[0]
        assert_normal(logs[:, years * frequency], 0.045 * years - 0.025 * annuity(speed, years), variance)


def test_hull_white_returns_its_curve(folder):
    spec = drawn(
        {"interest": HULL_WHITE | {"curve": spot_file(folder)}, "equity": FUND}, count=4000, years=30
    )
    tests = thiele.scenarios(spec).martingale
    for years in (1, 5, 20, 30):
        assert tests.filter(series="interest", t=years)["expected"][0] == pytest.approx(
            (1 + SPOTS[years]) ** -years
        )
    assert tests.height == 60
    assert ((tests["mean"] - tests["expected"]).abs() < 4 * tests["standard_error"]).all()


def test_correlations_are_exact_between_different_speeds():
    basis = {"interest": VASICEK | {"reversion": 2}, "inflation": VASICEK, "equity": FUND | {"drift": 0}}
    correlations = {"interest": {"inflation": 0.8, "equity": -0.5}, "equity, inflation": -0.2}
    paths = thiele.scenarios(drawn(basis, count=MANY, years=1, correlations=correlations)).paths.filter(t=1)
    loadings = {
        "interest": lambda s: annuity(2, s),
        "inflation": lambda s: annuity(0.15, s),
        "equity": lambda s: 1,
    }

    def product(first, second):
        return quad(lambda s: loadings[first](s) * loadings[second](s), 0, 1)[0]

    for first, second, given in [
        ("interest", "inflation", 0.8),
        ("interest", "equity", -0.5),
        ("inflation", "equity", -0.2),
    ]:
        exact = given * product(first, second) / sqrt(product(first, first) * product(second, second))
        sampled = np.corrcoef(paths[first].log(), paths[second].log())[0, 1]
        assert sampled == pytest.approx(exact, abs=4 * (1 - exact**2) / sqrt(MANY))


def test_a_correlation_of_one_gives_the_same_path():
    spec = drawn({"a": FUND, "b": FUND}, count=5, correlations=[["a", "b", 1]])
    assert series(spec, "a") == pytest.approx(series(spec, "b"), rel=1e-12)


def test_a_scenario_depends_only_on_the_seed_and_its_number():
    few = series(drawn({"equity": FUND}, count=200, years=3), "equity")
    many = drawn({"equity": FUND, "bonds": FUND, "inflation": VASICEK}, count=700)
    assert np.array_equal(series(many, "equity")[:200, :4], few)
    assert np.array_equal(series(many, "equity", scenario=150)[0, :4], few[149])
    assert not np.isin(series(many, "equity", **{"scenarios.seed": 2})[:, 1], few[:, 1]).any()
    assert len(np.unique(series(many, "equity")[:, 1])) == 700


def test_antithetic_pairs():
    logs = np.log(series(drawn({"equity": FUND}, count=300, antithetic=True), "equity")[:, 10])
    assert logs[::2] + logs[1::2] == pytest.approx(20 * (np.log(1.03) - 0.02))
    assert len(np.unique(logs)) == 300


@pytest.mark.parametrize("speed", [0.15, 0])
@pytest.mark.parametrize("model", [VASICEK, HULL_WHITE], ids=["vasicek", "hull-white"])
def test_discounted_bond_prices_are_martingales(model, speed):
    spec = drawn({"interest": model | {"reversion": speed}}, count=MANY, years=15, antithetic=True)
    made = thiele.scenarios(spec | {"bases": {"now": {"interest": "current"}}})
    at_five = made.paths.filter(t=5)
    pairs = (
        ((1 + at_five["interest_10y"]) ** -10 / at_five["interest"]).to_numpy().reshape(-1, 2).mean(axis=1)
    )
    today = 1.03**-15
    if model is VASICEK:
        variance = 0.015**2 * quad(lambda s: annuity(speed, s) ** 2, 0, 15)[0]
        today = exp(-0.045 * 15 + 0.025 * annuity(speed, 15) + variance / 2)
    assert made.martingale["expected"][-1] == pytest.approx(today, rel=1e-10)
    assert pairs.mean() == pytest.approx(today, abs=4 * pairs.std() / sqrt(len(pairs)))


LEE_CARTER = {
    "model": "lee-carter",
    "a": "-10.5 + 0.095 * age",
    "b": "0.02",
    "drift": -1.2,
    "volatility": 1.8,
}
CBD = {
    "model": "cbd",
    "start": [-3.3, 0.1],
    "drift": [-0.02, 0.0004],
    "volatility": [0.03, 0.0015],
    "correlation": 0.5,
    "centre": 75,
}


@pytest.mark.parametrize("model", [LEE_CARTER, CBD], ids=["lee-carter", "cbd"])
def test_mortality_follows_its_indices_by_year_and_age(model):
    """The life is 65.5, so in each year of the indices it has two ages."""
    spec = certain(1, 3, states=["alive", "dead"], accounts={}, basis={"interest": 0, "mortality": model})
    spec |= {"policy": {"term": 3, "entry_age": 65.5}, "scenarios": {"frequency": 12, "count": 2}}
    spec["transition"] = [{"move": "alive -> dead", "rate": "mortality"}]
    spec["bases"] = {"light": {"mortality": {"scale": 0.8}}}
    years, ages = 12 * np.array([0, 0, 1, 1, 2, 2]), np.array([65, 66, 66, 67, 67, 68])
    if model is CBD:
        logits = series(spec, "mortality_k1")[:, years] + series(spec, "mortality_k2")[:, years] * (ages - 75)
        forces = -np.log(1 - 1 / (1 + np.exp(-logits)))
    else:
        forces = np.exp(-10.5 + 0.095 * ages + 0.02 * series(spec, "mortality_k")[:, years])
    assert by_path(spec, count=2) == pytest.approx(np.exp(-forces.sum(axis=1) / 2), rel=1e-10)
    assert by_path(spec, count=2, basis="light") == pytest.approx(
        np.exp(-0.4 * forces.sum(axis=1)), rel=1e-10
    )


def test_the_indices_of_mortality_are_random_walks():
    paths = thiele.scenarios(drawn({"lc": LEE_CARTER, "cbd": CBD}, count=MANY)).paths.filter(t=10)
    assert_normal(paths["lc_k"].to_numpy(), -12, 10 * 1.8**2)
    assert_normal(paths["cbd_k2"].to_numpy(), 0.104, 10 * 0.0015**2)
    assert np.corrcoef(paths["cbd_k1"], paths["cbd_k2"])[0, 1] == pytest.approx(0.5, abs=3 / sqrt(MANY))


@pytest.mark.parametrize(
    ("basis", "settings", "message"),
    [
        (
            {"equity": {"model": "log-normal"}},
            {},
            'basis.equity.model: no generator "log-normal". Did you mean',
        ),
        ({"equity": {"model": "lognormal"}}, {}, "basis.equity.volatility: this key is needed"),
        ({"equity": FUND | {"volatility": 20}}, {}, "basis.equity.volatility: 20"),
        ({"equity": FUND | {"volatility": "0.2 + t"}}, {}, "give one fixed number"),
        ({"equity": FUND | {"drif": 0}}, {}, 'no such parameter. Did you mean "drift"'),
        ({"interest": FUND}, {}, "defined in a circle"),
        (
            {"interest": {"model": "hull-white", "reversion": 0.1, "volatility": 0.01}},
            {},
            "fitted to a curve",
        ),
        ({"equity": FUND}, {"count": 5, "antithetic": True}, "Give an even count"),
        ({"equity": FUND}, {"count": 5, "weights": [1, 2]}, "2 weights for 5 scenarios"),
        ({"equity": FUND}, {"count": 10**6, "frequency": 12}, "over the limit"),
        ({"equity": FUND}, {"central": "basis"}, "the central basis has one path, but equity has many"),
        (
            {"equity": FUND},
            {"correlations": [["equity", "interest", 0.2]]},
            '"interest" is not an entry that',
        ),
        (dict.fromkeys("abc", FUND), {"correlations": {"a b": 0.9, "b c": 0.9, "a c": -0.9}}, "not positive"),
        ({}, {}, "has no entry with paths"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_faults_are_named(basis, settings, message):
    with pytest.raises(ThieleError, match=message):
        thiele.scenarios(drawn(basis, **settings))


def test_a_plugins_generator_is_correlated_like_any_other(own_registry):
    class Walk(thiele.Generator):
        name = "walk"
        size: float = Field(gt=0)

        def paths(self, times, shocks):
            return {"log_index": self.size * np.vstack([0 * shocks[0, 0], shocks[0].cumsum(axis=0)])}

    class Hooks:
        @thiele.hookimpl
        def thiele_generators(self):
            return [Walk]

    thiele.register(Hooks())
    basis = {"a": {"model": "walk", "size": "20%"}, "b": FUND | {"drift": {"force": 0.02}}}
    spec = drawn(basis, count=3, correlations={"a": {"b": 1}})
    assert series(spec, "a") == pytest.approx(series(spec, "b"), rel=1e-12)
