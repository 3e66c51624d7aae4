"""A joint-and-survivor annuity with a guarantee, against sums over its instalments."""

from math import exp, floor

import pytest
from closed_forms import DELTA, MU, near, value
from scipy.integrate import quad

import thiele

SPOUSE_MU = 0.035
BASIS = {"spouse_mortality": SPOUSE_MU}
POLICY = {"form": "joint-and-survivor", "annuity": 12, "survivor_share": 0.5, "guarantee": 5, "term": 20}


def couple(basis=None, rest=None, **policy):
    return value("reversionary", BASIS | (basis or {}), rest, **POLICY | policy)


def by_instalments(overlap, deferral=0, arrears=False, first_life_share=1, escalation=0, shock=0):
    """Each month's expected instalment, discounted. The guarantee covers the first sixty."""
    total = 0
    for month in range(round(12 * (20 - deferral))):
        t = deferral + (month + arrears) / 12
        first, spouse, spared = exp(-MU * t), exp(-SPOUSE_MU * t), exp(-shock * t)
        first_at_start = exp(-MU * deferral)
        if month < 60:
            widowed = 1 - (first if overlap else first_at_start)
            share = first_at_start * exp(-shock * deferral) + 0.5 * widowed * spouse * spared
        else:
            share = spared * (first * (spouse + first_life_share * (1 - spouse)) + 0.5 * (1 - first) * spouse)
        total += share * (1 + escalation) ** floor(month / 12) * exp(-DELTA * t)
    return total


@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize(
    "terms", [{}, {"deferral": 2.5, "escalation": 0.03}, {"deferral": 3, "first_life_share": 0.5}]
)
def test_monthly_instalments(overlap, timing, terms):
    v = couple(frequency=12, timing=timing, overlap=overlap, **terms)
    assert v.reserve() == near(by_instalments(overlap, arrears=timing == "arrears", **terms))


def test_a_common_shock_leaves_the_guarantee_to_run():
    v = couple({"common_shock": 0.01}, frequency=12, deferral=2)
    assert v.reserve() == near(by_instalments(False, deferral=2, shock=0.01))


def test_bereavement_wears_off_through_the_end_of_the_guarantee():
    v = couple(term=8, bereavement_factor="1 + exp(-stay)")

    def widowed(t):
        def from_death(s):
            return MU * exp(-MU * s - SPOUSE_MU * (t + 1 - exp(s - t)))

        return quad(from_death, 0, t)[0]

    spouse = sum(6 * exp(-DELTA * t) * widowed(t) for t in (5, 6, 7))
    assert v.present_values["spouse_annuity"] == near(spouse, 1e-7)


@pytest.mark.parametrize("overlap", [True, False])
def test_a_widow_during_the_guarantee(overlap):
    v = couple(duration=2, state="spouse-guaranteed", overlap=overlap)
    certain = sum(12 * exp(-DELTA * t) for t in range(3))
    own = sum(6 * exp(-(DELTA + SPOUSE_MU) * t) for t in range(0 if overlap else 3, 18))
    assert v.reserve() == near(certain + own)
    assert couple(duration=2, state="guaranteed").reserve() == near(certain)


def test_the_price_with_lapses_in_the_deferral_and_expenses_to_the_end_of_the_guarantee():
    v = couple({"lapse": 0.05}, deferral=1, guarantee=3, term=4, premium="solve", renewal_expense=1)
    both = exp(-MU - SPOUSE_MU - 0.05)
    first_only = quad(lambda s: SPOUSE_MU * exp(-(SPOUSE_MU + 0.05) * s - MU), 0, 1)[0]
    widowed = quad(lambda s: MU * exp(-(MU + 0.05) * s), 0, 1)[0]
    outgo = sum(
        exp(-DELTA * t) * (13 * (both + first_only) + 7 * widowed * exp(-SPOUSE_MU * t)) for t in (1, 2, 3)
    )
    assert v.solved["premium"] == near(outgo)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"state": "spouse-only", "duration": 2}, 'Write state = "spouse-guaranteed"'),
        ({"state": "dead", "duration": 2}, 'Write state = "guaranteed"'),
        ({"state": "spouse-guaranteed", "duration": 2, "deferral": 3}, 'Write state = "spouse-only"'),
        ({"guarantee": 25}, "runs past the term"),
    ],
)
def test_refusals(policy, message):
    with pytest.raises(thiele.ThieleError, match=message):
        couple(**policy)


def test_the_spouses_annuity_alone_has_no_guarantee():
    with pytest.warns(thiele.ThieleWarning, match="left out here"):
        value("reversionary", annuity=1, term=10, guarantee=5)


def test_a_specs_own_guarantee_keeps_its_meaning():
    policy = {"form": "joint-and-survivor", "annuity": "guarantee", "survivor_share": 1, "term": 2}
    v = value("reversionary", rest={"formulas": {"guarantee": 100}}, **policy)
    assert v.reserve() == near(100 + 100 * exp(-DELTA) * (1 - (1 - exp(-MU)) ** 2))


def test_a_book_gives_the_guarantee_and_overlap_by_row(tmp_path):
    (tmp_path / "book.csv").write_text("guarantee,overlap,deferral\n5,true,0\n5,false,2\n5,,0\n")
    basis = {"interest": {"force": DELTA}, "mortality": {"force": MU}}
    basis["spouse_mortality"] = {"force": SPOUSE_MU}
    spec = thiele.load({"product": "reversionary", "policy": POLICY | {"frequency": 12}, "basis": basis})
    book = thiele.value_portfolio(spec, tmp_path / "book.csv")
    expected = [by_instalments(True), by_instalments(False, deferral=2), by_instalments(False)]
    assert book.policies["reserve"].to_list() == near(expected)


def test_nothing_is_guaranteed_after_the_guarantee_has_ended():
    v = couple(frequency=12, deferral=2)
    assert v.reserve(6, "guaranteed") == near(sum(exp(-DELTA * month / 12) for month in range(12)))
    assert v.reserve(8, "guaranteed") == 0
