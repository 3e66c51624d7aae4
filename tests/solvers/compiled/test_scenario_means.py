"""Means and totals over scenarios, by the kernels and by the general route, against plain loops."""

import numpy as np
import polars as pl
import pytest
from both_ways import compiling
from scenario_reference import cohort_of, gap

import thiele
from thiele.solvers import engine
from thiele.solvers.common.scenario_results import ScenarioTotals
from thiele.solvers.compiled import kernels
from thiele.solvers.engine import scenario_pairs

DEATHS = [0.01, 0.012, 0.015, 0.019, 0.024]
_DRAW = np.random.default_rng(3)
INTEREST, RETURNS = _DRAW.normal(0.03, 0.02, (70, 5)), _DRAW.normal(0.05, 0.15, (70, 5))
WEIGHTS = _DRAW.dirichlet([2] * 70)
ROUTES = pytest.mark.parametrize("route", ["always", "never"])


def spec(**changes):
    return {
        "product": "multi-state",
        "states": ["alive", "dead"],
        "policy": {"term": 5, "paid_in": 1000, "fee": 20},
        "scenarios": {"frequency": 1, "weights": WEIGHTS.tolist()},
        "basis": {
            "interest": {"paths": INTEREST, "holds": "rate"},
            "equity": {"paths": RETURNS, "holds": "rate"},
        },
        "accounts": {"fund": {"opening": "paid_in", "growth": "equity"}},
        "transition": [{"move": "alive -> dead", "probability": DEATHS, "frequency": 1}],
        "payment": [
            {"name": "fees", "kind": "premium", "state": "alive", "amount": "fee"},
            {"name": "death", "on": "alive -> dead", "amount": "max(1100 - fund, 0)"},
        ],
    } | changes


def by_hand(paid_in, fee=20):
    """Cash flows, and the discount factors on their dates, by (payment, scenario, year)."""
    alive = np.cumprod([1, *(1 - np.array(DEATHS))])
    top_ups = np.maximum(1100 - paid_in * np.cumprod(1 + RETURNS, axis=1), 0)
    flows = np.zeros((2, 70, 6))
    flows[0, :, :5], flows[1, :, 1:] = fee * alive[:5], top_ups * -np.diff(alive)
    return flows, np.cumprod(np.column_stack([np.ones(70), 1 / (1 + INTEREST)]), axis=1)


def present_values(paid_in, fee=20):
    flows, discount = by_hand(paid_in, fee)
    return (flows * discount).sum(axis=2)


def book_of(size):
    return pl.DataFrame({"paid_in": np.linspace(700, 1300, size), "count": np.arange(size) % 3 + 1})


@ROUTES
def test_a_book_has_means_by_policy_and_totals_and_cash_flows_by_scenario(route, monkeypatch):
    monkeypatch.setattr(scenario_pairs, "_PAIRS", 200)
    policies = book_of(4)
    with compiling(route):
        book = thiele.value_portfolio(spec(), policies)
        mean_flows = book.cashflows(1)
        means, totals, flows = engine.project_by_scenario(*cohort_of(book), 1)
    values = np.array([count * present_values(paid_in) for paid_in, count in policies.rows()])
    expected = sum(count * by_hand(paid_in)[0] for paid_in, count in policies.rows())
    assert book.policies.select("pv_fees", "pv_death").to_numpy() == pytest.approx(values @ WEIGHTS, 1e-10)
    assert means.payments.T * policies.select("count").to_numpy() == pytest.approx(values @ WEIGHTS, 1e-10)
    assert totals.values == pytest.approx(values.sum(axis=0), 1e-10)
    assert gap(flows, expected) < 1e-10
    assert gap(mean_flows.select("fees", "death").to_numpy().T, WEIGHTS @ expected) < 1e-10
    assert mean_flows["reserve"][0] == pytest.approx(book.totals["reserve"])
    assert mean_flows["reserve"][1] is None


def test_a_solved_premium_is_one_for_all_scenarios():
    fees, deaths = present_values(1000, fee=1) @ WEIGHTS
    valuation = thiele.value(spec(), fee="solve")
    assert valuation.present_values["fees"] == pytest.approx(deaths)
    assert valuation.solved["fee"] == pytest.approx(deaths / fees)


def test_one_policy_has_mean_cash_flows():
    flows = thiele.value(spec()).cashflows().select("fees", "death").to_numpy().T
    assert gap(flows, WEIGHTS @ by_hand(1000)[0]) < 1e-10


def test_moments_count_the_spread_between_scenarios_and_within_each():
    flows, discount = by_hand(1000)
    alive = np.cumprod([1, *(1 - np.array(DEATHS))])
    chances = np.append(-np.diff(alive), alive[-1])  # of dying in each year, and of surviving
    claims = np.column_stack([flows[1, :, 1:] / chances[:5] * discount[:, 1:], np.zeros(70)])
    losses = claims - 20 * np.cumsum(discount, axis=1)[:, [0, 1, 2, 3, 4, 4]]
    model, policies, queries, _ = cohort_of(thiele.value_portfolio(spec(), book_of(1).select(paid_in=1000)))
    expected = [WEIGHTS @ (losses - WEIGHTS @ losses @ chances) ** order @ chances for order in (2, 3)]
    assert engine.present_values(model, policies, queries, 3).central[:, 0] == pytest.approx(expected, 1e-9)


def test_a_later_reserve_is_refused_unless_one_scenario_is_chosen():
    model, policies, _, _ = cohort_of(thiele.value_portfolio(spec(), book_of(1)))
    queries = engine.Queries.of(np.zeros(2, dtype=int), np.array([0.0, 2.0]), 0)
    errors = engine.present_values(model, policies, queries).errors
    assert list(errors) == [1]
    assert "only on the valuation date" in errors[1].message
    fee, top_up = 20, max(1100 - 1000 * np.prod(1 + RETURNS[2]), 0)
    expected = DEATHS[4] * top_up / (1 + INTEREST[2, 4]) - fee
    assert thiele.value(spec(), scenario=3).reserve(4) == pytest.approx(expected)


@ROUTES
def test_a_policy_that_fails_in_one_scenario_is_in_no_total(route):
    """The lowest fund of 700 falls below the floor in just one scenario, and that of 1300 never does."""
    lowest = np.cumprod(1 + RETURNS, axis=1).min(axis=1)
    floor = 700 * np.sort(lowest)[:2].mean()
    faulty = spec()
    faulty["payment"][1]["amount"] += f" + min(sqrt(fund - {floor}), 0)"
    model, *cohort = cohort_of(thiele.value_portfolio(faulty, book_of(2)))
    policies = cohort[0].select(np.zeros(2, dtype=int)).with_field("paid_in", np.array([700.0, 1300.0]))
    queries = engine.Queries.of(np.arange(2), np.zeros(2), 0)
    with compiling(route):
        means, totals, flows = engine.project_by_scenario(model, policies, queries, np.ones(2), 1)
    assert list(means.errors) == [0]
    assert str(means.errors[0].message).startswith(f"in scenario {lowest.argmin() + 1}, ")
    assert totals.values == pytest.approx(present_values(1300), 1e-10)
    assert gap(flows, by_hand(1300)[0]) < 1e-10


@ROUTES
def test_a_policy_that_outlasts_the_paths_is_rejected(route):
    deaths = [{"move": "alive -> dead", "probability": 0.01, "frequency": 1}]
    with compiling(route):
        book = thiele.value_portfolio(spec(transition=deaths), pl.DataFrame({"term": [5, 7]}))
    assert len(book.policies) == 1
    assert "its paths end at 5" in str(book.rejected.row(0))


def test_totals_do_not_depend_on_chunks_order_or_threads(monkeypatch):
    with compiling("always"):
        model, policies, queries, weights = cohort_of(thiele.value_portfolio(spec(), book_of(900)))
        means, whole = engine.values_by_scenario(model, policies, queries, weights)
        monkeypatch.setattr(kernels, "_threads", lambda: 1)
        parts = ScenarioTotals.zeros(2, 70)
        for rows in np.array_split(np.random.default_rng(0).permutation(900), 7):
            today = engine.Queries.of(np.arange(len(rows)), np.zeros(1), 0)
            own_means, totals = engine.values_by_scenario(model, policies.select(rows), today, weights[rows])
            assert (own_means.payments == means.payments[:, rows]).all()
            parts += totals
    assert (parts.values == whole.values).all()


def test_totals_are_the_exact_sums_rounded():
    terms = np.array([1e16, 1.0, -1e16, 3.0, 1e-3])[:, None, None]
    assert ScenarioTotals.of(terms).values.item() == 4.001


@pytest.mark.filterwarnings("ignore:.*nothing reads")
def test_a_model_that_reads_no_path_is_valued_once():
    fixed = spec(
        payment=[{"name": "fees", "state": "alive", "amount": "paid_in"}], accounts={}, policy={"term": 5}
    )
    fixed["basis"] = {"interest": 0, "equity": fixed["basis"]["equity"]}
    book = thiele.value_portfolio(fixed, book_of(1))
    assert book.stats["values"]["numpy"] == 1
    totals = engine.values_by_scenario(*cohort_of(book))[1].values
    assert totals == pytest.approx(np.full((1, 70), by_hand(0, fee=700)[0][0, 0].sum()))
