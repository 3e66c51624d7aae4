"""Standard models of the profession."""

from importlib.resources import files
from math import log, sqrt

from casebook import Casebook, force, price, slope, value

import thiele

case = Casebook("published")
SULT = {"interest": 0.05, "mortality": {"law": "sult"}}
CONTINUOUS = {"premium_frequency": "continuous", "claims_paid": "immediately"}


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def example(name, **policy):
    return thiele.value(thiele.load(files("thiele.specs") / "examples" / f"{name}.toml"), **policy)


def force_at(rate, **policy):
    """A formula that names a rate reads its force."""
    return value(
        "annuity", {"interest": 0, "mortality": rate}, annuity="mortality", term=1, **policy
    ).reserve()


def annuity(age, basis=SULT, **policy):
    return value("annuity", basis, entry_age=age, annuity=1, **policy).reserve()


def k2013_prices(sex, risk):
    basis = {"interest": force(0.03), "mortality": {"law": "k2013", "risk": risk}}
    life = {"entry_age": 50, "entry_year": 2023, "sex": sex, "term": 20, "premium_frequency": "single"}
    yield value("term", basis, sum_assured=2e6, claims_paid="immediately", **life).solved["premium"]
    yield value("pure-endowment", basis, sum_assured=500_000, **life).solved["premium"]


@case("k2013-oslo-endowment")
def _():
    return *k2013_prices("female", "death"), example("endowment").solved["premium"]


@case("k2013-other-variants")
def _():
    for variant in [("male", "death"), ("male", "survival"), ("female", "survival")]:
        yield from k2013_prices(*variant)
    for age, sex in [(10, "male"), (67, "male"), (100, "male"), (100, "female"), (112, "female")]:
        yield force_at({"law": "k2013", "risk": "death"}, entry_age=age, entry_year=2030, sex=sex)


@case("sult-single-life")
def _():
    from_20 = value("annuity", SULT, entry_age=20, annuity=1)
    yield from (100_000 * from_20.probability(age - 20, "alive") for age in (21, 31, 65, 82, 100))
    yield from (annuity(age) for age in (45, 61, 64, 65))
    yield from (price("whole-life", SULT, entry_age=age, sum_assured=1) for age in (45, 60, 61))
    yield price("endowment", SULT, entry_age=60, term=20, sum_assured=1)
    yield annuity(70, term=10)
    yield price("pure-endowment", SULT, entry_age=65, term=20, sum_assured=1)


@case("sult-second-moment")
def _():
    unit = value("whole-life", SULT, entry_age=45, sum_assured=1, premium=0)
    yield unit.variance() + unit.reserve() ** 2
    yield sqrt(value("whole-life", SULT, entry_age=45, sum_assured=200_000).variance())


@case("sult-mthly-annuities")
def _():
    kinds = [(1, "arrears"), (4, "arrears"), (1, "advance"), (4, "advance")]
    for age in (20, 80):
        yield from (annuity(age, frequency=m, timing=timing) for m, timing in kinds)
        yield from (annuity(age, term=10, frequency=m, timing=timing) for m, timing in kinds[:2] + kinds[3:])
    yield annuity(65, frequency=12)
    yield price("joint-life", SULT, entry_age=65, spouse_entry_age=65, annuity=1, frequency=12)


@case("sult-joint-life-endowment")
def _():
    for benefit in [
        {"annuity": 1},
        {"sum_assured": 1},
        {"maturity_benefit": 1, "term": 20},
        {"annuity": 1, "term": 20},
    ]:
        yield price("joint-life", SULT, entry_age=65, spouse_entry_age=65, **benefit)
    v = example("joint-life")
    yield from (v.solved["premium"], v.reserve(10), v.reserve(11))


@case("select-full-preliminary-term")
def _():
    at_4, at_5 = ({"interest": i, "mortality": {"law": "standard-select"}} for i in (0.04, 0.05))
    policy = {"entry_age": 50, "sum_assured": 100_000}
    net = value("whole-life", at_4, **policy)
    initial = {"initial_expense": 250, "initial_expense_per_premium": "50%"}
    gross = value(
        "whole-life", at_4, **policy, **initial, renewal_expense=25, renewal_expense_per_premium="3%"
    )
    yield net.probability(1, "dead")
    yield value("whole-life", at_4, **policy, duration=1).probability(2, "dead")
    yield from (annuity(50, at_5), price("whole-life", at_5, entry_age=50, sum_assured=1))
    yield from (gross.net_premium(), gross.solved["premium"])
    yield from gross.net_premium([0, 1], preliminary_term=True)
    yield from (gross.net_reserve(10), gross.reserve(1), gross.reserve(10))
    yield from gross.net_reserve([2, 10], preliminary_term=True)


SICKNESS_DEATH = {
    "interest": 0.05,
    "sickness": force("4e-4 + 3.47e-6 * exp(0.138 * age)"),
    "mortality": force("5e-4 + 7.58e-5 * exp(0.087 * age)"),
    "recovery": force("3.47e-6 * exp(0.138 * (110 - age))"),
    "sick_mortality": {"of": "mortality", "scale": 1.4},
}


def units(basis, **policy):
    """Present values of 1 a year while healthy (premium) or sick (income), and of 1 on death."""
    return value("disability", basis, premium=1, income=1, sum_assured=1, **CONTINUOUS, **policy)


@case("sickness-death-table")
def _():
    for name, age in [("sickness", 60), ("mortality", 60), ("recovery", 60), ("sick_mortality", 65)]:
        reading = {"payment": [{"name": "force", "state": "healthy", "at": 0, "amount": name}]}
        v = value("disability", SICKNESS_DEATH, rest=reading, entry_age=age, term=1, income=0, premium=0)
        yield v.present_values["force"]
    for age, years in [(55, 10), (50, 20)]:
        v = units(SICKNESS_DEATH, entry_age=age, term="life")
        yield from (v.probability(years, state) for state in ("healthy", "sick"))
    for age, state, payment in [
        (50, "healthy", "premium"),
        (70, "healthy", "premium"),
        (70, "sick", "premium"),
        (65, "healthy", "income"),
        (65, "sick", "premium"),
        (65, "sick", "income"),
        (65, "sick", "death"),
    ]:
        yield units(SICKNESS_DEATH, entry_age=age, term="life", state=state).present_values[payment]


@case("sickness-death-continuous-policy")
def _():
    v = value(
        "disability",
        SICKNESS_DEATH,
        entry_age=55,
        term="life",
        income=12_000,
        sum_assured=100_000,
        **CONTINUOUS,
    )
    yield from (v.solved["premium"], v.reserve(10, "healthy"), v.reserve(10, "sick"))
    yield slope(lambda t: v.reserve(t, "sick"), 10, step=0.02)


@case("disability-income-thiele")
def _():
    unit = example("disability", premium=1, income=1, sum_assured=1).present_values
    yield from (unit["premium"], unit["income"], unit["death"], example("disability").solved["premium"])
    v = example("multi-state", premium=5500)
    yield from (v.reserve(0, "healthy"), v.reserve(10, "healthy"), v.reserve(10, "sick"))


@case("standard-service-table")
def _():
    table = thiele.decrement_table(example("multi-decrement"), radix=1_000_000)

    def at(age, column):
        return table[column][age - 20]

    yield from (at(55, "survivors"), at(57, "survivors"), at(58, "withdrawal_exits"))
    # A row counts the exits in (age, age + 1], so those at exactly 60 are in the row of 59.
    yield from (at(59, "retirement_exits"), at(60, "retirement_exits"), at(60, "ill_health_exits"))
    yield from (at(61, "survivors"), at(63, "survivors"), at(63, "retirement_exits"), at(63, "death_exits"))
    # Through the year, the force of retirement is 100 times that of ill health.
    yield at(64, "retirement_exits") - 100 * at(64, "ill_health_exits")


@case("profit-test-term")
def _():
    basis = {"interest": 0.04, "mortality": {"q": "0.011 + 0.001 * t"}}
    bases = {"bases": {"experience": {"interest": 0.055, "mortality": {"q": "0.01 + 0.001 * t"}}}}
    expenses = {"initial_expense": "400 + 0.2 * premium", "renewal_expense_per_premium": "3.5%"}
    v = value("term", basis, bases, term=10, sum_assured=100_000, premium=1500, renewal_start=0, **expenses)
    net, bare, zeroised = (v.profit_test(0.1, reserves=kind) for kind in ("net", "none", "zeroised"))
    yield from (v.net_premium(), *v.net_reserve([1, 5]), *net.periods["signature"].gather([1, 5, 10]))
    yield from (net.npv, net.irr, net.margin, bare.npv, zeroised.periods["opening"][4], zeroised.npv)
    yield net.premium_for(0.05)


@case("norberg-g82-moments")
def _():
    basis = {
        "interest": force(log(1.045)),
        "mortality": {"law": "g82"},
        "sickness": {"law": "g82", "risk": "disability"},
        "recovery": force(0.005),
    }

    def policy(premium, income, death):
        return value(
            "disability",
            basis,
            entry_age=30,
            term=30,
            premium=premium,
            income=income,
            sum_assured=death,
            **CONTINUOUS,
        )

    def moments(v, t, state, sign=1):
        return sign * v.reserve(t, state), v.variance(t, state), sign * v.moment(3, t, state, central=True)

    combined = policy("solve", 0.5, 1)
    yield combined.solved["premium"]
    yield from moments(policy(0, 0, 1), 0, "healthy")
    for v, t, sign in [(policy(1, 0, 0), 0, -1), (policy(0, 1, 0), 0, 1), (combined, 12, 1)]:
        for state in ("healthy", "sick"):
            yield from moments(v, t, state, sign)


@case("am92-select-from-xtbml")
def _():
    basis = {"interest": 0.04, "mortality": {"table": "soa:2360", "select_rows": "attained-age"}}
    yield value("annuity", basis, entry_age=40, annuity=1).probability(25, "alive")
    yield value("annuity", basis, entry_age=60, annuity=1, duration=1).probability(2, "dead")
    yield from (annuity(age, basis) for age in (40, 60))
