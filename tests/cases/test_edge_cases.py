"""Edges on which other libraries have given wrong numbers."""

from pathlib import Path
from tempfile import TemporaryDirectory

from casebook import Casebook, price, value

case = Casebook("edges")
TABLE = {"q": [0.1, 0.2, 0.5, 1], "from_age": 60}
BASIS = {"interest": 0.05, "mortality": TABLE}
FREE = {"interest": 0, "mortality": TABLE}


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def insurance(age, basis=BASIS, **policy):
    return value("whole-life", basis, entry_age=age, sum_assured=1, premium=0, **policy)


def annuity(age, basis=BASIS, **policy):
    return value("annuity", basis, entry_age=age, annuity=1, **policy).reserve()


@case("last-survivor-reaches-the-last-age")
def _():
    yield price("joint-life", BASIS, entry_age=61, spouse_entry_age=62, status="last-survivor", annuity=1)


@case("the-last-year-of-a-table-counts")
def _():
    yield insurance(62).probability(1.5, "alive")
    for basis in (FREE, BASIS):
        yield insurance(62, basis, claims_paid="end-of-half-year").reserve()


@case("entry-at-the-last-age")
def _():
    return insurance(63).reserve(), annuity(63)


@case("monthly-annuity-is-summed-not-approximated")
def _():
    yield annuity(60, frequency=12, timing="arrears")


@case("select-then-ultimate")
def _():
    with TemporaryDirectory() as folder:
        table = Path(folder, "select.csv")
        table.write_text("age,1,2,ultimate\n60,0.05,0.08,0.1\n61,0.1,0.15,0.2\n62,0.3,0.4,0.5\n63,1,1,1\n")
        yield annuity(60, {**BASIS, "mortality": {"table": str(table), "select_rows": "attained-age"}})


@case("entry-between-birthdays")
def _():
    return annuity(60.75), insurance(60.75).reserve()


@case("deferred-cover")
def _():
    yield price("term", FREE, entry_age=60, deferral=1, term=3, sum_assured=1)


@case("scaled-table-with-a-growing-annuity")
def _():
    basis = {**BASIS, "mortality": {**TABLE, "scale": 0.75}}
    return annuity(60, basis), annuity(60, basis, escalation="2%")


@case("probability-from-a-fractional-age")
def _():
    yield insurance(62.4).probability(0.6, "dead")


@case("variance-of-a-nearly-certain-payment")
def _():
    yield insurance(62).variance()
    certain = insurance(62, FREE).variance()
    assert certain >= 0
    yield certain
