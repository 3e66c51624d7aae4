"""Premiums, reserves and losses on one life."""

from math import sqrt

from casebook import Casebook, force, price, slope, value

case = Casebook("reserves")
CONTINUOUS = {"premium_frequency": "continuous", "claims_paid": "immediately"}
MAKEHAM = {"interest": 0.06, "mortality": {"law": "makeham", "a": 0.0007, "b": 0.00005, "c": "10 ** 0.04"}}
# The same law's probabilities at whole ages, with deaths uniform in between.
UNIFORM = {
    "interest": 0.06,
    "mortality": {
        "q": "1 - exp(-0.0007 - 0.00005 * 10 ** (0.04 * age) * (10 ** 0.04 - 1) / log(10 ** 0.04))"
    },
}


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def yearly(interest, q):
    return {"interest": interest, "mortality": {"q": q}}


def loss(product, interest, dies_in, **policy):
    """The loss that is realised if death falls in this policy year: the reserve when that is certain."""
    return value(product, yearly(interest, f"1 if policy_year == {dies_in} else 0"), **policy).reserve()


def rolled_forward(basis, fund, premiums, sum_assured):
    """The policy whose maturity benefit is the reserve that `fund` and these yearly premiums grow to."""
    premium = [fund + premiums[0], *premiums[1:]]
    return value(
        "endowment",
        basis,
        term=len(premiums),
        premium=premium,
        sum_assured=sum_assured,
        maturity_benefit="solve",
    )


def closing(*terms):
    return rolled_forward(*terms).solved["maturity_benefit"]


@case("whole-life-realised-loss")
def _():
    premium = value("whole-life", yearly(0.06, 0.00917561391743), sum_assured=1).solved["premium"]
    yield premium
    yield loss("whole-life", 0.06, 20, sum_assured=50_000, premium=50_000 * premium, duration=10)


@case("whole-life-surrender-and-paid-up")
def _():
    basis = yearly(0.05, "0.00111640337371 if policy_year <= 10 else 0.0125")
    v = value("whole-life", basis, sum_assured=100_000)
    yield from (v.solved["premium"], v.reserve(10))
    yield 100_000 * v.paid_up_factor(10)
    yield closing(yearly(0.05, 0), 0, [v.solved["premium"]] * 10, 0)


@case("accumulated-cost-of-insurance")
def _():
    basis = yearly(0.246470496423, 0.125475889088)
    yield from (price(product, basis, term=5, sum_assured=1) for product in ("term", "pure-endowment"))
    yield -value("term", basis, term=5, sum_assured=10_000, premium=0).retrospective_reserve(5)


@case("short-table-terminal-and-initial-reserves")
def _():
    basis = {"interest": 0.065, "mortality": {"l": [250, 217, 161, 107, 62, 28, 0], "from_age": 80}}
    v = value("whole-life", basis, entry_age=80, sum_assured=1)
    yield from (v.solved["premium"], *v.reserve([1, 2, 3, 4, 5]))
    yield from (*v.initial_reserve([0, 1, 2, 3, 4, 5]), v.retrospective_reserve(3))


@case("net-amount-at-risk-from-initial-reserve")
def _():
    v = rolled_forward(yearly(0.07, 0.04), 540, [0], 1000)
    return v.reserve(1), v.amount_at_risk(1)


@case("two-year-reserve-roll-forward")
def _():
    return rolled_forward(yearly(0.07, [0.04, 0.03]), 4000, [450, 450], 10_000).reserve([1, 2])


@case("term-roll-forward-falling-reserve")
def _():
    return rolled_forward(yearly(0.045007198, [0.02, 0.025]), 1345, [742.9840868] * 2, 50_000).reserve([1, 2])


@case("limited-pay-roll-forward")
def _():
    yield closing(yearly(0.06, 0.02), 520, [60], 1000)


def losses_and_moments(product, interest, q, **policy):
    """The loss on death in each year and on survival, its mean, variance and deviation; the valuation."""
    policy["term"] = len(q)
    v = value(product, yearly(interest, q), **policy)
    losses = [loss(product, interest, year, **policy) for year in range(1, len(q) + 2)]
    return [*losses, v.reserve(), v.variance(), sqrt(v.variance())], v


@case("term-last-two-years-loss")
def _():
    return losses_and_moments("term", 0.06, [0.98, 0.97], sum_assured=55_000, premium=9350)[0]


@case("term-variance-by-policy-year")
def _():
    figures, v = losses_and_moments("term", 0.07, [0.05, 0.06], sum_assured=1000, premium=45.84476636)
    return *figures, *v.variance_by_year()["variance"], v.reserve(1)


@case("endowment-variance-by-policy-year")
def _():
    figures, v = losses_and_moments(
        "endowment", 0.06, [0.05, 0.1, 0.15], sum_assured=1000, premium=289.7217264
    )
    return *figures, *v.variance_by_year()["variance"], v.reserve(1), v.reserve(2)


@case("three-year-endowment-loss")
def _():
    policy = {"term": 3, "sum_assured": 80_000, "duration": 1}
    v = value("endowment", yearly(0.06, [0.02, 0.05, 0.1]), **policy)
    yield v.solved["premium"]
    yield from (loss("endowment", 0.06, year, **policy, **v.solved) for year in (2, 3))
    yield from (v.reserve(), sqrt(v.variance()))


SUM = {"sum_assured": 1000}
DEFERRED = {"annuity": 1000, "deferral": 20, "premium": "solve"}
RANGE = {
    "whole life": ("whole-life", SUM),
    "10-pay whole life": ("whole-life", {**SUM, "premium_term": 10}),
    "term": ("term", {**SUM, "term": 20}),
    "pure endowment": ("pure-endowment", {**SUM, "term": 20}),
    "endowment": ("endowment", {**SUM, "term": 20}),
    "10-pay endowment": ("endowment", {**SUM, "term": 20, "premium_term": 10}),
    "deferred insurance": ("whole-life", {**SUM, "deferral": 20, "premium_term": 20}),
    "deferred annuity-due": ("annuity", DEFERRED),
    "deferred annuity-immediate": ("annuity", {**DEFERRED, "timing": "arrears"}),
    "deferred continuous annuity": ("annuity", {**DEFERRED, "frequency": "continuous"}),
}


def product_range(case_id, basis, **terms):
    @case(case_id)
    def _():
        valued = {}
        for expected in case.expected[case_id]:
            label, figure = expected["what"].split(": ")
            if label not in valued:
                product, policy = RANGE[label]
                valued[label] = value(product, basis, entry_age=40, **policy, **terms)
            v, t = valued[label], figure.split()[-1]
            if figure == "premium per year":
                yield v.solved["premium"]
            else:
                yield v.reserve(int(t)) if figure.startswith("reserve") else sqrt(v.variance(int(t)))


product_range("annual-product-range", MAKEHAM)
product_range("continuous-product-range", MAKEHAM, **CONTINUOUS)
product_range("year-end-benefit-continuous-premium-range", MAKEHAM, premium_frequency="continuous")
product_range("monthly-premium-year-end-benefit-range", UNIFORM, premium_frequency=12)


@case("de-moivre-whole-life-continuous")
def _():
    basis = {"interest": force(0.07), "mortality": {"law": "de-moivre", "omega": 100}}
    v = value("whole-life", basis, entry_age=45, sum_assured=40_000, **CONTINUOUS)
    return v.solved["premium"] / 40_000, v.reserve(15), v.amount_at_risk(15), v.variance(15)


@case("de-moivre-loss-quantiles")
def _():
    basis = {"interest": force(0.07), "mortality": {"law": "de-moivre", "omega": 100}}
    v = value("whole-life", basis, entry_age=45, sum_assured=40_000, **CONTINUOUS)
    spread = v.distribution(15)
    return 1 - spread.cdf(v.reserve(15)), *spread.quantile([0.25, 0.5, 0.75])


@case("constant-force-loss-distribution")
def _():
    v = value("whole-life", {"interest": force(0.06), "mortality": force(0.04)}, sum_assured=1, **CONTINUOUS)
    cdf = v.distribution(10).cdf
    return v.solved["premium"], v.reserve(10), v.variance(10), *cdf([-0.5, 0, 0.5]), slope(cdf, 0)


@case("decreasing-term-negative-reserves")
def _():
    policy = {"term": 4, "sum_assured": [10_000, 5000, 4000, 1000]}
    v = value("term", yearly(0.06, [0.01, 0.02, 0.01, 0.02]), **policy)
    yield from (v.solved["premium"], *v.reserve([1, 2, 3, 4]))
    flows = value("term", yearly(0.06, [0, 0, 1, 0]), **policy, **v.solved).cashflows()
    cash = [flows["death"][year + 1] / 1.06 - flows["premium"][year] for year in range(4)]
    yield from cash
    yield from (cash[year] + (year < 2) * v.reserve(year + 1) / 1.06 - v.reserve(year) for year in range(3))


def face_plus_reserve(product, mu, t, **policy):
    v = value(product, {"interest": 0.08, "mortality": force(mu)}, sum_assured="1000 + reserve", **policy)
    return v.solved["premium"], v.reserve(t), v.variance(t)


@case("whole-life-face-plus-reserve")
def _():
    return face_plus_reserve("whole-life", 0.01, 10)


@case("term-face-plus-reserve")
def _():
    return face_plus_reserve("term", 0.02, 5, term=10)


@case("deferred-annuity-reserve-returned-on-death")
def _():
    v = value("annuity", MAKEHAM, entry_age=45, death_benefit="reserve", **DEFERRED)
    return v.solved["premium"], *v.reserve([10, 20, 25])


@case("exponential-benefit-and-premium")
def _():
    basis = {"interest": force(0.06), "mortality": force(0.01)}
    growing = {"sum_assured": "1000 * exp(0.03 * t)", "premium_pattern": "exp(0.02 * t)"}
    v = value("whole-life", basis, duration=10, **growing, **CONTINUOUS)
    yield from (v.solved["premium"], v.present_values["death"], v.present_values["premium"], v.reserve())
    yield from (
        v.retrospective_reserve(),
        slope(value("whole-life", basis, **growing, **CONTINUOUS).reserve, 10, step=0.1),
    )


@case("premium-frequency-and-fractional-age-rule")
def _():
    for basis in (MAKEHAM, UNIFORM):
        for m in (1, 2, 12):
            v = value("whole-life", basis, entry_age=70, premium_frequency=m, **SUM)
            yield from (v.solved["premium"], v.reserve(10))


def with_expenses(**premium):
    basis = {"interest": 0.045, "mortality": {"law": "de-moivre", "omega": 95}}
    policy = {"entry_age": 45, "sum_assured": 40_000}
    expenses = {
        "initial_expense": 500,
        "initial_expense_per_premium": "4%",
        "renewal_start": 0,
        "renewal_expense": 20,
        "renewal_expense_per_sum_assured": 0.0012,
        "renewal_expense_per_premium": "1%",
        "claim_expense": 600,
    }
    return value("whole-life", basis, **policy, **expenses, **premium)


@case("gross-net-and-expense-reserve")
def _():
    v = with_expenses()
    yield from (v.solved["premium"], v.net_premium() / 40_000)
    for t in (1, 10):
        yield from (v.reserve(t), v.net_reserve(t), v.expense_reserve(t))


@case("limited-pay-term-gross-reserve-in-force")
def _():
    q = [0.00439575618685] * 2 + [0.00561280634124] * 3 + [0.00677049051417] * 5 + [0.0120456981873] * 5
    basis = yearly(0.06, q)
    yield price("term", basis, term=15, sum_assured=1)
    yield from (value("annuity", basis, term=term, annuity=1).reserve() for term in (15, 5))
    expenses = {
        "renewal_expense": 275,
        "renewal_expense_per_sum_assured": 0.0025,
        "renewal_expense_per_premium": "1%",
    }
    policy = {"term": 15, "sum_assured": 90_000, "premium": 1532.416116, "premium_term": 5}
    yield value("term", basis, renewal_start=0, **policy, **expenses).reserve()


@case("gross-reserve-first-two-years")
def _():
    rate = {"q": [0.00099206, 0.00102376, 0.00597577567445], "from_age": 30, "beyond": "repeat"}
    initial = {"initial_expense": 700, "initial_expense_per_premium": "5%"}
    renewal = {"renewal_expense": 1000, "renewal_expense_per_premium": "1%"}
    v = value(
        "whole-life",
        {"interest": 0.06, "mortality": rate},
        entry_age=30,
        sum_assured=50_000,
        **initial,
        **renewal,
    )
    return v.solved["premium"], v.reserve(1), v.reserve(2)


@case("asset-share-with-opening-fund")
def _():
    yield from with_expenses().asset_share([1, 2, 10])
    yield from with_expenses(premium=1300).asset_share([1, 2, 10], opening=250)


@case("reserve-within-one-policy-year")
def _():
    v = rolled_forward(yearly(0.06, 0.05), 450, [250], 1000)
    return *v.reserve([0.2, 0.4, 0.6, 0.8, 1]), 0.6 * 700 + 0.4 * v.reserve(1)


@case("fractional-duration-exact-and-approximate")
def _():
    exact, uniform = (
        value("endowment", b, entry_age=60, term=20, sum_assured=10_000) for b in (MAKEHAM, UNIFORM)
    )
    premium, (opening, ending) = exact.solved["premium"], exact.reserve([10, 11])
    yield from (premium, opening, ending)
    for s in (0.25, 0.5):
        terminal, unearned = (1 - s) * opening + s * ending, (1 - s) * premium
        yield from (exact.reserve(10 + s), uniform.reserve(10 + s), terminal, unearned, terminal + unearned)
