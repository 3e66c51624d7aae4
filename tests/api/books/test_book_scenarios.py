"""A book's totals by scenario, against a plain loop over its policies and the four paths."""

import numpy as np
import polars as pl
import pytest
from path_specs import INTEREST, RETURNS, certain

import thiele

GROWTH = np.cumprod(1 + np.array(RETURNS), axis=1)
DISCOUNT = 1 / np.cumprod(1 + np.array(INTEREST), axis=1)
# A put and a call, whose losses fall in different scenarios.
POLICIES = pl.DataFrame(
    {
        "id": ["a", "b", "c"],
        "strike": [1400.0, 1000.0, 1200.0],
        "side": [1, -1, 1],
        "term": [5, 5, 3],
        "count": [2.0, 3.0, 0.5],
    }
)


def option(**parts):
    return certain(
        0,
        **{
            "policy": {"term": 5, "strike": 0, "side": 1},
            "scenarios": {"frequency": 1, "central": "flat"},
            "bases": {"flat": {"interest": 0.03, "equity": 0.04}},
            "payment": [
                {"name": "paid", "state": "alive", "at": "term", "amount": "max(side * (strike - fund), 0)"},
                {"name": "single", "kind": "premium", "state": "alive", "at": 0, "amount": 10},
            ],
            **parts,
        },
    )


def payoffs(policies=POLICIES, growth=GROWTH, discount=DISCOUNT):
    """Each policy's discounted payoff for one life, by (policy, scenario)."""
    return np.array(
        [
            np.maximum(side * (strike - 1000 * growth[:, term - 1]), 0) * discount[:, term - 1]
            for _, strike, side, term, _ in policies.select(POLICIES.columns).iter_rows()
        ]
    )


def reserves(policies=POLICIES, *paths):
    return policies["count"].to_numpy() @ (payoffs(policies, *paths) - 10)


def central(policies=POLICIES):
    years = np.arange(1, 6)[None]
    return reserves(policies, 1.04**years, 1.03**-years)[0]


@pytest.mark.parametrize("options", [{}, {"cashflows": 1}, {"cashflows": 1, "by": "side"}])
@pytest.mark.parametrize("chunk", [1, 100])
def test_a_book_is_totalled_within_each_scenario(monkeypatch, options, chunk):
    monkeypatch.setattr("thiele.api.books.run.CHUNK", chunk)
    book = thiele.value_portfolio(option(), POLICIES, **options)
    scenarios, expected = book.scenarios, reserves()
    assert scenarios.results["reserve"].to_numpy() == pytest.approx(expected)
    assert book.totals["reserve"] == pytest.approx(expected.mean())
    assert scenarios.standard_errors["reserve"] == pytest.approx(expected.std(ddof=1) / 2)
    assert scenarios.distribution("reserve").tail_mean(0.5) == pytest.approx(np.sort(expected)[2:].mean())
    assert scenarios.time_value == pytest.approx(expected.mean() - central())
    last = POLICIES["count"].to_numpy()[:2] @ payoffs()[:2] / DISCOUNT[:, 4]
    flows = scenarios.cashflows().filter(payment="paid", t=5)
    assert flows.select("mean", "5%", "95%").row(0) == pytest.approx((last.mean(), last.min(), last.max()))
    assert book.cashflows()["paid"][5] == pytest.approx(last.mean())
    assert book.cashflows()["reserve"].to_list() == [pytest.approx(expected.mean()), *[None] * 5]


def test_figures_are_totalled_by_scenario_and_a_formula_of_totals_is_a_mean():
    figures = {
        "cost": {"payments": "paid"},
        "puts": {"payments": "paid", "when": "side > 0"},
        "doubled": {"payments": "paid", "set": {"strike": "2 * strike"}},
        "squares": {"formula": "cost ** 2", "total": "sum"},
        "square": {"formula": "cost ** 2", "total": "formula"},
        "_double": "2 * strike",
        "gap": {"formula": "max(_double - fund, 1000)", "at": "term", "total": "sum", "when": "side > 0"},
        "half": {"formula": "cost / 2", "total": "formula"},
    }
    book = thiele.value_portfolio(option(figures=figures), POLICIES, by="side")
    count, cost = POLICIES["count"].to_numpy(), reserves() + 55
    expected = {
        "cost": cost,
        "puts": (count * [1, 0, 1]) @ payoffs(),
        "doubled": count @ payoffs(POLICIES.with_columns(pl.col("strike") * 2)),
        "squares": count @ payoffs() ** 2,
        "square": cost**2,
        "half": cost / 2,
        "gap": 2 * np.maximum(2800 - 1000 * GROWTH[:, 4], 1000)
        + 0.5 * np.maximum(2400 - 1000 * GROWTH[:, 2], 1000),
    }
    for name, values in expected.items():
        assert book.scenarios.results[name].to_numpy() == pytest.approx(values), name
        assert book.totals[name] == pytest.approx(values.mean()), name
    assert book.policies["squares"].to_numpy() == pytest.approx(count * (payoffs() ** 2).mean(axis=1))
    assert book.groups["square"].null_count() == 2
    assert book.groups["half"].sum() == pytest.approx(cost.mean() / 2)


@pytest.mark.parametrize("options", [{}, {"cashflows": 1}])
def test_a_policy_that_a_figure_rejects_is_in_no_scenario(options):
    book = thiele.value_portfolio(option(figures={"odd": "1 / (strike - 1000)"}), POLICIES, **options)
    kept = POLICIES.filter(pl.col("id") != "b")
    assert book.rejected["id"].to_list() == ["b"]
    assert book.scenarios.results["reserve"].to_numpy() == pytest.approx(reserves(kept))
    assert book.scenarios.central == pytest.approx(central(kept))
    assert book.scenarios.cashflows().filter(payment="single", t=0)["mean"][0] == pytest.approx(25)


@pytest.mark.parametrize("chunk", [1, 100])
def test_a_product_without_scenarios_adds_the_same_to_each(monkeypatch, chunk):
    monkeypatch.setattr("thiele.api.books.run.CHUNK", chunk)
    plain = option(basis={"interest": 0.03, "equity": 0.04}, scenarios={})
    policies = POLICIES.with_columns(kind=pl.Series(["plain", "linked", "linked"]))
    book = thiele.value_portfolio({"plain": plain, "linked": option()}, policies, spec_column="kind")
    expected = central(POLICIES[:1]) + reserves(POLICIES[1:])
    assert book.scenarios.results["reserve"].to_numpy() == pytest.approx(expected)
    assert book.scenarios.central == pytest.approx(central())
    net = book.scenarios.cashflows().filter(payment="net cash flow")
    assert net["50%"][0] == pytest.approx(-55)
    assert net["5%"][5] == pytest.approx(2 * (1400 - 1000 * 1.04**5))


@pytest.mark.parametrize("key", ["count", "seed", "frequency"])
def test_specs_with_different_scenarios_cannot_share_a_book(key):
    basis, shared = {"interest": 0.03, "equity": {"model": "lognormal", "volatility": 0.2}}, {"count": 4}
    specs = {
        "1": option(basis=basis, scenarios=shared),
        "-1": option(basis=basis, scenarios=shared | {key: 2}),
    }
    with pytest.raises(thiele.ThieleError, match=rf"scenarios\.{key}: the specs for .* differ in this"):
        thiele.value_portfolio(specs, POLICIES, spec_column="side")


@pytest.mark.filterwarnings("ignore:basis.bonds")
@pytest.mark.parametrize(("correlation", "is_noted"), [(0, False), (0.5, True)])
def test_a_book_says_if_its_specs_draw_unrelated_paths(correlation, is_noted):
    fund = {"model": "lognormal", "volatility": 0.2}
    basis, wider = (
        {"interest": 0.03, "equity": fund},
        {"count": 4, "correlations": {"bonds": {"equity": correlation}}},
    )
    specs = {
        "1": option(basis=basis, scenarios={"count": 4}),
        "-1": option(basis=basis | {"bonds": fund}, scenarios=wider),
    }
    book = thiele.value_portfolio(specs, POLICIES, spec_column="side")
    assert any("may be unrelated" in note for note in book.notes) == is_noted


def test_reinsurance_is_totalled_by_scenario():
    spec = option(treaty=[{"name": "quota", "kind": "quota-share", "share": 0.4}])
    paid = reserves() + 55
    results = thiele.value_portfolio(spec, POLICIES).scenarios.results
    assert results["ceded_recoveries"].to_numpy() == pytest.approx(0.4 * paid)
    one = thiele.value(spec, strike=1400).scenarios.results
    assert one["ceded_recoveries"].to_numpy() == pytest.approx(0.4 * payoffs()[0])


def test_a_floor_is_on_the_mean_reserve_and_reads_todays_fund():
    book = thiele.value_portfolio(option(), POLICIES, reserve_floor="0.2 * fund")
    expected = POLICIES["count"].to_numpy() * np.maximum(payoffs().mean(axis=1) - 10, 200)
    assert book.policies["floored_reserve"].to_numpy() == pytest.approx(expected)
    assert "floored_reserve" not in book.scenarios.results.columns


def test_a_sensitivity_has_the_error_of_the_change_within_each_scenario():
    shocked = reserves(POLICIES, GROWTH, 1 / np.cumprod(1.01 + np.array(INTEREST), axis=1))
    change = shocked - reserves()
    table = thiele.sensitivities(option(), POLICIES, shocks="interest + 1%", bases="flat").table
    errors = [x.std(ddof=1) / 2 for x in (reserves(), shocked, change)]
    assert table["change"].to_list() == pytest.approx([0, central() - reserves().mean(), change.mean()])
    assert table["standard_error"].to_list() == pytest.approx([errors[0], 0, errors[1]])
    assert table["change_standard_error"].to_list() == pytest.approx([0, errors[0], errors[2]])
    one = thiele.sensitivities(option(), shocks="interest + 1%", strike=1400).table
    assert one["standard_error"][0] == pytest.approx(payoffs()[0].std(ddof=1) / 2)
