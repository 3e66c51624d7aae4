"""Salaries, service tables, and defined-benefit and defined-contribution plans."""

from math import e, log

import polars as pl
import pytest
from casebook import Casebook, force, value

import thiele
from thiele import service_table

case = Casebook("pensions")

STANDARD = {"law": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124}
OLDER = force("0.0007 + 0.00005 * 10 ** (0.04 * age)")
FORCES = {
    "mortality": STANDARD,
    "withdrawal": force("0.1 if age < 35 else 0.05 if age < 45 else 0.02 if age < 60 else 0"),
    "ill_health": force(0.001),
    "retirement": force("0.1 if age >= 60 else 0"),
}
AT_60 = [{"age": 60, "share": "30%"}]


def by_age(first, text):
    return dict(enumerate(map(float, text.split()), first))


SCALE = by_age(
    32,
    """1.169 1.260 1.359 1.461 1.566 1.674 1.783 1.894 2.005 2.115 2.225 2.333 2.438 2.539 2.637 2.730 2.816
    2.897 2.970 3.035 3.091 3.139 3.186 3.234 3.282 3.332 3.382 3.432 3.484 3.536 3.589 3.643 3.698""",
)
IN_SERVICE = by_age(
    35,
    """218834 207872 197455 187555 178147 169206 160708 152631 144954 137656 130719 127904 125140 122428
    119763 117145 114572 112042 109553 107102 104688 102308 99960 97642 95351
    65160 58700 52860 47579 42805""",
)
AT_YEAR_END = {age - 1: n for age, n in IN_SERVICE.items() if age > 35} | {64: 38488}
EXITS = {
    "withdrawal": by_age(
        35,
        """10665 10131 9623 9141 8682 8246 7832 7438 7064 6708 2586 2530 2476 2422 2369 2317 2266 2216 2166
        2118 2070 2023 1976 1930 1884 0 0 0 0 0""",
    ),
    "ill_health": by_age(
        35,
        """213 203 192 183 174 165 157 149 141 134 129 127 124 121 118 116 113 111 108 106 103 101 99 96 94
        62 56 50 45 41""",
    ),
    "retirement": by_age(35, "0 " * 25 + "6188 5573 5018 4515 4061"),
    "death": by_age(
        35,
        """83 84 84 85 86 87 89 90 93 95 100 106 113 121 130 140 151 163 176 190 206 224 243 264 288
        210 212 213 214 215""",
    ),
}
SCALED = {"tables": {"scale": {"values": SCALE, "between": "linear"}}}
COUNTED = {"survivors": "l(age)", **{f"{cause}_exits": f"{cause}_count(age)" for cause in EXITS}}
ONLY_RETIREMENT = {"withdrawal_factor": 0, "ill_health_factor": 0}


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def test_the_standard_service_table():
    table = service_table(on_forces(entry_age=20, design="flat", accrual=1, frequency=1), radix=1e6)
    asked = [
        *((age, False, "in_service") for age in (55, 57)),
        (58, False, "to_deferred"),
        *((60, exact, "to_retired") for exact in (True, False)),
        (60, False, "to_ill-health"),
        *((age, False, "in_service") for age in (61, 63)),
        *((63, False, column) for column in ("to_retired", "to_dead")),
        (65, True, "to_retired"),
    ]
    expected = [each["value"] for each in Casebook("published").expected["standard-service-table"]]
    assert [row(table, age, exact)[column] for age, exact, column in asked] == pytest.approx(
        expected, rel=1e-8
    )


def db(basis, rest=None, **policy):
    return value("db-pension", {"interest": "5%", **basis}, rest, **policy)


def on_forces(basis=None, **policy):
    return db(FORCES | (basis or {}), SCALED, retirements=AT_60, **policy)


def on_table(basis=None, rounding="ill_health", retiring=27926, **policy):
    """The table's numbers are rounded, so the exits of one cause are those that make them add up."""
    left = AT_YEAR_END | {59: IN_SERVICE[60] + retiring}
    rest = {age: sum(EXITS[cause][age] for cause in EXITS if cause != rounding) for age in IN_SERVICE}
    exits = EXITS | {rounding: {age: IN_SERVICE[age] - left[age] - rest[age] for age in rest}}
    tables = {"l": {"values": IN_SERVICE}, **{f"{c}_count": {"values": n} for c, n in exits.items()}}
    policy = {"exit_timing": "middle", "retirements": [{"age": 60, "share": retiring / left[59]}], **policy}
    rest = {"tables": tables | SCALED["tables"]}
    return db({"mortality": STANDARD, **COUNTED, **(basis or {})}, rest, **policy)


def read(*formulas, rest=None, **policy):
    """Formulas as a member in service has them today."""
    figures = {f"f{place}": formula for place, formula in enumerate(formulas)}
    policy = {"accrual": 1, "funding_method": "projected", "frequency": 1, **policy}
    found = db({"mortality": STANDARD}, {**(rest or SCALED), "figures": figures}, **policy).figures
    return [found[name] for name in figures]


def annuity(age, mortality, interest="5%", **policy):
    basis = {"mortality": mortality, "interest": interest}
    return db(basis, state="retired", entry_age=age, pension=1, state_duration=0, **policy).reserve()


def final_average(**policy):
    at_65 = {"formula": "accrued_pension / years_served", "at": {"age": 65}}
    return read(at_65, average_years=3, **policy)[0]


@case("salary-growing-continuously")
def _():
    return read("salary_rate(10)", "earnings(11)", entry_age=30, salary=30_000, salary_growth="4%")


@case("salary-with-yearly-review-date")
def _():
    member = {"entry_age": 30, "salary": 30_000, "salary_growth": "4%", "salary_review": 0.25}
    return read("earnings(11)", "earnings(12)", "earnings(11.5) / earnings(1)", **member)


@case("salary-scale-from-rate-function")
def _():
    rest = {
        "formulas": {"linear(s)": "1 + s / 1000"},
        "accounts": {"earned": {"change": "linear(t)", "frequency": "continuous"}},
    }
    member = {"entry_age": 30, "salary": 1, "salary_growth": e - 1}
    return read(
        "(earned(2) - earned(1)) / earned(1)", "linear(1) / linear(0)", "earnings(1)", rest=rest, **member
    )


@case("final-average-from-last-years-earnings")
def _():
    member = {"entry_age": 35, "salary": 75_000, "salary_is": "last-year"}
    return final_average(salary_growth="4%", **member), final_average(salary_scale="scale", **member)


@case("final-average-from-current-salary-rate")
def _():
    member, geometric = {"entry_age": 55, "salary": 100_000}, {"formulas": {"scale(x)": "1.04 ** x"}}
    return (
        final_average(salary_growth="4%", **member),
        final_average(salary_scale="scale", salary_is="coming-year", rest=geometric, **member),
        final_average(salary_scale="scale", rest=geometric, **member),
        final_average(salary_scale="scale", **member),
    )


@case("dc-contribution-rate-for-target")
def _():
    his, hers = force("0.0004 + 4e-6 * 1.13 ** age"), force("0.0002 + 1e-6 * 1.135 ** age")
    basis = {"interest": "5.5%", "mortality": his, "spouse_mortality": hers}
    member = {"entry_age": 25, "salary": 1, "salary_growth": "4%", "fund_growth": "10%"}
    member |= {"spouse_entry_age": 21, "spouse_share": "60%"}
    saving_all = value("dc-pension", basis, member_contribution=1, **member).figures
    couple = db(basis, state="retired", entry_age=65, spouse_entry_age=61, pension=1, spouse_share=1)
    widow = annuity(61, hers, "5.5%")
    aiming = {"member_contribution": "solve", "target_ratio": "65%", **member}
    finals = ({}, {"final_salary": "salary_rate(39.5)"}, {"final_salary": "salary_rate(39)"})
    return (
        couple.present_values["pension"],
        widow,
        widow - couple.present_values["spouse_pension"],
        saving_all["annuity_price"],
        saving_all["projected_fund"],
        *(value("dc-pension", basis, **aiming, **final).solved["member_contribution"] for final in finals),
    )


def exits(table):
    return [table[f"to_{state}"].sum() for state in ("deferred", "ill-health", "retired", "dead")]


def row(table, age, exact=False):
    return table.filter(age=age, exact=exact).row(0, named=True)


@case("exit-probabilities-with-exact-age-retirement")
def _():
    v = on_forces(entry_age=35, design="flat", accrual=1, frequency="continuous")
    table = service_table(v, radix=1)
    return (
        v.probability(10, "active"),
        row(table, 60, exact=True)["in_service"],
        v.probability(25, "active"),
        row(table, 65, exact=True)["to_retired"],
        *exits(table),
        1 - v.probability(30, "dead"),
    )


@case("service-table-from-forces")
def _():
    table = service_table(on_forces(entry_age=20, design="flat", accrual=1, frequency=1), radix=1e6)
    at_60, at_65 = row(table, 60, exact=True), row(table, 65, exact=True)
    return (
        *(row(table, 20)[f"to_{state}"] for state in ("deferred", "ill-health", "dead")),
        *(row(table, age)["to_deferred"] for age in (21, 32, 35, 45, 59)),
        *(row(table, age)["in_service"] for age in (21, 35, 45, 55)),
        at_60["in_service"],
        at_60["to_retired"],
        *(row(table, 60)[column] for column in ("in_service", "to_retired", "to_ill-health")),
        *(row(table, 64)[column] for column in ("to_retired", "to_dead")),
        at_65["to_retired"],
    )


@case("probabilities-from-service-table")
def _():
    member = {"entry_age": 35, "design": "flat", "accrual": 1, "frequency": 1}
    table = service_table(on_table(**member), radix=1)
    _, ill, _, _ = exits(service_table(on_table(rounding="death", **member), radix=1))
    withdrawn, _, retired, dead = exits(table)
    alone = {"q": [EXITS["death"][age] / IN_SERVICE[age] for age in IN_SERVICE], "from_age": 35}
    life = value("term", {"interest": 0, "mortality": alone}, entry_age=35, term=30, sum_assured=1)
    return row(table, 65, True)["to_retired"], withdrawn, ill, retired, dead, *life.probability([2, 2.5, 30])


@case("member-contributions-from-35")
def _():
    member = {"entry_age": 35, "salary": 100_000, "salary_growth": "4%", "accrual": 0, "frequency": 1}
    earned_in_month = "0.06 * 12 * (1 - 1.04 ** (-1 / 12)) / log(1.04)"
    valued = (
        on_forces({"interest": "6%"}, member_contribution="6%", **member),
        on_forces({"interest": "6%"}, member_contribution=earned_in_month, **member),
        on_table(
            {"interest": "6%"},
            member_contribution="6%",
            exit_timing="continuous",
            retiring=93085 - 65160,
            **member,
        ),
    )
    return [v.present_values["member_contributions"] for v in valued]


FINAL_SALARY = {"salary_is": "last-year", "salary_scale": "scale", "average_years": 3}
AGED_55 = {"entry_age": 55, "service": 20, "salary": 50_000, "accrual": "1.5%", **FINAL_SALARY}


@case("final-salary-age-retirement")
def _():
    accrued = [{"formula": "accrued_pension", "at": {"age": age}} for age in (60, 60.5)]
    valued = [plan(**AGED_55, **ONLY_RETIREMENT) for plan in (on_table, on_forces)]
    return *read(*accrued, accrue_for=0, **AGED_55), *(v.figures["projected_liability"] for v in valued)


@case("final-salary-age-retirement-flat-mortality")
def _():
    v = on_table({"mortality": force(0.01)}, accrue_for=0, **AGED_55, **ONLY_RETIREMENT)
    return annuity(62, force(0.01)), v.reserve()


@case("deferred-pension-on-withdrawal")
def _():
    member = {"entry_age": 35, "service": 10, "salary": 100_000, "accrual": "2%", "accrue_for": 0}
    member |= {"guarantee": 5, "retirement_factor": 0, "ill_health_factor": 0, **FINAL_SALARY}
    values = [
        plan(revaluation=rate, **member).reserve() for rate in (0, "3%") for plan in (on_table, on_forces)
    ]
    return annuity(65, STANDARD, guarantee=5), *values


@case("death-in-service-salary-multiple")
def _():
    member = {"entry_age": 55, "salary": 100_000, "salary_growth": "4%", "accrual": 0, "frequency": 1}
    return [plan(death_benefit="4 * earnings(t)", **member).reserve() for plan in (on_forces, on_table)]


@case("guaranteed-pension-of-equal-value")
def _():
    member = {"entry_age": 65, "service": 30, "salary": 100_000, "salary_growth": "3%", "accrual": "2%"}
    (standard,) = read("accrued_pension", salary_is="last-year", average_years=3, **member)
    plain, guaranteed = (annuity(65, OLDER, "6%", frequency=1, guarantee=years) for years in (0, 10))
    figures = {"worth": {"kind": "benefit", "target": standard * plain}}
    swapped = {"state": "retired", "entry_age": 65, "state_duration": 0, "frequency": 1, "guarantee": 10}
    v = db({"mortality": OLDER, "interest": "6%"}, {"figures": figures}, pension="solve", **swapped)
    return standard, plain, guaranteed, v.solved["pension"]


UNIT_CREDIT = [
    f"{method}_{what}" for method in ("projected", "traditional") for what in ("liability", "normal_cost")
]


@case("projected-and-traditional-unit-credit")
def _():
    member = {
        "entry_age": 50,
        "service": 20,
        "salary": 50_000,
        "salary_is": "last-year",
        "salary_growth": "4%",
    }
    figures = db({"mortality": STANDARD}, accrual="1.5%", **member).figures
    return annuity(65, STANDARD), *read("earnings(15)", **member), *(figures[name] for name in UNIT_CREDIT)


@case("normal-cost-with-mid-year-retirements")
def _():
    def figures(**policy):
        member = {"entry_age": 61, "service": 35, "design": "flat", "accrual": 1000, **ONLY_RETIREMENT}
        return on_table({"interest": "6%"}, **member, **policy).figures

    whole = figures()
    soon, later = (figures(accrue_for=1, retirement_factor=when)["benefits"] for when in ("t < 1", "t > 1"))
    return whole["projected_liability"], soon, later, whole["projected_normal_cost"]


def book(basis, members, **policy):
    spec = {"product": "db-pension", "policy": {"funding_method": "traditional", **policy}, "basis": basis}
    return thiele.value_portfolio(spec, pl.DataFrame(members))


def worth_at_65(price, interest=0):
    """A mortality after retirement that gives this price to a pension paid continuously."""
    return {"pensioner_mortality": force(1 / price - log(1 + interest)), "interest": interest}


FLAT = {"design": "flat", "frequency": "continuous"}


@case("plan-totals-and-unfunded-liability")
def _():
    basis = {"mortality": force(log(4) / 20), **worth_at_65(10)}
    members = {"entry_age": [25, 45], "service": [0, 20], "count": [8, 2]}
    plan = book(basis, members, accrual=360, assets=5000, **FLAT)
    names = ("traditional_liability", "traditional_normal_cost", "unfunded_liability")
    return plan.policies["traditional_liability"][1] / 2, *(plan.totals[name] for name in names)


@case("normal-cost-a-year-later")
def _():
    basis = {"mortality": {"q": [0.04, 0, 0, 0, 0], "from_age": 60}, **worth_at_65(11.616541472222, 0.06)}
    members = {"entry_age": [60, 61, 61, 61, 61], "count": [100, 1, 92, 96, 100]}
    return book(basis, members, accrual=120, **FLAT).policies["traditional_normal_cost"]


@case("experience-gain-over-a-year")
def _():
    year = {"last_unfunded_liability": 50_000, "last_normal_cost": "10000 / 1.06", "last_interest": "6%"}
    year |= {"contributions_paid": 13_910, "contributions_paid_at": 1, "assets": 70_000}
    members = {"entry_age": [65, 70], "state": ["retired"] * 2, "pension": [5_000, 6_500]}
    totals = book(worth_at_65(10, 0.06), members, **year, **FLAT).totals
    return totals["expected_unfunded_liability"], totals["unfunded_liability"], totals["gain"]


@case("normal-cost-with-vested-leavers")
def _():
    basis = {"mortality": {"q": [0.019, 0.021]}, "withdrawal": {"q": [0.05 / 0.981, 0.06 / 0.979]}}
    member = {"entry_age": 63, "service": 5, "vesting": 5, "accrual": 120, "withdrawal_timing": "end"}
    figures = db(basis | worth_at_65(8.736, 0.07), **member, **FLAT).figures
    return figures["traditional_normal_cost"], figures["traditional_liability"]


@case("normal-cost-of-death-benefit")
def _():
    deaths = "257 if age == 64 else 204 if age == 65 else 0"
    basis = {"survivors": "29919 - (257 if age > 64 else 0)", "death_exits": deaths, "mortality": STANDARD}
    member = {"entry_age": 50, "retirement_age": 66, "accrual": 0, "exit_timing": "middle"}
    v = db(basis, death_benefit_per_year="10000 if age < 65 else 15000", **member, **FLAT)
    return [v.figures["traditional_normal_cost"]]


@case("two-member-plan-with-two-retirement-ages")
def _():
    mortality = OLDER | {"fractional": "uniform"}
    early, late = (annuity(age, mortality, "6%") for age in (64.5, 65))
    rules = {"accrual": "1.7%", "salary_is": "coming-year", "salary_growth": "2%", "salary_review": 0}
    rules |= {"retirements": [{"age": 64.5, "share": 0.5}], "salary_scale": "scale"}
    rest = {
        "formulas": {"scale(x)": "0.95 * 1.02 if x < entry_age else 1"},
        "figures": {"ratio": {"formula": "accrued_pension / earnings(t)", "at": {"age": 65}}},
    }

    def figures(only="1", **member):
        supplied = f"({only}) * (9.5613 / {early} if age < 65 else 1)"
        basis = {"mortality": mortality, "interest": "6%"}
        return db(basis, rest, retirement_factor=supplied, **rules, **member).figures

    member = {"entry_age": 64, "service": 29, "salary": 100_000}
    a, b = figures(entry_age=25, salary=60_000), figures(**member)
    return (
        early,
        late,
        a["ratio"],
        b["ratio"],
        a["traditional_liability"] + b["traditional_liability"],
        a["traditional_normal_cost"],
        figures("age < 65", **member)["benefits"],
        figures("age == 65", **member)["benefits"],
        b["traditional_normal_cost"],
        a["projected_normal_cost"],
        b["projected_normal_cost"],
    )


@case("two-life-annuity-by-survivor")
def _():
    basis = {"interest": force(7 / 120), "mortality": force(1 / 40), "spouse_mortality": force(1 / 24)}
    couple = {"entry_age": 65, "spouse_entry_age": 60, "frequency": "continuous"}
    pensioner = db(basis, state="retired", pension=100, spouse_share=1, **couple)
    shares = {"form": "joint-and-survivor", "first_life_share": 0.7, "survivor_share": 0.5}
    return (
        pensioner.present_values["pension"],
        db(basis, state="spouse", pension=100, **couple).reserve(),
        value("reversionary", basis, annuity=100, **shares, **couple).reserve(),
        pensioner.reserve(),
    )


@case("premium-for-two-causes-of-death")
def _():
    basis = {"interest": force(0.05), "one": force(0.02), "two": force(0.04)}
    policy = {"causes": ["one", "two"], "one_benefit": 3, "two_benefit": 1, "term": "life"}
    v = value("multi-decrement", basis, claims_paid="immediately", premium_frequency="continuous", **policy)
    return v.present_values["one"] + v.present_values["two"], v.solved["premium"]
