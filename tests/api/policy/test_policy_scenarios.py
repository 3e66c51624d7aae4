"""One policy's results by scenario, against the same policy valued on each path alone."""

import numpy as np
import pytest
from path_specs import DEATHS, INTEREST, RETURNS, by_path, certain, rates

import thiele

FUND = 1000 * np.prod(1 + np.array(RETURNS), axis=1)
PUT = np.maximum(1400 - FUND, 0) / np.prod(1 + np.array(INTEREST), axis=1)
FIGURES = {
    "final": {"formula": "fund", "at": 5},
    "cost": {"payments": "paid"},
    "squared": "cost ** 2",
    "shortfall": {"formula": "1400 - final", "when": "final < 1400"},
    "flat": {"payments": "paid", "basis": "flat"},
}
FLAT = {"flat": {"interest": 0.03, "equity": 0.04}}


def put(**parts):
    return certain("max(1400 - fund, 0)", **{"bases": FLAT, **parts})


def test_without_scenarios_or_on_one_path_there_are_no_results_by_scenario():
    assert thiele.value(put(), basis="flat").scenarios is None
    assert thiele.value(put(), scenario=2).scenarios is None


def test_figures_are_means_of_their_values_in_each_scenario():
    v = thiele.value(put(figures=FIGURES))
    flat = (1400 - 1000 * 1.04**5) / 1.03**5
    expected = {"final": FUND.mean(), "cost": PUT.mean(), "squared": (PUT**2).mean(), "flat": flat}
    assert v.figures == pytest.approx(expected | {"shortfall": (1400 - FUND[1:]).mean()})
    assert {name: v.scenarios.means[name] for name in v.figures} == pytest.approx(v.figures)
    results = v.scenarios.results
    assert results.columns == ["scenario", "reserve", "pv_paid", *FIGURES]
    assert results["squared"].to_numpy() == pytest.approx(PUT**2)
    assert results["shortfall"].is_null().to_list() == [True, False, False, False]
    assert v.scenarios.distribution("final").quantile(0.5) == pytest.approx(np.sort(FUND)[1])
    assert v.scenarios.distribution("shortfall").quantile(0.3) == pytest.approx(1400 - FUND[3])
    assert v.scenarios.standard_errors["flat"] == 0


def test_a_target_is_met_by_the_mean_of_the_figure():
    spec = put(
        policy={"term": 5, "opening": "solve"},
        accounts={"fund": {"opening": "opening", "growth": "equity"}},
        figures={"final": {"formula": "fund", "at": 5, "target": 2000}},
    )
    assert thiele.value(spec).solved["opening"] == pytest.approx(2000 * 1000 / FUND.mean())


def test_a_figure_that_fails_names_its_scenario():
    with pytest.raises(thiele.ThieleError, match="in scenario 1, the figure is not a number"):
        _ = thiele.value(put(figures={"cost": {"payments": "paid"}, "ratio": "1 / cost"})).figures


def test_the_time_value_holds_the_solved_premium():
    spec = put(scenarios={"frequency": 1, "central": "flat"}, policy={"term": 5, "premium": "solve"})
    spec["payment"].append(
        {"name": "single", "kind": "premium", "state": "alive", "at": 0, "amount": "premium"}
    )
    scenarios, central = thiele.value(spec).scenarios, (1400 - 1000 * 1.04**5) / 1.03**5
    assert scenarios.central == pytest.approx(central - PUT.mean())
    assert scenarios.time_value == pytest.approx(PUT.mean() - central)
    assert scenarios.time_values == pytest.approx(
        {"reserve": PUT.mean() - central, "pv_paid": PUT.mean() - central, "pv_single": 0}, abs=1e-9
    )


def test_the_variance_adds_that_between_scenarios():
    spec = put(states=["alive", "dead"], transition=[DEATHS])
    alive = np.prod(1 - np.array(DEATHS["probability"]))
    assert by_path(spec) == pytest.approx(alive * PUT)
    within, between = (alive * (1 - alive) * PUT**2).mean(), (alive * PUT).var()
    assert thiele.value(spec).variance() == pytest.approx(within + between)


def test_cash_flows_are_netted_within_each_scenario():
    spec = put()
    spec["payment"].append(
        {"name": "fee", "kind": "premium", "state": "alive", "at": 5, "amount": "0.1 * fund"}
    )
    flows = thiele.value(spec).scenarios.cashflows(levels=[0.25, 0.995])
    assert flows.columns == ["payment", "t", "mean", "standard_error", "25%", "99.5%"]
    net = np.maximum(1400 - FUND, 0) - 0.1 * FUND
    expected = (net.mean(), net.std(ddof=1) / 2, net.min(), net.max())
    assert flows.filter(payment="net cash flow", t=5).row(0)[2:] == pytest.approx(expected)


def test_one_draw_has_no_standard_error():
    basis = {"interest": 0.03, "equity": rates(RETURNS[:1])}
    assert thiele.value(certain("fund", basis=basis)).scenarios.standard_errors["reserve"] is None


def test_an_unknown_result_is_refused_with_those_that_there_are():
    with pytest.raises(thiele.ThieleError, match=r'no result "pv_payd".*"pv_paid"'):
        thiele.value(put()).scenarios.distribution("pv_payd")


def test_probabilities_are_means_where_a_lapse_rate_reads_the_fund():
    lapses = {"move": "alive -> lapsed", "rate": {"force": "fund / 10000"}}
    v = thiele.value(put(states=["alive", "lapsed"], transition=[lapses]))
    forces = np.log1p(RETURNS)
    opening = 1000 * np.exp(np.cumsum(forces, axis=1) - forces)
    in_force = np.exp(-(opening * np.expm1(forces) / forces).sum(axis=1) / 10000).mean()
    assert v.probability(5) == pytest.approx(in_force)
    assert v.moves()["alive"][-1] == pytest.approx(in_force)
    assert v.first_visit("lapsed") == pytest.approx(1 - in_force)
