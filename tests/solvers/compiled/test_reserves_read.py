"""Amounts that read a reserve or a `pv` stay in the kernels, in values and in cash flows."""

import numpy as np
import polars as pl
import pytest
from both_ways import both_ways, compiled_share, compiled_way, compiling
from small_specs import AGES, COVER, dying, general

from thiele.solvers.compiled import kernels, reserve_tables, runner, source

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore:.*no transition leads to")

FORCE = np.linspace(0.15, 0.4, 6)
BOOK = pl.DataFrame({"force": FORCE})
DYING = dying({"force": "force"})
MATURITY = {"state": "a", "amount": 100, "at": "term"}


def compiled(spec, policies, frequency=1):
    """The reserves and the cash flows, all of which kernels have made."""
    book, done = compiled_way(spec, policies)
    with compiling("always"):
        flows = book.cashflows(frequency)
    assert (done, compiled_share(book, "cashflows")) == (1, 1)
    return book.policies["reserve"].to_numpy(), flows


@pytest.mark.parametrize("share", [0.01, -0.6])
def test_a_payment_in_advance_is_part_of_the_reserve_that_it_reads(share):
    fee = {"state": "a", "amount": f"{share} * reserve"}
    reserves, flows = compiled(general(DYING, [MATURITY, fee], "4%", term=5), BOOK)
    by_year = 100 * (np.exp(-FORCE) / 1.04 / (1 - share)) ** np.arange(5, 0, -1)[:, None]
    assert reserves == pytest.approx(by_year[0], rel=1e-11)
    expected = share * (by_year * np.exp(-np.outer(np.arange(5), FORCE))).sum(axis=1)
    assert flows["p1"].to_numpy()[:5] == pytest.approx(expected, rel=1e-11)


def test_a_payment_in_advance_that_never_settles_is_left_to_numpy():
    fee = {"state": "a", "amount": "0.97 * reserve"}
    book, done = compiled_way(general(DYING, [MATURITY, fee], 0, term=1), BOOK.head(2))
    assert done == 0
    assert len(book.rejected) + len(book.policies) == 2


def test_a_claim_that_reads_the_reserve_on_its_day_needs_no_equation(monkeypatch):
    written, write = [], kernels.write_kernel
    monkeypatch.setattr(kernels, "_templates", {})
    monkeypatch.setattr(kernels, "write_kernel", lambda *given: written.append(write(*given)) or written[-1])
    death = {"on": "a -> dead", "amount": "0.5 * reserve", "paid": "end-of-year"}
    reserves, _ = compiled(general(DYING, [MATURITY, death], 0, term=4), BOOK)
    assert reserves == pytest.approx(100 * ((1 + np.exp(-FORCE)) / 2) ** 4, rel=1e-12)
    assert {each.integrates for each in written} == {False}


def test_cash_flows_for_life_get_more_room_and_a_later_horizon(monkeypatch):
    """Half the reserve is paid on death beside an annuity, so the reserve is level."""
    monkeypatch.setattr(reserve_tables, "_STEPS_A_YEAR", -0.9)
    payments = [{"state": "a", "amount": 1, "frequency": "continuous"}]
    payments += [{"on": "a -> dead", "amount": "0.5 * reserve"}]
    reserves, flows = compiled(general(DYING, payments, {"force": 0.04}, term="life"), BOOK)
    assert reserves == pytest.approx(level := 1 / (0.04 + FORCE / 2), rel=1e-10)
    deaths = -np.diff(np.exp(-np.outer(np.arange(101), FORCE)), axis=0)
    assert flows["p1"].to_numpy()[:100] == pytest.approx(deaths @ level / 2, abs=2e-10)


@pytest.mark.parametrize("fractional", ["uniform", "constant-force"])
def test_a_table_that_ends_in_certain_death_needs_one_horizon(monkeypatch, fractional):
    mortality = {"q": [0.05] * 20 + [1], "from_age": 30, "fractional": fractional}
    lapses = [{"move": "a -> b", "rate": {"force": 0.1}}]
    spec = general(
        dying(mortality) + lapses, [COVER, {"on": "a -> b", "amount": "0.7 * reserve"}], term="life"
    )
    passes, to_horizon = [], runner.BlockRunner._to_horizon
    monkeypatch.setattr(
        runner.BlockRunner, "_to_horizon", lambda *a: passes.extend(set(a[3][a[1].rows])) or to_horizon(*a)
    )
    both = both_ways(spec, AGES.head(3))
    assert (both.done, passes) == (1, [2, 2])  # for a sample, and then for all
    assert max(both.gap(), both.cash_flow_gap(4)) < 1e-9
    assert compiled_share(both.compiled, "cashflows") == 1


@pytest.mark.parametrize("lapse", [{"frequency": 12}, {}], ids=["on dates", "at any moment"])
def test_a_pv_that_is_read_often_takes_one_backward_pass(monkeypatch, lapse):
    monkeypatch.setattr(source, "nested_value", None)  # a forward pass from each reading would fail
    premium = {"state": "a", "amount": 3, "kind": "premium", "frequency": "continuous"}
    surrender = {"on": "a -> b", "amount": "pv('pricing', 'p0', 'p1')"}
    spec = general(
        [{"move": "a -> b", "rate": "lapse"} | lapse], [MATURITY, premium, surrender], 0.04, term=3
    )
    spec["basis"]["lapse"] = {"force": "force"}
    spec["bases"] = {"pricing": {"lapse": {"force": 0}}}
    reserves, flows = compiled(spec, BOOK)
    # Those who lapse are paid just what they give up, so the lapses change no reserve.
    assert reserves == pytest.approx(100 / 1.04**3 - 3 * (1 - 1.04**-3) / np.log(1.04), rel=1e-10)
    assert flows["p0"].sum() == pytest.approx(100 * np.exp(-3 * FORCE).sum(), rel=1e-10)
    assert flows["reserve"][0] == pytest.approx(reserves.sum(), rel=1e-10)


def test_lives_that_all_leave_with_their_reserve_still_need_a_far_horizon():
    """Nobody is left after five years, but what they are paid then is the value of an annuity for life."""
    moves = [*dying({"force": "force / 5"}), {"move": "a -> b", "probability": 1, "at": 5}]
    payments = [{"state": "a", "amount": 1}, {"on": "a -> b", "amount": "reserve"}]
    book, done = compiled_way(general(moves, payments, "4%", term="life"), BOOK)
    assert done == 1
    assert book.policies["reserve"].to_numpy() == pytest.approx(1 / (1 - np.exp(-FORCE / 5) / 1.04), rel=1e-9)


def test_cash_flows_may_read_the_reserve_of_a_state_that_nobody_reaches():
    death = {"on": "a -> dead", "amount": "reserve('basis', 'b')"}
    _, flows = compiled(general(DYING, [death, MATURITY | {"state": "b"}], 0, term=2), BOOK)
    assert flows["p0"].sum() == pytest.approx(-100 * np.expm1(-2 * FORCE).sum(), rel=1e-10)
