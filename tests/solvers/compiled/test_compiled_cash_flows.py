"""Cash flows and projected reserves that kernels add up."""

import numpy as np
import polars as pl
import pytest
from both_ways import both_ways, compiled_share, compiled_way, compiling
from small_specs import AGES, ANNUITY, dying, general

from thiele.solvers.compiled import kernels, projection

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore:.*no transition leads to")

FORCE = np.linspace(0.05, 0.4, 20)
BOOK = pl.DataFrame({"force": FORCE, "count": np.arange(1, 21)})
DYING = dying({"force": "force"})


def cash_flows(spec, policies, frequency):
    book, _ = compiled_way(spec, policies)
    with compiling("always"):
        flows = book.cashflows(frequency)
    assert compiled_share(book, "cashflows") == 1
    return flows


def lives(years):
    """The book's survivors after each of these times."""
    return np.exp(-np.outer(years, FORCE)) @ BOOK["count"].to_numpy()


def test_instalments_and_the_reserve_by_quarter():
    spec = general(DYING, [{"state": "a", "amount": 12, "frequency": 12}], {"force": 0.03}, term=5)
    flows, months = cash_flows(spec, BOOK, 4), np.arange(60) / 12
    assert flows["p0"].to_numpy() == pytest.approx(lives(months).reshape(20, 3).sum(axis=1), rel=1e-12)
    to_come = (lives(months) * np.exp(-0.03 * months))[::-1].cumsum()[::-1] * np.exp(0.03 * months)
    assert flows["reserve"].to_numpy() == pytest.approx(to_come[::3], rel=1e-12)


@pytest.mark.parametrize(
    ("paid", "month"), [("start-of-year", 0), ("middle-of-year", 6), ("end-of-year", 12)]
)
def test_a_claim_is_shown_in_the_period_in_which_it_is_paid(paid, month):
    flows = cash_flows(general(DYING, [{"on": "a -> dead", "amount": 1, "paid": paid}], term=3), BOOK, 12)
    expected = np.zeros(len(flows))
    expected[month : month + 25 : 12] = -np.diff(lives(np.arange(4)))
    assert flows["p0"].to_numpy() == pytest.approx(expected, rel=1e-12)


def test_a_continuous_payment_is_cut_at_the_periods():
    flows = cash_flows(general(DYING, [ANNUITY], term=4), BOOK, 2)
    paid_by = -np.expm1(-np.outer(np.arange(9) / 2, FORCE)) / FORCE @ BOOK["count"].to_numpy()
    assert flows["p0"].to_numpy() == pytest.approx(np.diff(paid_by), rel=1e-10)


PENSION = {"state": "b", "amount": "12 * 1.02 ** floor(stay)", "frequency": 12, "clock": "stay"}
RETIRING = [{"move": "a -> b", "probability": 0.3, "frequency": 1}]


@pytest.mark.parametrize("later_block", [False, True], ids=["in the first block", "in a later block"])
def test_a_policy_that_is_handed_back_counts_once(later_block):
    """Rounding could tip 1102.5 and 220.5, which the kernel meets only after it has added other payments."""
    tipping = {"state": "ab"[later_block], "amount": "round(size * 1.05 ** t)", "frequency": 1}
    payments = [{"state": "a", "amount": "size"}, tipping, *[PENSION] * later_block]
    sizes = pl.DataFrame({"size": [1000.0, 200.0, 1003.0, 207.0]})
    both = both_ways(general(RETIRING, payments, term=4), sizes)
    assert both.cash_flow_gap(12) < 1e-12
    assert compiled_share(both.compiled, "cashflows") == 0.5
    assert both.compiled.cashflows()["p0"].to_list()[:4] == pytest.approx(2410 * 0.7 ** np.arange(4))


def test_totals_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(projection, "_TASK", 4)
    spec, tables = general(dying({"law": "sult"}) + RETIRING, [ANNUITY, PENSION], term=6), []
    for threads in (1, 5):
        monkeypatch.setattr(kernels, "_threads", lambda threads=threads: threads)
        tables.append(cash_flows(spec, AGES, 12))
    assert tables[0].equals(tables[1])


def test_a_claim_that_reads_the_reserve_at_the_end_of_its_month():
    """All lives are paid the reserve, on death or at the term, so it grows by interest alone."""
    death = {"on": "a -> dead", "amount": "reserve", "paid": "end-of-month"}
    spec = general(DYING, [death, {"state": "a", "amount": 1, "at": "term"}], {"force": 0.03}, term=2)
    months = np.arange(25) / 12
    expected = -np.diff(lives(months)) * np.exp(-0.03 * (2 - months[1:]))
    assert cash_flows(spec, BOOK, 12)["p0"].to_numpy()[1:] == pytest.approx(expected, rel=1e-9)


Q = 0.01 * 1.2 ** np.arange(16)  # from age 40
DATED_LIVES = pl.DataFrame(
    {
        "entry_age": [40.0, 40.37, 41.5, 43.02],
        "duration": [0.0, 0.52, 1.25, 0.999],
        "term": [8.0, 7.0, 9.0, 8.0],
    }
)


def survivors(ages):
    """With deaths spread evenly over each year of age."""
    return np.interp(ages, 40 + np.arange(len(Q) + 1), np.append(1, np.cumprod(1 - Q)))


def monthly_by_hand(age, today, term, marks, assured):
    """The annuity and the claims that are paid from each mark on, and the reserve there."""
    months = np.arange(12 * term + 1) / 12
    alive = survivors(age + np.maximum(months, today)) / survivors(age + today)
    rows = []
    for mark in today + marks:
        annuity = alive[:-1] * (months[:-1] > mark - 1e-9)
        claims = -assured * np.diff(alive) * (months[1:] > mark - 1e-9)
        # The claims of those who have died by the mark are still to be paid, but are not in its reserve.
        to_come = -assured * np.diff(np.minimum(alive, survivors(age + mark) / survivors(age + today)))
        reserve = annuity @ 1.04 ** (mark - months[:-1]) + to_come @ 1.04 ** (mark - months[1:])
        rows.append([annuity.sum(), claims.sum(), reserve])
    return np.array(rows)


@pytest.mark.parametrize(("frequency", "assured"), [(12, 0), (12, 100), (1, 0)])
def test_runs_of_monthly_dates_that_lie_off_the_periods(frequency, assured):
    payments = [{"state": "a", "amount": 12, "frequency": 12}]
    payments += [{"on": "a -> dead", "amount": assured, "paid": "end-of-month"}] * bool(assured)
    spec = general(dying({"q": Q.tolist(), "from_age": 40}), payments, 0.04, term=8)
    flows = cash_flows(spec, DATED_LIVES, frequency)
    marks = np.arange(len(flows) + 1) / frequency
    annuity, claims, reserve = sum(monthly_by_hand(*life, marks, assured) for life in DATED_LIVES.rows()).T
    assert flows["p0"].to_numpy() == pytest.approx(-np.diff(annuity), abs=1e-11)
    assert flows["reserve"].to_numpy() == pytest.approx(reserve[:-1], abs=1e-10)
    if assured:
        assert flows["p1"].to_numpy() == pytest.approx(-np.diff(claims), abs=1e-11)
