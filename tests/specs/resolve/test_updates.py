"""Updates and `pv`, against plain loops over the dates."""

import math

import numpy as np
import pytest
from path_specs import INTEREST, RETURNS, rates

import thiele

MU, RATE, GROWTH = 0.02, 0.03, 0.07


def general(accounts, updates, payments, moves=(), basis=None, **rest):
    policy = {"term": 5} | rest.pop("policy", {})
    return {
        "product": "multi-state",
        "states": ["alive", "dead"],
        "policy": policy,
        "basis": {"interest": RATE} | (basis or {}),
        "accounts": accounts,
        "update": updates,
        "transition": list(moves) or [{"move": "alive -> dead", "rate": {"force": MU}}],
        "payment": [{"name": f"p{n}"} | payment for n, payment in enumerate(payments)],
    } | rest


def value(spec):
    return thiele.value(thiele.load(spec))


def balances(accounts, updates, *formulas, **rest):
    """What these formulas come to, as figures."""
    spec = general(accounts, updates, [{"state": "alive", "at": 1, "amount": 1}], **rest)
    return list(
        value(spec | {"figures": {f"f{n}": each for n, each in enumerate(formulas)}}).figures.values()
    )


def worth(t, now=0.0):
    """The value at `now` of 1 paid at `t` to a survivor."""
    return (math.exp(-MU) / (1 + RATE)) ** (t - now)


GUARANTEE = general(
    {
        "fund": {"opening": "balance", "growth": GROWTH, "change": 120, "frequency": 4},
        "base": {"opening": "guarantee", "growth": 0.01},
        "fee": {},
    },
    [
        {"frequency": 12, "timing": "arrears", "set": ["fee = 0.001 * base + 1", "fund = fund - fee"]},
        {"timing": "arrears", "end": 3, "set": "base = max(base, fund)"},
        {"frequency": 2, "start": 2.5, "set": ["base = base * (1 - 40 / fund)", "fund = fund - 40"]},
        {"at": 1.7, "set": "fund = 0.8 * fund"},
    ],
    [
        {"state": "alive", "kind": "premium", "amount": "12 * fee", "frequency": 12, "timing": "arrears"},
        {"on": "alive -> dead", "amount": "max(base, fund)"},
        {"state": "alive", "at": "term", "amount": "max(base, fund)"},
    ],
    policy={"balance": 1000, "guarantee": 1050, "duration": 0},
)


def guarantee_by_hand(now, fund=1000.0, base=1050.0):
    """The three present values of `GUARANTEE`, in steps of 1/1200 of a year."""
    fees = deaths = 0.0
    for step in range(round(1200 * now), 6000):
        t = step / 1200
        if step % 300 == 0:
            fund += 30
        if step % 600 == 0 and t >= 2.5:
            base, fund = base * (1 - 40 / fund), fund - 40
        if step == 2040:
            fund *= 0.8
        half = max(base * 1.01 ** (1 / 2400), fund * (1 + GROWTH) ** (1 / 2400))
        deaths += MU / 1200 * half * worth(t + 1 / 2400, now)
        fund, base = fund * (1 + GROWTH) ** (1 / 1200), base * 1.01 ** (1 / 1200)
        if (step + 1) % 100 == 0:
            fees += (fee := 0.001 * base + 1) * worth(t + 1 / 1200, now)
            fund -= fee
        if (step + 1) % 1200 == 0 and t < 3:
            base = max(base, fund)
    return [fees, deaths, max(base, fund) * worth(5, now)]


def in_force(duration):
    return GUARANTEE | {"policy": GUARANTEE["policy"] | {"duration": duration}}


@pytest.mark.parametrize("duration", [0, 0.3, 1, 1.7, 2.5, 3.26])
def test_several_calendars_from_any_valuation_date(duration):
    values = list(value(in_force(duration)).present_values.values())
    assert values == pytest.approx(guarantee_by_hand(duration), rel=2e-8)


def test_every_analysis_sees_the_same_balances():
    valuation, (fees, deaths, maturity) = value(in_force(0.3)), guarantee_by_hand(0.3)
    reserve = deaths + maturity - fees
    assert valuation.reserve() == pytest.approx(reserve, rel=1e-7)
    lives = valuation.simulate(4000, seed=1)
    assert lives.mean() == pytest.approx(reserve, abs=4 * math.sqrt(valuation.variance() / 4000))
    assert valuation.explain().reserve == pytest.approx(reserve, rel=1e-7)


def test_cash_flows_without_interest_add_up_to_the_present_values():
    valuation = value(in_force(0.3) | {"basis": {"interest": 0}})
    flows = valuation.cashflows(12)
    assert [flows[name].sum() for name in ("p0", "p1", "p2")] == pytest.approx(
        list(valuation.present_values.values()), rel=1e-9
    )


def test_profits_without_reserves_are_worth_minus_the_reserve():
    valuation = value(in_force(1))
    fees, deaths, maturity = guarantee_by_hand(1)
    assert valuation.profit_test(RATE, reserves="none").npv == pytest.approx(
        fees - deaths - maturity, rel=1e-7
    )


def test_a_product_declares_updates_and_a_spec_adds_its_own(own_registry):
    class Doubling(thiele.Product):
        name = "doubling"

        def contract(self):
            return thiele.Contract(
                states=["held"],
                accounts={"pot": thiele.Account(opening=1)},
                updates=[thiele.Update(timing="arrears", set="pot = 2 * pot")],
                payments=[thiele.Payment(name="pot", state="held", at="term", amount="pot")],
            )

    class Plugin:
        @staticmethod
        @thiele.hookimpl
        def thiele_products():
            return [Doubling]

    thiele.register(Plugin)
    spec = {"product": "doubling", "policy": {"term": 3}, "basis": {"interest": 0}}
    assert value(spec).reserve() == 8
    assert value(spec | {"update": [{"timing": "arrears", "set": "pot = pot + 1"}]}).reserve() == 15


def test_the_report_lists_the_updates(command, folder, checkout):
    assert (
        command(
            "report", checkout / "tests/cases/data/accounts/reversionary-bonus.toml", "--out", "r.html"
        ).status
        == 0
    )
    assert "bonuses = bonuses + 0.02 * sum_assured" in (folder / "r.html").read_text(encoding="utf-8")


def test_expand_keeps_the_updates(command, folder):
    (folder / "bonus.toml").write_text("""
        product = "endowment"
        policy = { entry_age = 40, term = 3, sum_assured = 1000, premium = 0 }
        basis = { interest = 0, mortality = { force = 0 } }
        accounts = { bonus = {} }
        update = [{ timing = "arrears", set = "bonus = bonus + 0.1 * (sum_assured + bonus)" }]
        payment = [{ name = "bonuses", state = "alive", at = "term", amount = "bonus" }]
    """)
    (folder / "general.toml").write_text(command("expand", "bonus.toml").out)
    assert thiele.value("bonus.toml").reserve() == pytest.approx(1331)
    assert thiele.value("general.toml").reserve() == pytest.approx(1331)


def test_an_update_follows_the_instalments_of_its_date():
    paid_in = {"change": 10}
    accounts = {"early": paid_in, "late": paid_in | {"timing": "arrears"}, "a": {}, "b": {}}
    updates = [{"set": "a = early + 100 * late"}, {"timing": "arrears", "set": "b = early + 100 * late"}]
    assert balances(accounts, updates, "a(2)", "a(2.5)", "b(2)") == [1020, 2030, 2020]


def test_a_change_comes_before_the_update_of_its_date():
    accounts = {"years": {}, "total": {"change": "years", "timing": "arrears"}}
    assert balances(accounts, [{"timing": "arrears", "set": "years = years + 1"}], "total(4)") == [
        0 + 1 + 2 + 3
    ]


@pytest.mark.parametrize(("timing", "expected"), [(None, [1, 2]), ("arrears", [2, 2])])
def test_an_update_on_one_date(timing, expected):
    update = {"at": 2, "timing": timing, "set": "a = 2 * a"}
    assert balances({"a": {"opening": 1}}, [update], "a(2)", "a(2.01)") == expected


def test_growth_at_a_declared_rate_from_part_way_through_a_year():
    accounts = {"pot": {"opening": 100, "growth": "declared"}, "declared": {"opening": 0.04}}
    updates = [{"set": "declared = pot / 1000"}]
    first = 100 * 1.04**0.75
    second = first * (1 + first / 1000)
    read = balances(accounts, updates, "pot(1)", "pot(2.5)", policy={"duration": 0.25})
    assert read == pytest.approx([first, second * (1 + second / 1000) ** 0.5], rel=1e-12)


def test_a_continuous_charge_on_a_base_that_ratchets():
    fund = {
        "opening": 100,
        "growth": GROWTH,
        "change": "5 - 0.01 * fund - 0.02 * base",
        "frequency": "continuous",
    }
    updates = [{"timing": "arrears", "set": "base = max(base, fund)"}]
    force, balance, base = math.log1p(GROWTH) - 0.01, 100, 100
    for years in (1, 1, 0.4):
        balance = balance * math.exp(force * years) + (5 - 0.02 * base) * math.expm1(force * years) / force
        base = max(base, balance)
    assert balances({"fund": fund, "base": {"opening": 100}}, updates, "fund(2.4)") == pytest.approx(
        [balance]
    )


def test_rounding_does_not_part_balances_that_a_ratchet_made_equal():
    accounts = {"fund": {"opening": 100, "growth": 0.0731}, "base": {"growth": 0.013}}
    updates = [{"timing": "arrears", "frequency": 12, "set": ["fund = fund - 0.1", "base = max(base, fund)"]}]
    due = {"state": "alive", "frequency": 12, "timing": "arrears"}
    tests = [due | {"amount": test} for test in ("fund < base", "fund > base", "fund == base", 1)]
    below, above, equal, always = value(general(accounts, updates, tests)).present_values.values()
    assert (below, above, equal) == (0, 0, pytest.approx(always))


ENDOWMENT = [
    {"name": "premium", "kind": "premium", "state": "alive", "amount": 15},
    {"name": "maturity", "state": "alive", "at": "term", "amount": 100},
]
PRICING = {"bases": {"pricing": {"interest": 0.01}}}


def pricing_reserve(t, premium=15):
    def factor(date):
        return (math.exp(-MU) / 1.01) ** (date - t)

    return 100 * factor(5) - premium * sum(factor(year) for year in range(math.ceil(t - 1e-9), 5))


def test_pv_in_an_update_a_figure_and_at_another_time():
    update = {"timing": "arrears", "frequency": 2, "set": "a = a + pv('pricing', 'premium', 'maturity')"}
    figures = {
        "total": "a(5)",
        "later": "pv('pricing', 'maturity', 3.5)",
        "gone": "pv('pricing', 'maturity', 'dead')",
    }
    spec = general({"a": {}}, [update], ENDOWMENT, policy={"duration": 1.2}, figures=figures, **PRICING)
    total = sum(pricing_reserve(half / 2) for half in range(3, 11))
    assert list(value(spec).figures.values()) == pytest.approx([total, pricing_reserve(3.5, 0), 0], rel=1e-10)


@pytest.mark.parametrize("paid", ["immediately", "end-of-year"])
def test_pv_in_a_claim_is_the_reserve_of_those_payments(paid):
    claim = {"name": "refund", "on": "alive -> dead", "paid": paid}
    amount = "max(pv('pricing', 'premium', 'maturity'), 30)"
    spec = general({}, [], [*ENDOWMENT, claim | {"amount": amount}], policy={"duration": 0.4}, **PRICING)
    t = 0.4 + (np.arange(46_000) + 0.5) / 10_000
    dates = t if paid == "immediately" else np.ceil(t)
    amounts = np.maximum([pricing_reserve(date) for date in dates], 30)
    expected = np.sum(MU * np.exp(-MU * (t - 0.4)) * amounts * (1 + RATE) ** (0.4 - dates)) / 10_000
    assert value(spec).present_values["refund"] == pytest.approx(expected, rel=1e-8)


def test_a_premium_is_solved_for_when_the_bonus_reads_it_through_pv():
    payments = [
        ENDOWMENT[0] | {"amount": "premium"},
        ENDOWMENT[1],
        ENDOWMENT[1] | {"name": "b", "amount": "a"},
    ]
    update = {"timing": "arrears", "set": "a = a + 0.1 * max(pv('pricing', 'premium', 'maturity'), 30)"}
    spec = general({"a": {}}, [update], payments, policy={"premium": "solve"}, **PRICING)
    premium = value(spec).solved["premium"]
    bonus = sum(0.1 * max(pricing_reserve(year, premium), 30) for year in range(1, 6))
    assert pricing_reserve(0, premium) == pytest.approx(-bonus * pricing_reserve(0, 0) / 100, rel=1e-9)


def test_a_named_formula_reads_pv_in_the_state_of_each_payment():
    payments = [
        {"name": "income", "state": "alive", "amount": 1},
        *({"name": state, "state": state, "at": 4, "amount": "left"} for state in ("alive", "dead")),
    ]
    values = value(general({}, [], payments, formulas={"left": "pv('basis', 'income')"})).present_values
    assert (values["alive"], values["dead"]) == (pytest.approx(worth(4)), 0)


def test_pv_gives_way_to_a_name_of_the_spec():
    payment = [{"state": "alive", "at": 0, "amount": "pv(3)"}]
    assert value(general({}, [], payment, formulas={"pv(x)": "2 * x"})).reserve() == 6
    assert value(general({}, [], [payment[0] | {"amount": "pv"}], policy={"pv": 7})).reserve() == 7


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ({"start": 65, "timing": "arrears"}, r"update\[1\]: this update is never made"),
        ({}, '"p0" is paid before the update of the same date sets fee'),
    ],
)
def test_warnings(update, message):
    spec = general({"fee": {}}, [{"set": "fee = 2 * t"} | update], [{"state": "alive", "amount": "fee"}])
    with pytest.warns(thiele.ThieleWarning, match=message):
        value(spec)


def refused(*, update=None, accounts=None, amount="a", **rest):
    updates = [{"set": "a = a + 1"} | (update or {})]
    payments = [*ENDOWMENT, {"name": "bonus", "state": "alive", "at": "term", "amount": amount}]
    return general({"a": {}, "b": {}} | (accounts or {}), updates, payments, **PRICING, **rest)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (refused(update={"set": "a == 1"}), r"update\[1\].set: .* is not an assignment"),
        (refused(update={"set": "a = 1 +"}), r"update\[1\].set: cannot read"),
        (refused(update={"set": []}), "the list is empty"),
        (refused(update={"set": ["a = 1", "c = 1"]}), r'update\[1\].set\[2\]: no account "c"'),
        (refused(update={"set": "a = bonsu"}), r'update\[1\].set\[1\]: no name "bonsu"'),
        (refused(update={"at": 1, "frequency": 2}), "frequency: this key has no meaning beside at"),
        (refused(update={"frequency": "continuous"}), "gives an update no dates"),
        (refused(update={"set": "a = a(t - 1)"}), "only the present balance of a"),
        (refused(update={"set": "a = on_valuation_date(a)"}), "only the present balance of a"),
        (refused(update={"set": "a = stay"}), r"set\[1\]: an account is the same in every state"),
        (refused(update={"set": "a = reserve"}), "cannot read the reserve that it helps to make"),
        (refused(update={"set": "a = reserve('pricing')"}), r'account "a", which payment\[3\].amount reads'),
        (refused(update={"set": "a = pv('pricing', 'bonus')"}), 'would depend on the account "a"'),
        (refused(update={"set": "a = log(a - 1)"}), r"set\[1\]: a is not a number at t = 0"),
        (refused(update={"set": "a = a + rise"}, basis={"rise": [1, 2]}), "policy year 3 is needed"),
        (refused(accounts={"a": {"growth": "b * t"}}, update={"set": "b = a"}), "must stay the same"),
        (refused(accounts={"a": {"growth": "a"}}), "defined in a circle: a -> a"),
        (
            refused(accounts={"a": {"change": "a * a", "frequency": "continuous"}}),
            "Give the change a frequency",
        ),
        (refused(amount="pv('pricing')"), "write pv"),
        (refused(amount="pv"), "pv is a function"),
        (refused(amount="pv('prcing', 'maturity')"), 'no basis "prcing". Did you mean "pricing"'),
        (refused(amount="pv('pricing', 'maturty')"), 'no payment "maturty". Did you mean "maturity"'),
        (refused(amount="pv('pricing', 'maturity', 'maturity')"), "twice"),
        (refused(amount="pv('pricing', 'bonus')"), "part of the value that it reads"),
    ],
)
def test_what_is_refused(spec, message):
    with pytest.raises(thiele.ThieleError, match=message):
        value(spec)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (
            "a = a * (1 + equity)",
            r"update\[1\].set\[1\]: this reads equity, whose rate for a step is not known",
        ),
        ("a = pv('basis', 'maturity')", "would follow the future path of interest"),
        ("a = fund(t + 1)", "sees the future of its scenario"),
    ],
)
def test_an_update_cannot_see_the_future_of_its_path(assignment, message):
    spec = refused(
        update={"set": assignment, "end": 4},
        accounts={"fund": {"opening": 1, "growth": "equity"}},
        basis={"interest": rates(INTEREST), "equity": rates(RETURNS)},
        scenarios={"frequency": 1},
    )
    with pytest.raises(thiele.ThieleError, match=message):
        value(spec)
