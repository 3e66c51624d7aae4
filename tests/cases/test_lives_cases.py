"""Two lives."""

from casebook import Casebook, covariance, force, price, slope, value

case = Casebook("lives")
EITHER = ["both", "first-only", "spouse-only"]
LAST = {"status": "last-survivor"}
AGES = {"entry_age": 40, "spouse_entry_age": 50}
DE_MOIVRE = {"interest": 0.05, "mortality": {"law": "de-moivre", "omega": 100}}


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def two(x, y, interest=0, **entries):
    return {"interest": interest, "mortality": x, "spouse_mortality": y, **entries}


def uniform(omega, alpha=1):
    return {"law": "de-moivre", "omega": omega, "alpha": alpha}


def couple(basis, **policy):
    return value("joint-life", basis, **{"sum_assured": 1, "premium": 0, **policy})


def contingent(basis, *order, **policy):
    return couple(basis, status="contingent", order=list(order), **policy).reserve()


def shared(basis, both, first, spouse, **policy):
    """A continuous annuity of these amounts, by who is alive."""
    shares = {"first_life_share": first / both, "survivor_share": spouse / both}
    return value(
        "reversionary",
        basis,
        form="joint-and-survivor",
        annuity=both,
        frequency="continuous",
        **shares,
        **policy,
    )


def density(v, states, t):
    """Of the time at which `states` are left."""
    return -slope(lambda s: v.probability(s, states), t)


@case("different-joint-laws-same-status")
def _():
    newborn = {"entry_age": 0, "spouse_entry_age": 0}
    a = couple(two(uniform(10, 3), uniform(10)), **newborn)
    b = couple(two(uniform(10, 2), uniform(10, 2)), **newborn)
    c = couple(two(force("3 * t^2 / (1000 - t^3)"), force("1 / (10 - t)")), term=5)
    d = couple(two(force("2 * t / (100 - t^2)"), force("2 * t / (100 - t^2)")), term=5)
    yield from (v.probability(4, states) for states in ("both", EITHER) for v in (a, b))
    yield from (v.probability(4, "dead") for v in (c, d))


@case("dependent-density-first-death")
def _():
    # Joint survival is 1 / (1 + 2s + 3t). What follows the first death does not matter here.
    basis = two(force("2 / (1 + 5 * t)"), force("3 / (1 + 5 * t)"))
    v = couple(basis, term=10)
    yield v.probability(1, "both")
    yield density(v, "both", 1)
    yield density(v, "both", 1) / v.probability(1, "both")
    # The forces keep one ratio, so x's share of first deaths is the same over any term.
    yield contingent(basis, "first", term=10) / v.reserve()


@case("dependent-density-expectations")
def _():
    # These tails are too heavy to settle in years, so the clock is t = log(1 + years): a year is exp(t) dt.
    # While both live each has the force 2 / (1 + 2 years); a survivor 3 / (1 + years + years at the death).
    married = force("2 * exp(t) / (2 * exp(t) - 1)")
    basis = {
        "interest": 0,
        "mortality": married,
        "bereaved_mortality": force("3 * exp(t) / (exp(t) + exp(entered) - 1)"),
    }
    years = {"annuity": "exp(t)", "frequency": "continuous", "term": 25}
    yield price("joint-life", basis, **years)
    yield price("joint-life", basis, **years, **LAST)
    for died in (0.5, 1.5):
        now = {"duration": "log(3)", "state": "first-only", "state_duration": f"log(3 / (1 + {died}))"}
        yield price("joint-life", basis, **years, **LAST, **now)


@case("de-moivre-joint-life")
def _():
    v = couple(DE_MOIVRE, **AGES)
    yield from (v.probability(10, "both"), v.probability(55, "both"), density(v, "both", 10))
    yield density(v, "both", 10) / v.probability(10, "both")
    yield couple(DE_MOIVRE, **AGES, duration=10).probability(15, "both")
    yield v.expectancy("both").mean
    yield couple(DE_MOIVRE, **AGES, term=20).expectancy("both").mean


@case("de-moivre-last-survivor")
def _():
    v = couple(DE_MOIVRE, **AGES, **LAST)
    yield from (v.probability(t, "dead") for t in (30, 55))
    yield from (density(v, EITHER, t) for t in (30, 55))
    yield density(v, EITHER, 30) / v.probability(30, EITHER)
    yield from (v.expectancy(EITHER).mean, v.expectancy(EITHER).variance)
    yield v.expectancy(EITHER, curtate=True).mean


@case("constant-force-life-expectancy")
def _():
    basis = two(force(0.02), force(0.03), interest=0.05)
    life, ten = couple(basis), couple(basis, term=10)
    yield from (life.expectancy("both").mean, life.expectancy("both").variance)
    yield from (v.expectancy("both", curtate=True).mean for v in (life, ten))
    yield life.expectancy(EITHER).mean
    yield ten.expectancy(EITHER, curtate=True).mean


@case("year-of-first-death-from-table")
def _():
    v = couple(two({"q": [0.01, 0.02, 0.02]}, {"q": [0.01, 0.03, 0.03]}), term=3)
    yield from (v.probability(t, "both") for t in (1, 2, 3))
    moves = v.moves().head(3)
    yield from moves["both -> first-only"] + moves["both -> spouse-only"]


@case("last-survivor-from-table")
def _():
    basis = two({"q": [0.01, 0.01, 0.02]}, {"q": [0.02, 0.03, 0.03]})
    yield from (couple(basis, term=3, **LAST).probability(t, EITHER) for t in (1, 2, 3))
    yield couple(basis, term=3, deferral=2, **LAST).reserve()


@case("lifetime-covariances")
def _():
    def time_spent(*weights):
        return shared(two(uniform(50), uniform(30)), *weights, entry_age=0, spouse_entry_age=0)

    first_death, x, second_death = time_spent(1, 0, 0), time_spent(1, 1, 0), time_spent(1, 1, 1)
    with_x = covariance(time_spent(2, 1, 0).variance(), x.variance(), first_death.variance())
    yield from (first_death.reserve(), with_x + x.reserve() * first_death.reserve(), with_x)
    yield covariance(time_spent(2, 1, 1).variance(), first_death.variance(), second_death.variance())


@case("dies-first-constant-force")
def _():
    return (contingent(two(force(0.05), force(0.08)), "spouse", term=term) for term in (10, "life"))


@case("dies-second-de-moivre")
def _():
    basis, ages = two(uniform(80), uniform(90)), {"entry_age": 40, "spouse_entry_age": 35}
    yield contingent(basis, "spouse", "first", term=25, **ages)
    yield contingent(basis, "spouse", "first", **ages)
    yield contingent(basis, "first", term=25, **ages)
    yield contingent(basis, "first", "spouse", term=25, **ages)


@case("common-shock-constant-force")
def _():
    basis = two(force(0.02), force(0.03), common_shock=force(0.005))
    v = couple(basis)
    yield couple(basis, first_sum_assured=0, spouse_sum_assured=0).reserve()
    for states in (["both", "first-only"], ["both", "spouse-only"], "both", EITHER):
        yield v.probability(10, states)
    yield from (density(v, "both", 10), density(v, EITHER, 10))


@case("joint-term-insurance-life-table")
def _():
    x = {"l": [88038, 87203, 86291, 85304], "from_age": 60}
    y = {"l": [76191, 74507, 72717, 70811], "from_age": 70}
    v = couple(two(x, y, 0.06), entry_age=60, spouse_entry_age=70, term=3)
    return *(v.probability(t, "both") for t in (1, 2, 3)), v.reserve()


@case("continuous-and-contingent-insurance")
def _():
    basis, now = two(force(0.02), force(0.03), force(0.05)), {"claims_paid": "immediately"}
    first, second = couple(basis, **now), couple(basis, **now, **LAST)
    yield from (first.reserve(), second.reserve())
    for order in (["first"], ["spouse"], ["spouse", "first"], ["first", "spouse"]):
        yield contingent(basis, *order, **now)
    each = couple(basis, **now, **LAST, first_death_benefit=1)
    yield covariance(each.variance(), first.variance(), second.variance())


@case("benefits-on-first-and-second-death")
def _():
    first, second = couple(DE_MOIVRE, **AGES), couple(DE_MOIVRE, **AGES, **LAST)
    v = couple(DE_MOIVRE, **AGES, **LAST, first_death_benefit=200_000, sum_assured=100_000)
    yield from (first.reserve(), second.reserve(), v.reserve(), v.variance())
    each = couple(DE_MOIVRE, **AGES, **LAST, first_death_benefit=1)
    yield covariance(each.variance(), first.variance(), second.variance())


@case("reserves-by-who-survives")
def _():
    joint, last = (couple(DE_MOIVRE, **AGES, premium="solve", **status) for status in ({}, LAST))
    yield from (joint.solved["premium"], joint.reserve(10, "both"), last.solved["premium"])
    yield from (last.reserve(10, state) for state in EITHER)


@case("reversionary-annuity")
def _():
    for terms in ({}, {"term": 20, "timing": "arrears"}, {"frequency": "continuous"}):
        yield value(
            "reversionary", DE_MOIVRE, entry_age=50, spouse_entry_age=40, annuity=1, **terms
        ).reserve()


@case("joint-and-survivor-continuous-annuity")
def _():
    basis = two(force(0.05), force(0.03), force(0.06))
    return shared(basis, 1, 0, 0).reserve(), shared(basis, 40_000, 10_000, 10_000).reserve()


@case("annuity-rate-depends-on-survivor")
def _():
    basis = two(force("3 / 40"), force("2 / 35"), force("19 / 280"))
    amounts = [(1, 1, 0), (1, 0, 1), (1, 0, 0), (25_000, 10_000, 15_000)]
    return (shared(basis, *by_survivor).reserve() for by_survivor in amounts)


@case("last-survivor-net-premium")
def _():
    basis = {"interest": 0.07, "mortality": {"q": 0.53301445485091}}
    yield couple(basis, **LAST).reserve()
    yield couple(basis, **LAST, sum_assured=75_000, premium="solve").solved["premium"]
