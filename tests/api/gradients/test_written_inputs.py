"""Each form of assumption has the derivatives that moving its written figures gives."""

from typing import ClassVar

import numpy as np
import polars as pl
import pytest
from moved_inputs import check_policy

import thiele
from thiele.specs.files import Reader
from thiele.specs.model.tables import RateTable, Series

AGES = list(range(58, 67))
Q = [0.006 * 1.1**n for n in range(len(AGES))]
SPOTS = pl.DataFrame({"maturity": [0.5, 1, 2, 3.5, 5, 10], "rate": [0.02, 0.022, 0.021, 0.026, 0.03, 0.033]})
PRICES = SPOTS.select("maturity", price=(1 + pl.col("rate")) ** -pl.col("maturity"))


def endowment(term=6, rest=None, **basis):
    policy = {"entry_age": 59.3, "entry_year": 2021.4, "term": term, "duration": 0.6, "sex": "female"}
    policy |= {"sum_assured": 100_000, "premium": 9000, "premium_frequency": 4, "claims_paid": "immediately"}
    basis = {"interest": 0.03, "mortality": {"force": 0.02}} | basis
    return {"product": "endowment", "policy": policy, "basis": basis, **(rest or {})}


def check(spec):
    """Give the places of the basis at which an input has no derivative."""
    return {row for row in check_policy(spec, together=True) if not row[0].startswith("policy.")}


def rows(spec, place, column="key"):
    return thiele.value(spec).gradient().filter(input=place)[column].to_list()


def by_age_and(name, seconds, figure, column="q"):
    cells = [(age, second, figure(age - 58, n)) for age in AGES for n, second in enumerate(seconds)]
    return pl.DataFrame(cells, ["age", name, column], orient="row")


ULTIMATE = pl.DataFrame({"age": AGES, "q": Q})
SELECT = by_age_and("duration", [1, 2, 3], lambda x, n: Q[x] * (0.6 + 0.3 * n))
BY_YEAR = by_age_and("year", range(2021, 2025), lambda x, n: Q[x] * 0.97**n)
SCALE = by_age_and("year", range(2018, 2025), lambda x, n: 0.01 + 0.001 * x + 0.002 * n, "improvement")
SURVIVORS = [100_000.0, 99_300, 98_500, 97_500, 96_400, 95_000, 93_500, 91_000, 88_000]
RATES = {
    "by age": {"table": ULTIMATE, "scale": "90%"},
    "constant force": {"table": ULTIMATE, "fractional": "constant-force"},
    "balducci": {"table": ULTIMATE.head(4), "fractional": "balducci", "beyond": "repeat"},
    "certain": {"table": ULTIMATE.head(5), "beyond": "certain"},
    "forces": {"table": ULTIMATE.rename({"q": "mu"}), "holds": "force"},
    "survivors": {"table": pl.DataFrame({"age": AGES, "lx": SURVIVORS})},
    "select": {"table": SELECT, "select_rows": "entry-age", "ultimate": "last-column"},
    "attained": {"table": SELECT, "select_rows": "attained-age", "ultimate": "last-column"},
    "by year": {"table": BY_YEAR, "beyond": "repeat"},
    "listed survivors": {"l": SURVIVORS, "from_age": 58},
    "listed by year": {"q": [0.01, "1.2%", "interest / 2", 0.02], "beyond": "repeat"},
    "listed forces": {"force": [0.01, 0, 0.02], "beyond": "repeat", "scale": [1.5, 1.2, 1, 1, 1, 1]},
    "law": {"law": "makeham", "c": 1.124, "a": 0.00022, "b": 2.7e-6, "age_shift": 1.5},
    "law by year": {"law": "gompertz", "b": 2.7e-6, "c": "1 + 0.124", "fractional": "uniform"},
    "formula": {"q": "0.03 if policy_year <= 2 else max(0.012 * 1.05 ** t, 0.002)"},
    "cases": {"by": "sex", "cases": {"male": {"q": 0.02}, "female": {"table": ULTIMATE}}, "scale": 1.1},
    "improved": {"table": ULTIMATE, "improvement": {"rate": "1.5%", "base_year": 2015}},
    "by a scale": {"table": ULTIMATE, "improvement": {"table": SCALE, "base_year": 2019}},
    "by logarithms": {
        "force": 0.02,
        "improvement": {
            "table": pl.DataFrame({"age": AGES, "change": [-0.02 + q for q in Q]}),
            "base_year": 2015,
            "holds": "log-change",
        },
    },
}


@pytest.mark.parametrize("name", RATES)
def test_rates(name):
    assert check(endowment(mortality=RATES[name])) == set()


SMITH_WILSON = {"method": "smith-wilson", "ufr": "3.3%", "alpha": 0.12, "last_liquid_point": 5}
SMOOTHED = {"method": "smoothed", "ufr": 0.033, "alpha": 0.11, "weights": {3.5: 0.6, 5: 0.4}}
CURVES = {
    "spot": {"compounding": 2, "spread": "0.5%"},
    "steps": {"between": "step"},
    "forward": {"holds": "forward", "compounding": "continuous"},
    "instantaneous": {"holds": "instantaneous"},
    "par": {"holds": "par", "compounding": 2},
    "continuous par": {"holds": "par", "compounding": "continuous"},
    "discount": {"curve": PRICES, "holds": "discount"},
    "discount with a spread": {"curve": PRICES, "holds": "discount", "spread": -0.004},
    "repeated": {"curve": SPOTS.head(3), "beyond": "repeat"},
    "smith-wilson": {"holds": "par", "beyond": SMITH_WILSON | {"volatility_adjustment": 0.002}},
    "smoothed": {"beyond": SMOOTHED | {"volatility_adjustment": 0.002}, "spread": 0.001},
}


@pytest.mark.parametrize("name", CURVES)
def test_curves(name):
    spec = endowment(9.5, interest={"curve": SPOTS} | CURVES[name])
    spec["policy"] = {"entry_age": 60, "term": 9.5, "sum_assured": 100_000, "premium": 6000}
    assert check_policy(spec, together=True) == {("policy.term", "")}


def test_a_solved_alpha_moves_with_the_rates():
    rule = {"method": "smith-wilson", "ufr": 0.045}
    spec = endowment(40, interest={"curve": SPOTS, "beyond": rule})
    step = 2e-4  # large, since alpha has only six decimals
    up, down = (
        thiele.value(spec, **{"basis.interest.beyond.ufr": 0.045 + sign * step}).reserve() for sign in (1, -1)
    )
    assert rows(spec, "basis.interest.beyond", "derivative") == pytest.approx([(up - down) / 2 / step], 1e-3)


def test_the_keys_and_values_are_as_written():
    assert rows(endowment(mortality=RATES["law"]), "basis.mortality") == ["c", "a", "b", "age_shift"]
    assert rows(endowment(mortality=RATES["select"]), "basis.mortality")[:4] == [
        *("58, year 1", "58, year 2", "58, year 3", "59, year 1")
    ]
    assert rows(endowment(mortality=RATES["survivors"]), "basis.mortality", "value") == SURVIVORS
    assert rows(endowment(mortality=RATES["formula"]), "basis.mortality", "value") == [
        0.03,
        0.012,
        1.05,
        0.002,
    ]
    assert rows(endowment(mortality=RATES["listed by year"]), "basis.mortality") == ["1", "2", "4"]
    assert rows(endowment(mortality=RATES["cases"]), "basis.mortality.cases.male", "derivative") == [0]
    spread = endowment(interest={"curve": SPOTS, "spread": 0.01})
    assert rows(spread, "basis.interest") == ["0.5", "1", "2", "3.5", "5", "10", "spread"]
    assert rows(spread, "basis.interest", "value") == [*SPOTS["rate"], 0.01]


@pytest.mark.parametrize("between", ["step", "linear"])
def test_look_up_tables(between):
    factors = pl.DataFrame({"sex": list("MMFF"), "year": [0, 9, 0, 9], "factor": [1.1, 1.3, 0.8, 0.95]})
    tables = {
        "wear": {"file": factors, "keys": ["sex", "year"], "value": "factor", "between": between},
        "level": {"values": {0: 0.01, 3: "base * 2", 10: "3%"}, "between": between},
        "class": {"values": {"male": 1.2, "female": "1 - base"}},
    }
    mortality = {"force": "level(t) * wear(sex, t) * class(sex)"}
    assert check(endowment(rest={"tables": tables}, base=0.008, mortality=mortality)) == set()


def test_the_numbers_of_the_other_sections():
    spec = {
        "product": "multi-state",
        "states": ["paying", "paid up", "dead"],
        "policy": {"term": 3, "bonus": [0.01, "2%", 0.03]},
        "basis": {"interest": [0.02, 0.03, 0.04]},
        "formulas": {"fee": "1.5%", "scaled(x)": 2.5},
        "accounts": {"fund": {"opening": 1000, "growth": [0.05, 0.04, 0.03], "change": 120, "frequency": 4}},
        "transition": [
            {"move": "paying -> paid up", "probability": [0.1, 0.2, 0.15], "frequency": 1, "factor": 0.6},
            {"move": ["paying -> dead", "paid up -> dead"], "rate": {"force": 0.02, "scale": [1, 2, 3]}},
        ],
        "payment": [
            {"name": "death", "on": "* -> dead", "amount": "fund * (1 - fee + bonus) * scaled(t)"},
            {"name": "income", "state": ["paying", "paid up"], "amount": [10, 20, 30]},
        ],
    }
    assert check_policy(spec, together=True) == {("policy.term", "")}
    assert rows(spec, "accounts.fund") == ["opening", *(f"growth, year {n}" for n in (1, 2, 3)), "change"]


def test_inputs_that_move_a_date_or_stand_on_a_threshold_have_no_derivative():
    spec = endowment(
        **{"waiting": 2.3, "loaded": 1, "margin": 0.5, "extra": 0.004, "instalments": 2},
        mortality={"table": ULTIMATE, "age_shift": -1, "scale": "1.2 if margin > 0.1 else missing_table(1)"},
        lapse={"force": "(extra if t > waiting else 0) + (extra if loaded >= 1 else 0)"},
        rest={"tables": {"missing_table": {"file": "absent.csv", "keys": "a", "value": "b"}}},
    )
    spec["policy"]["premium_frequency"] = "instalments"
    assert check(spec) == {
        *(("basis.waiting", ""), ("basis.loaded", ""), ("basis.instalments", "")),
        ("basis.mortality", "age_shift"),
    }


def test_a_scale_of_zero_may_hide_a_table_that_is_too_short():
    spec = endowment(
        short={"table": ULTIMATE.head(3)}, weight=0, mortality={"force": "0.01 + weight * short"}
    )
    gradient = thiele.value(spec).gradient()
    assert gradient.filter(input="basis.weight")["derivative"].to_list() == [None]
    spec["basis"] = {"interest": 0.03, "mortality": {"force": 0.01}}
    assert gradient.filter(input="basis.mortality")["derivative"].to_list() == pytest.approx(
        rows(spec, "basis.mortality", "derivative")
    )


def test_what_a_plugin_works_out_in_python(own_registry):
    class InNumpy(thiele.Law):
        name: ClassVar[str] = "in-numpy"
        level: float
        slope: float = 0.1
        from_age_of: int = 60

        def intensity(self, age):
            return self.level * np.exp(self.slope * (age - 60)) * (age >= self.from_age_of)

    class InText(thiele.Law):
        name: ClassVar[str] = "in-text"
        level: float
        slope: float

        def formula(self):
            return f"{self.level} * exp(slope * t)"

    class Doubled(thiele.Product):
        name: ClassVar[str] = "doubled"
        grant: float
        fee: float

        def contract(self):
            moves = [thiele.Transition(move="alive -> dead", rate=rate) for rate in ("mortality", "accident")]
            amount = f"{2 * self.grant} + fee" if self.fee > 0 else 0
            paid = thiele.Payment(name="grant", on="alive -> dead", amount=amount)
            return thiele.Contract(states=["alive", "dead"], transitions=moves, payments=[paid])

    for plugin in (InNumpy, InText, Doubled):
        thiele.register(plugin)
    basis = {
        "interest": 0.03,
        "mortality": {"law": "in-numpy", "level": 0.01, "slope": 0.1, "from_age_of": 61},
    }
    basis["accident"] = {"law": "in-text", "level": 0.002, "slope": 0.05}
    policy = {"entry_age": 60, "term": 5, "grant": 5000, "fee": 100}
    assert check_policy({"product": "doubled", "policy": policy, "basis": basis}) == {
        *(("basis.mortality", "from_age_of"), ("basis.accident", "level")),
        *(("policy.entry_age", ""), ("policy.term", ""), ("policy.grant", "")),
    }


def test_a_table_by_claim_duration(monkeypatch):
    spec = endowment(mortality={"table": "claims.xml", "clock": "policy", "beyond": "repeat"})
    spec["policy"] = {"entry_age": 60, "term": 2, "sum_assured": 1000, "premium": 0}

    def value(step=0.0):
        by_claim = Series((60, 0), np.array([[0.2, 0.1], [0.18, 0.09]]) + step)
        table = RateTable("claims", "q", by_claim=by_claim, periods=np.array([0.25, 0.5, 1]))
        monkeypatch.setattr(Reader, "rate_table", lambda *_: table)
        return thiele.value(spec)

    gradient = value().gradient().filter(input="basis.mortality")
    assert gradient["key"].to_list() == ["60, from 0.25", "60, from 0.5", "61, from 0.25", "61, from 0.5"]
    steps = 1e-5 * np.eye(4).reshape(4, 2, 2)
    differences = [(value(step).reserve() - value(-step).reserve()) / 2e-5 for step in steps]
    assert gradient["derivative"].to_list() == pytest.approx(differences, rel=1e-6)


GENERATORS = {
    "correlated": {
        "interest": {"model": "hull-white", "curve": SPOTS, "reversion": 0.1, "volatility": 0.01},
        "equity": {"model": "lognormal", "volatility": "0.5 * vol"},
        "vol": 0.3,
    },
    "vasicek": {
        "interest": {"model": "vasicek", "start": 0.02, "mean": 0.04, "reversion": 0.15, "volatility": 0.01},
        "equity": {"model": "lognormal", "volatility": 0.2, "drift": 0.06},
    },
    "cbd": {
        "equity": 0.05,
        "mortality": {
            **{"model": "cbd", "start": [-3.3, 0.1], "drift": [-0.02, 0.0004]},
            **{"volatility": [0.03, 0.0015], "correlation": 0.5, "centre": 75},
        },
    },
    "lee-carter": {
        "equity": 0.05,
        "mortality": {
            "model": "lee-carter",
            "a": "-10.5 + 0.095 * age",
            "b": 0.02,
            "start": 0,
            "drift": -1.2,
            "volatility": 1.8,
        },
    },
}


@pytest.mark.parametrize("name", GENERATORS)
def test_generators_on_the_same_draws(name):
    spec = endowment(4, **GENERATORS[name])
    spec["policy"] = {"entry_age": 60, "term": 4, "sum_assured": 1000, "premium": 200}
    spec["payment"] = [{"name": "linked", "state": "alive", "at": 4, "amount": "500 * index(equity) ** 2"}]
    spec["figures"] = {"held": {"payments": "linked"}, "squared": "held ** 2 / 500"}
    spec["scenarios"] = {"count": 8, "frequency": 1}
    if "vol" in spec["basis"]:
        spec["scenarios"]["correlations"] = {"interest": {"equity": 0.4}}
    assert check_policy(spec, "squared", together=True) <= {("policy.term", ""), ("policy.entry_age", "")}
