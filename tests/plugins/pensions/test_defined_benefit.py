"""Defined benefits against sums and integrals written here, and members whose data cannot be right."""

import json
import runpy
from math import exp, floor, log

import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad

import thiele

V = 1 / 1.05
FORCES = {"mortality": 0.01, "withdrawal": 0.04, "ill_health": 0.005}
MEMBER = {"entry_age": 55, "service": 20, "salary": 40_000, "salary_growth": "3%", "accrual": "1 / 60"}


def spec(forces, **policy):
    rates = {name: {"force": force} for name, force in forces.items()}
    return {"product": "db-pension", "policy": policy, "basis": {"interest": "5%", **rates}}


def value(forces, **policy):
    return thiele.value(spec(forces, **policy))


def near(expected):
    return pytest.approx(expected, rel=1e-8)


def integral(function, end=10):
    return sum(quad(function, year, year + 1, epsabs=0, epsrel=1e-12)[0] for year in range(end))


def earnings(t):
    return quad(lambda s: 40_000 * 1.03**s, t - 1, t)[0]


def pensions(mu, spouse_mu, stay=0.0, arrears=False):
    """The member's pension, its guarantee of 5 years and the spouse's: quarterly, and rising 2% a year."""
    dates = np.arange(arrears, 2000) / 4
    dates = dates[dates > stay] if arrears else dates[dates >= stay]
    years = np.ceil(dates) - 1 if arrears else np.floor(dates)
    worth = 1.02 ** (years - floor(stay)) * V ** (dates - stay) / 4
    dead = 1 - np.exp(-mu * (dates - stay))
    widowed = dead * np.exp(-spouse_mu * (dates - stay))
    return np.array([worth @ (1 - dead), worth @ (dead * (years < 5)), 0.8 * 0.5 * worth @ widowed])


PAYOUT = {"frequency": 4, "escalation": "2%", "guarantee": 5, "spouse_share": "50%", "married": "80%"}
PAYOUT |= {"spouse_entry_age": 50}
LATER = {"pensioner_mortality": 0.3, "ill_health_mortality": 0.4, "spouse_mortality": 0.25}


@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize(("state", "mu"), [("retired", 0.3), ("ill-health", 0.4)])
def test_a_pensioner_part_way_through_the_guarantee(state, mu, timing):
    member = {"state": state, "entry_age": 67, "state_duration": 2.1, "pension": 9000, "timing": timing}
    v = value(LATER, **member, **PAYOUT)
    own, guarantee, spouse = 9000 * pensions(mu, 0.25, 2.1, timing == "arrears")
    name = "pension" if state == "retired" else "ill_health_pension"
    assert v.present_values == near({name: own, "guarantee": guarantee, "spouse_pension": spouse})
    assert v.figures["traditional_liability"] == near(own + guarantee + spouse)
    assert v.figures["projected_normal_cost"] == 0


def test_a_deferred_member_with_revaluation_a_lump_sum_and_a_spouse():
    member = {"state": "deferred", "entry_age": 55, "pension": 3000, "revaluation": "2.5%", "lump_sum": 3}
    v = value(FORCES | LATER, early_spouse_share="40%", **member, **PAYOUT)
    at_65 = 3000 * (1.025 * V) ** 10 * exp(-0.1)
    dates = np.arange(1, 2000) / 4

    def on_death(t):
        due = dates[dates > t]
        widow = (1.02 ** (np.floor(due) - floor(t)) * V**due * np.exp(-0.25 * (due - t))).sum() / 4
        return 0.01 * exp(-0.01 * t) * 0.8 * 0.4 * 3000 * 1.025**t * widow

    early = sum(quad(on_death, k / 4, (k + 1) / 4)[0] for k in range(40))
    assert v.present_values["early_spouse_pension"] == near(early)
    assert v.reserve() == near(at_65 * (3 + pensions(0.3, 0.25).sum()) + early)


def test_every_benefit_of_a_member_in_service_by_each_method():
    rules = {"lump_sum": 2, "revaluation": "2.5%", "vesting": 22, "death_benefit": "3 * earnings(t)"}
    rules |= {"retirements": [{"age": 60, "share": 0.3}], "early_reduction": "4%", "ill_health_factor": 1.25}
    v = value(FORCES | LATER, **MEMBER, **PAYOUT, **rules)
    retired, ill = (2 + pensions(mu, 0.25).sum() for mu in (0.3, 0.4))

    def benefits(serving, rising):
        def pension(t):
            return (20 + min(t, serving)) / 60 * earnings(min(t, rising))

        def staying(t):
            return V**t * exp(-0.055 * t) * (0.7 if t > 5 else 1)

        def leaving(t):
            deferred = (t > 2) * (1.025 * V * exp(-0.01)) ** (10 - t) * retired
            death = 3 * earnings(t) * (t < serving)
            return staying(t) * (pension(t) * (0.04 * deferred + 0.005 * 1.25 * ill) + 0.01 * death)

        return integral(leaving) + retired * (staying(5) * 0.3 * 0.8 * pension(5) + staying(10) * pension(10))

    months = np.arange(1, 121) / 12
    salaries = (
        40_000 / 12 * (1.03 * V) ** months * np.exp(-0.055 * months) * np.where(months > 5, 0.7, 1)
    ).sum()
    assert v.figures == near(
        {
            "benefits": benefits(10, 10),
            "projected_liability": benefits(0, 10),
            "projected_normal_cost": benefits(1, 10) - benefits(0, 10),
            "traditional_liability": benefits(0, 0),
            "traditional_normal_cost": benefits(1, 1) - benefits(0, 0),
            "salaries": salaries,
            "contribution_rate": (benefits(10, 10) - benefits(0, 10)) / salaries,
        }
    )


SIMPLE = {"mortality": 0.01, "pensioner_mortality": 0.3}
AT_65 = V**10 * exp(-0.1) / (0.3 + log(1.05))  # a pension of 1, paid continuously


@pytest.mark.parametrize("rate", [0, 0.02])
def test_career_average(rate):
    member = {"design": "career-average", "pension": 8000, "career_revaluation": rate, **MEMBER}
    figures = value(SIMPLE, frequency="continuous", **member).figures

    def worth(years, revalued):
        earned = integral(lambda t: 40_000 * 1.03**t / 60 * (1 + rate) ** (revalued - t), years)
        return (8000 * (1 + rate) ** revalued + earned) * AT_65

    assert figures["benefits"] == near(worth(10, 10))
    assert figures["projected_normal_cost"] == near(worth(1, 10) - worth(0, 10))
    assert figures["traditional_liability"] == near(worth(0, 0))
    assert figures["traditional_normal_cost"] == near(worth(1, 1) - worth(0, 0))


def test_a_review_on_the_last_day_raises_neither_the_pension_nor_that_month_s_contribution():
    rules = {"salary_review": 0, "average_years": 0, "member_contribution": "5%", "frequency": "continuous"}
    v = value(SIMPLE, **MEMBER, **rules)
    months = np.arange(1, 121) / 12
    paid = 0.05 * 40_000 / 12 * 1.03 ** (np.ceil(months) - 1) * V**months * np.exp(-0.01 * months)
    assert v.present_values["member_contributions"] == near(paid.sum())
    assert v.present_values["pension"] == near(30 / 60 * 40_000 * 1.03**9 * AT_65)
    assert v.figures["traditional_liability"] == near(20 / 60 * 40_000 * AT_65)


def test_a_member_may_be_given_from_joining_or_from_today():
    rules = {"frequency": "continuous", "exit_timing": "middle", "salary_review": 0.25}
    today = value(FORCES | SIMPLE, **MEMBER | {"service": 20.4}, **rules)
    joined = {name: given for name, given in MEMBER.items() if name != "service"}
    since = value(FORCES | SIMPLE, **joined | {"entry_age": 34.6, "duration": 20.4}, **rules)
    for name in ("benefits", "projected_liability", "traditional_normal_cost"):
        assert since.figures[name] == near(today.figures[name])


def test_solve_gives_the_level_contribution_of_a_new_member():
    rules = {"frequency": "continuous", "contribution_frequency": "continuous", "service": 0}
    v = value(SIMPLE, **MEMBER | rules, member_contribution="4%", employer_contribution="solve")
    rate = 10 / 60 * earnings(10) * AT_65 / integral(lambda t: 40_000 * (1.03 * V * exp(-0.01)) ** t)
    assert (v.solved["employer_contribution"], v.figures["contribution_rate"]) == near((rate - 0.04, rate))


def test_members_past_their_retirement_age_retire_today():
    price = 1 / (0.3 + log(1.05))
    active = value(FORCES | SIMPLE, frequency="continuous", **MEMBER | {"entry_age": 67})
    deferred = value(SIMPLE, frequency="continuous", entry_age=67, state="deferred", pension=100)
    assert (active.reserve(), deferred.reserve()) == near((20 / 60 * earnings(0) * price, 100 * price))


def test_one_who_leaves_after_the_normal_pension_age_is_not_forgotten():
    forces = {"mortality": 0, "withdrawal": 0.1, "pensioner_mortality": 0.3}
    member = {"entry_age": 62, "service": 10, "design": "flat", "accrual": 1, "accrue_for": 0}
    v = value(forces, normal_pension_age=60, frequency="continuous", **member)
    assert v.reserve() == near(10 * V**3 / (0.3 + log(1.05)))


def test_members_whose_data_contradict_each_other_are_left_out(folder, command):
    (folder / "members.csv").write_text(
        "id,state,entry_age,service,salary,pension,state_duration\n"
        "good,retired,70,,,1000,5\n"
        "veteran,active,30,20,30000,,\n"
        "unpaid,active,40,5,0,,\n"
        "unknown,active,40,,30000,,\n"
        "both,active,40,5,30000,800,\n"
        "nothing,retired,70,,,0,5\n"
        "blank,deferred,50,,,,\n"
        "child,retired,70,,,1000,60\n"
        "astray,pensioner,70,,,1000,5\n"
    )
    (folder / "plan.toml").write_text(
        'product = "db-pension"\n[policy]\naccrual = 0.02\nfrequency = "continuous"\nassets = 2000\n'
        "[basis]\ninterest = { force = 0.05 }\nmortality = { force = 0.2 }\n"
    )
    book = thiele.value_portfolio("plan.toml", "members.csv")
    causes = dict(book.rejected.select("id", "cause").rows())
    expected = {
        "veteran": "service would have begun before age 15",
        "unpaid": "a member in service has no salary",
        "unknown": "service: the cell is empty",
        "both": "a member in service has a pension",
        "nothing": "a pensioner has no pension",
        "blank": "pension: the cell is empty",
        "child": "state_duration is longer than this adult life",
        "astray": 'no state "pensioner"',
    }
    assert causes.keys() == expected.keys()
    assert [name for name, words in expected.items() if words not in causes[name]] == []
    assert book.totals["unfunded_liability"] == near(1000 / 0.25 - 2000)
    run = command("value", "plan.toml", "--policies", "members.csv")
    assert run.status == 1
    assert "unfunded" in run.out
    assert "leave out 8" in run.out + run.err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": "career-average"}, "past service has earned a career-average pension"),
        ({"spouse_share": 0.5}, "spouse_entry_age"),
        ({"salary": "1000 * age"}, "cannot change with time"),
        ({"salary_scale": "1.03 ** age"}, "is not a name"),
        ({"assets": 1, "last_normal_cost": 1}, "last_unfunded_liability: this field is needed"),
        ({"state": "retired", "pension": 1, "guarantee": 5}, "state_duration: this field is needed"),
    ],
)
def test_what_is_missing_is_asked_for(changes, message):
    with pytest.raises(thiele.ThieleError, match=message):
        value({"mortality": "0.001 * age"}, **MEMBER | changes)


def test_the_service_table_is_printed_with_exact_ages_apart(command, checkout):
    example = checkout / "specs" / "examples" / "db-pension.toml"
    printed = json.loads(command("service", example, "--set", "entry_age=59.5", "--format", "json").out)
    assert list(printed) == ["product", "service_table", "record"]
    rows = printed["service_table"]
    assert [(row["age"], row["exact"]) for row in rows] == [
        (59.5, False),
        (60, True),
        *((age, False) for age in range(60, 65)),
        (65, True),
    ]
    assert rows[1]["to_retired"] == near(0.3 * rows[1]["in_service"])
    assert sum(n for row in rows for name, n in row.items() if name.startswith("to_")) == near(100_000)
    with pytest.raises(thiele.ThieleError, match="who is yet to reach"):
        thiele.service_table(thiele.value(example, entry_age=66))


def test_each_member_of_the_example_scheme_is_worth_the_same_alone(checkout):
    folder = checkout / "examples" / "pension-scheme"
    members = pl.DataFrame(
        runpy.run_path(str(folder / "members.py"))["members"](400), infer_schema_length=None
    )
    members = members.sort("birth_date").filter(sex="male").group_by("state", maintain_order=True).head(2)
    book = thiele.value_portfolio(folder / "scheme.toml", members, frequency=1)
    assert members["state"].n_unique() == 5
    assert len(book.rejected) == 0
    for member, row in zip(
        members.drop("id").rows(named=True)[1::2], book.policies.rows(named=True)[1::2], strict=True
    ):
        alone = thiele.value(
            folder / "scheme.toml", frequency=1, **{k: x for k, x in member.items() if x is not None}
        )
        for name in ("benefits", "projected_liability", "post97_liability"):
            assert row[name] == near(alone.figures[name])
    totals = book.totals
    assert totals["unfunded_liability"] == near(book.policies["projected_liability"].sum() - 900e6)
    assert totals["aggregate_contribution_rate"] == near((totals["benefits"] - 900e6) / totals["salaries"])


def test_someone_who_joins_later_has_no_liability_yet():
    member = {"entry_age": 55, "duration": -0.25, "design": "flat", "accrual": 100, "frequency": "continuous"}
    figures = value(SIMPLE, **member).figures
    assert figures["projected_liability"] == 0
    assert figures["projected_normal_cost"] == near(75 * AT_65 * V**0.25)
