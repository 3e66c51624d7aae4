"""A book in many scenarios: the figures of separate valuations, from one reading and one kernel."""

from collections import Counter

import numpy as np
import polars as pl
import pytest

import thiele
from thiele.api.books import comparison_run
from thiele.api.books.chunks import LineOfBusiness
from thiele.api.policy.cohort import ValuationPlan
from thiele.solvers.compiled import kernels
from thiele.solvers.compiled.llvm import jit
from thiele.specs.files import PolicyFile

AGES = np.arange(121)
Q = np.append(np.minimum(1 - np.exp(-0.0003 - 2e-5 * 1.1 ** AGES[:-1]), 0.6), 1)
LAPSES = [0.1, 0.08, 0.05]
ENDOWMENT = {
    "premium_frequency": 12,
    "claims_paid": "end-of-month",
    "lapse_frequency": 12,
    "renewal_expense": "upkeep",
    "renewal_frequency": 12,
    "expense_inflation": 0.025,
    "surrender_value": "0.9 * sum_assured * max(t - 2, 0) / term",
}


def curve(shift=0.0):
    years = np.arange(1, 31)
    spots = pl.DataFrame({"maturity": years, "spot": 0.035 - 0.012 * np.exp(-years / 8) + shift})
    return {"curve": spots, "beyond": "repeat"}


def table(scale=1.0):
    """The life table with the scale worked into its cells."""
    return {"table": pl.DataFrame({"age": AGES, "qx": np.where(Q < 1, np.minimum(scale * Q, 1), 1)})}


def lapses(scale=1.0):
    return {"q": [scale * q for q in LAPSES], "beyond": "repeat"}


def endowment(bases=None, policy=None, **basis):
    basis = {"interest": curve(), "mortality": table(), "lapse": lapses(), "upkeep": 60, **basis}
    written = {"product": "endowment", "policy": ENDOWMENT | (policy or {}), "basis": basis}
    return written | ({"bases": bases} if bases else {})


def savers(size=10):
    draw = np.random.default_rng(1)
    term, cover = draw.integers(4, 8, size), draw.uniform(1e4, 1e5, size)
    lives = {"entry_age": draw.uniform(25, 55, size), "duration": draw.uniform(0, term - 0.1)}
    return pl.DataFrame(lives | {"term": term, "sum_assured": cover, "premium": 0.9 * cover / term})


def assert_same(compared, books):
    for row, book in zip(compared.table.drop("scenario", "change").rows(named=True), books, strict=True):
        assert row == pytest.approx(book.totals, rel=1e-8)


@pytest.fixture
def texts(monkeypatch):
    """The texts of the kernels that have run. Whatever can be compiled is."""
    loaded, load = set(), jit.load
    monkeypatch.setenv("THIELE_COMPILE", "always")
    monkeypatch.setattr(jit, "load", lambda text: loaded.add(text) or load(text))
    return loaded


@pytest.fixture
def calls(monkeypatch):
    """How often a file has been read through, a chunk sorted, and a cohort's field solved."""
    counts = Counter()

    def count(owner, name):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: counts.update([name]) or method(*given))

    count(PolicyFile, "chunks")
    count(LineOfBusiness, "sort")
    count(ValuationPlan, "solve")
    return counts


needs_compiler = pytest.mark.skipif(jit.compiler() is None, reason="there is no compiler")


@needs_compiler
@pytest.mark.parametrize("interest", [curve, lambda shift=0.0: 0.025 + shift], ids=["curve", "flat"])
def test_shocks_and_bases_share_one_kernel(texts, monkeypatch, interest):
    edits = {
        "low": {"interest": interest(-0.01), "upkeep": 12},  # as many as there are instalments
        "heavy": {"mortality": table(1.3)},
        "scaled": {"mortality": table(2), "lapse": lapses(0.5)},
        "interest + 1%": {"interest": interest(0.01)},
        "mortality * 1.1": {"mortality": table(1.1)},
        "mortality * 1": {},
        "lapse * 1.5": {"lapse": lapses(1.5)},
        "upkeep * 1.1, upkeep + 4": {"upkeep": 70},
    }
    bases = {name: edits[name] for name in ("low", "heavy")}
    bases["scaled"] = {"mortality": {"scale": 2}, "lapse": {"scale": 0.5}}
    written, shocks = endowment(bases, interest=interest()), list(edits)[3:]
    plans, plans_of = [], kernels.Kernels.plans
    monkeypatch.setattr(kernels, "_templates", {})
    monkeypatch.setattr(
        kernels.Kernels, "plans", lambda *given: plans.extend(made := plans_of(*given)) or made
    )
    compared = thiele.sensitivities(written, savers(), shocks=shocks, bases=list(bases))
    assert len(texts) == 1
    assert plans
    assert not any(plan.integrate for plan in plans)  # the table keeps its closed form
    monkeypatch.setenv("THIELE_COMPILE", "never")
    edited = (endowment(**{"interest": interest(), **edit}) for edit in ({}, *edits.values()))
    assert_same(compared, [thiele.value_portfolio(spec, savers()) for spec in edited])


@needs_compiler
def test_shocks_to_laws_lists_formulas_and_moves_share_one_kernel(texts, monkeypatch):
    def sickness(b=5e-5, shift=0.0, cost=20, more=0, falls=0.05, recovers=1.0, dies=1.0):
        mortality = {"law": "makeham", "a": 0.002, "b": b, "c": 1.1}
        return {
            "product": "multi-state",
            "states": ["well", "sick", "dead"],
            "policy": {"term": 6},
            "basis": {
                "interest": [0.03 + shift] * 3 + [0.04 + shift] * 4,
                "mortality": mortality,
                "sickness": {"force": falls},
                "cost": f"{cost} * 1.02 ** t + {more}",
            },
            "bases": {"other": {"mortality": mortality | {"b": 0.002 / 20}, "sickness": {"force": 0.4}}},
            "transition": [
                {"move": "well -> sick", "rate": "sickness"},
                {"move": "sick -> well", "rate": {"force": 0.4 * recovers}},
                *(
                    [{"move": ["well -> dead", "sick -> dead"], "rate": "mortality"}]
                    if dies == 1
                    else [
                        {"move": "well -> dead", "rate": "mortality"},
                        {"move": "sick -> dead", "rate": {"of": "mortality", "scale": dies}},
                    ]
                ),
            ],
            "payment": [{"name": "care", "state": "sick", "amount": "cost", "frequency": "continuous"}],
        }

    edits = {
        "interest - 1%": {"shift": -0.01},
        "cost + 5, cost * 2": {"cost": 40, "more": 10},
        "sick -> well * 0.5, sick->well * 0.5": {"recovers": 0.25},
        "sick -> dead * 3": {"dies": 3},
    }
    book = savers(8).select("entry_age")
    compared = thiele.sensitivities(sickness(), book, shocks=list(edits), bases="other")
    assert len(texts) == 1
    monkeypatch.setenv("THIELE_COMPILE", "never")
    edited = ({}, {"b": 1e-4, "falls": 0.4}, *edits.values())
    assert_same(compared, [thiele.value_portfolio(sickness(**edit), book) for edit in edited])


@pytest.mark.parametrize(("reprice", "solves"), [(False, 3), (True, 9)])
def test_a_file_is_read_sorted_and_priced_once_in_chunks(folder, calls, monkeypatch, reprice, solves):
    monkeypatch.setattr(comparison_run, "_HELD_ROWS", 9)
    monkeypatch.setattr(comparison_run, "_FEWEST_ROWS", 1)
    savers(8).drop("premium").write_csv("book.csv")
    written, solved = endowment(policy={"premium": "solve"}, interest=0.03), {"premium": "solve"}
    sold = thiele.value_portfolio(written, "book.csv")
    readings = calls["chunks"]
    calls.clear()
    compared = thiele.sensitivities(
        written, "book.csv", shocks=["interest - 1%", "lapse * 2"], reprice=reprice
    )
    assert calls == {"chunks": readings, "sort": 3, "solve": solves}
    book = savers(8).drop("premium") if reprice else savers(8).with_columns(sold.policies["premium"])
    edits = ({"interest": 0.03}, {"interest": 0.02}, {"interest": 0.03, "lapse": lapses(2)})
    edited = (endowment(policy=solved if reprice else None, **edit) for edit in edits)
    assert_same(compared, [thiele.value_portfolio(spec, book) for spec in edited])


def test_one_policy_is_priced_once(calls):
    policy = {"entry_age": 40, "term": 5, "sum_assured": 1000, "premium": "solve"}
    thiele.sensitivities(endowment(policy=policy), shocks=["interest - 1%", "lapse * 2"])
    assert calls["solve"] == 1


def one_year(bases=None, **basis):
    """Cover of 1,000 for a year at no interest, which is worth 1,000 q."""
    basis = {"interest": 0, "mortality": {"q": 0.01}, **basis}
    policy = {"entry_age": 40, "term": 1, "sum_assured": 1000, "premium": 0}
    return {"product": "term", "policy": policy, "basis": basis, "bases": bases or {}}


def test_a_basis_that_reads_a_further_column_sorts_the_rows_by_it():
    cases = {"male": {"q": 0.03}, "female": {"q": 0.02}}
    written = one_year({"by_sex": {"mortality": {"by": "sex", "cases": cases}}})
    book = pl.DataFrame({"id": ["a", "b", "c", "d"], "sex": ["male", "female", "", "female"]})
    compared = thiele.sensitivities(written, book, bases="by_sex", shocks="mortality * 2")
    assert compared.table["reserve"].to_list() == pytest.approx([30, 70, 60])
    assert compared.rejected.select("scenario", "id").rows() == [("by_sex", "c")]


def test_a_failing_row_is_left_out_by_its_place_and_needs_no_id():
    written = one_year({"short": {"mortality": {"q": [0.02]}}})
    book = pl.DataFrame({"id": ["", "", "c"], "term": [1, 2, 1]})
    compared = thiele.sensitivities(written, book)
    assert compared.table["reserve"].to_list() == pytest.approx([20, 40])
    assert compared.rejected["scenario"].to_list() == ["short"]


def test_a_scenario_in_which_every_policy_fails_is_refused():
    book = pl.DataFrame({"sum_assured": [1, 2]})
    with pytest.raises(thiele.ThieleError, match=r'in the scenario "interest - 200%", .*above -100%'):
        thiele.sensitivities(one_year(), book, shocks="interest - 200%")
    with pytest.raises(thiele.ThieleError, match="no policy can be valued in every scenario"):
        thiele.sensitivities(one_year(), book[:1], shocks="interest - 200%")


def test_a_varied_assumption_decides_as_a_constant_does():
    # The list is too short for the term, so it must go unread while its share is 0.
    written = one_year(covered=1, extra=[1], mortality={"q": "0.01 + (1 - min(covered, 1)) * extra"})
    written["policy"] |= {"term": 2, "sum_assured": "1000 * covered if covered > 0.5 else 0"}
    compared = thiele.sensitivities(written, pl.DataFrame({"count": [1]}), shocks="covered * 2")
    assert compared.table["reserve"].to_list() == pytest.approx([19.9, 39.8])
