"""Competing decrements."""

from casebook import Casebook, covariance, force, slope, value

import thiele

case = Casebook("decrements")
COUNTS = {
    "survivors": "left_one(age) + left_two(age)",
    "one_exits": "left_one(age) - left_one(age + 1)",
    "two_exits": "left_two(age) - left_two(age + 1)",
}


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def group(basis, rest=None, **policy):
    policy = {"causes": ["one", "two"], "premium": 0, **policy}
    return value("multi-decrement", {"interest": 0, **basis}, rest, **policy)


def dependent(q):
    return {"q": q, "dependent": True}


def by_eventual_cause(first_age, one, two):
    tables = {"left_one": one, "left_two": two}
    return {"tables": {name: {"values": dict(enumerate(left, first_age))} for name, left in tables.items()}}


def leaves(member, age, start, end, causes=("one", "two")):
    """The probability that a member of this age leaves between two ages."""
    v = member(age)
    return v.probability(end - age, list(causes)) - v.probability(start - age, list(causes))


@case("cohort-counts-by-eventual-cause")
def _():
    v = group(COUNTS, by_eventual_cause(0, [75, 70, 50, 0], [175, 155, 75, 0]), entry_age=0, term=3)
    table = thiele.decrement_table(v, radix=250).head(3)
    return *table["survivors"], *table["one_exits"], *table["two_exits"]


@case("probabilities-from-cause-counts")
def _():
    counts = by_eventual_cause(
        30, [10263, 10128, 10034, 9897, 9764, 9683], [8965, 8896, 8818, 8744, 8687, 8604]
    )

    def member(age):
        return group(COUNTS, counts, entry_age=age, term={"age": 35})

    yield member(31).probability(3, "active")
    asked = [
        (30, 30, 33),
        (31, 31, 33, ["two"]),
        (31, 33, 35),
        (30, 32, 34, ["one"]),
        (31, 33, 34),
        (32, 34, 35, ["one"]),
    ]
    yield from (leaves(member, *question) for question in asked)


@case("probabilities-from-dependent-rates")
def _():
    rates = {"one": [0.005, 0.006, 0.007, 0.008, 0.01], "two": [0.01, 0.01, 0.02, 0.02, 0.03]}
    basis = {cause: {**dependent(q), "from_age": 60} for cause, q in rates.items()}

    def member(age):
        return group(basis, entry_age=age, term={"age": 65})

    yield member(61).probability(3, "active")
    asked = [
        (60, 60, 63),
        (61, 61, 63, ["two"]),
        (61, 63, 64),
        (62, 64, 65, ["one"]),
        (61, 63, 65),
        (60, 62, 64, ["one"]),
    ]
    yield from (leaves(member, *question) for question in asked)


def each_alone(basis, term):
    return [group({cause: rate}, causes=[cause], term=term) for cause, rate in basis.items()]


@case("competing-forces-with-limiting-age")
def _():
    basis = {"one": force("2 / (40 - t)"), "two": force("5 / (40 - t)")}
    v, alone = group(basis, term=40), each_alone(basis, 40)
    yield v.probability(10, "active")
    yield from (slope(lambda t, left=left: v.probability(t, left), 10) for left in (["one", "two"], "one"))
    yield from (v.probability(t, cause) for t in (10, 40) for cause in basis)
    yield from (single.probability(10, "active") for single in alone)
    yield slope(lambda t: alone[0].probability(t, "one"), 10)


CONSTANT = {"one": force(0.01), "two": force(0.03)}


@case("competing-constant-forces")
def _():
    v = group(CONSTANT, term="life", one_benefit=1, two_benefit=1)
    yield from (v.probability(10, state) for state in ("active", "one", "two"))
    yield from (v.present_values[cause] for cause in CONSTANT)
    yield from (single.probability(10, "active") for single in each_alone(CONSTANT, 10))


@case("random-cohort-exit-counts")
def _():
    one, two, both = (
        group(CONSTANT, term=10, one_benefit=a, two_benefit=b) for a, b in [(1, 0), (0, 1), (1, 1)]
    )
    figures = (
        one.reserve(),
        two.reserve(),
        one.variance(),
        covariance(both.variance(), one.variance(), two.variance()),
    )
    return (1000 * figure for figure in figures)


RATES = {"one": 0.05, "two": 0.02}


@case("uniform-in-multiple-decrement-table")
def _():
    for convert in (thiele.independent_rates, thiele.dependent_rates):
        yield from (q for (q,) in convert(RATES, "uniform-together").values())


@case("uniform-in-single-decrement-tables")
def _():
    v = group({cause: {"q": q} for cause, q in RATES.items()}, term=1)
    yield from (v.probability(1, cause) for cause in RATES)
    yield from (q for (q,) in thiele.independent_rates(RATES, "uniform").values())


@case("withdrawal-at-year-end")
def _():
    basis = {"death": {"q": 0.01}, "withdrawal": {"q": 0.03}}
    v = group(basis, causes=list(basis), term=1, withdrawal_frequency=1)
    return (v.probability(1, cause) for cause in basis)


@case("asset-share-one-year")
def _():
    basis = {"interest": 0.065, "death": dependent(0.04), "surrender": dependent(0.05)}
    benefits = {"death_benefit": 50_000, "surrender_benefit": 6000, "renewal_expense_per_premium": "6%"}
    v = group(basis, causes=["death", "surrender"], term=20, duration=10, premium=550, **benefits)
    yield v.asset_share(11, opening=6700)


@case("gross-premium-with-cash-values")
def _():
    v = value(
        "term",
        {
            "interest": 0.05,
            "mortality": dependent([0.01, 0.015, 0.02]),
            "lapse": dependent([0.1, 0.05, 0.03]),
        },
        term=3,
        sum_assured=50_000,
        surrender_value=[100, 250, 0],
        surrender_paid="end-of-year",
        initial_expense=60,
        initial_expense_per_premium="20%",
        renewal_expense=10,
        renewal_expense_per_premium="5%",
    )
    return v.solved["premium"], *v.asset_share([1, 2])


@case("retirement-at-exact-ages")
def _():
    basis = {
        "interest": 0.05,
        "retirement": force("0.1 if 60 <= age < 65 else 0"),
        "death": force(0.01),
        "withdrawal": force("0.02 if 45 <= age < 60 else 0"),
        "ill_health": force(0.001),
    }
    exact = [
        {"move": "active -> retirement", "probability": p, "at": {"age": age}}
        for age, p in [(60, 0.3), (65, 1)]
    ]

    def member(age, **policy):
        causes = ["retirement", "death", "withdrawal", "ill_health"]
        return group(basis, {"transition": exact}, causes=causes, entry_age=age, term={"age": 65}, **policy)

    v = member(58)
    yield v.probability(2, "retirement")
    yield retired_on_the_day(v, 7)
    yield from (v.probability(7, cause) for cause in ("retirement", "death", "withdrawal", "ill_health"))
    yield group({"death": basis["death"]}, causes=["death"], term=3).probability(3, "active")
    benefit = "0 if age < 63 else 10000 if age < 64 else 15000"
    yield member(50, death_benefit=benefit, claims_paid="immediately").reserve()


def retired_on_the_day(v, t, gap=1e-5):
    """The jump in the probability of having retired, its left limit being found by extrapolation."""
    before = 2 * v.probability(t - gap, "retirement") - v.probability(t - 2 * gap, "retirement")
    return v.probability(t, "retirement") - before


@case("death-in-service-normal-cost")
def _():
    basis = {
        "interest": 0.05,
        "survivors": [117145] * 14 + [117145 - 214],
        "death_exits": [0] * 13 + [214, 215],
    }
    mid_year = {"death_frequency": 1, "death_timing": "middle", "claims_paid": "immediately"}
    benefit = "0 if age < 63 else 10000 if age < 64 else 15000"
    yield group(basis, causes=["death"], entry_age=50, term=15, death_benefit=benefit, **mid_year).reserve()
