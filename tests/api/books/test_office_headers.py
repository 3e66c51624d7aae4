"""An office's own headers: the usual names that are read, and the warnings for the columns that are not."""

import re
import tomllib
import warnings
from datetime import date
from math import exp

import pytest

import thiele
from thiele import ThieleWarning
from thiele.cli import main

pytestmark = pytest.mark.filterwarnings("error::thiele.ThieleWarning")

TODAY = date(2021, 12, 31)
# With no interest and these forces, cover of S for n more years is worth S (1 - exp(-force n)).
FORCES = {"male": "entry_age / 1000", "female": "entry_age / 2000"}


def spec(portfolio=None, **policy):
    cases = {sex: {"force": force} for sex, force in FORCES.items()}
    fields = {"entry_age": 40, "sex": "male", "term": 10, "sum_assured": 1000, "premium": 0}
    return {
        "product": "term",
        "policy": fields | policy,
        "basis": {"interest": 0, "mortality": {"by": "sex", "cases": cases}},
        "portfolio": portfolio or {},
    }


def worth(entry_age=40, sex="male", years=10, sum_assured=1000):
    force = entry_age / {"male": 1000, "female": 2000}[sex]
    return pytest.approx(sum_assured * (1 - exp(-force * years)))


@pytest.fixture
def value(tmp_path):
    def value(spec, text, **keywords):
        (tmp_path / "book.csv").write_text(text)
        return thiele.value_portfolio(spec, tmp_path / "book.csv", **keywords)

    return value


def warned(value, *arguments):
    with warnings.catch_warnings(record=True, action="always") as heard:
        book = value(*arguments)
    return book.totals["reserve"], " ".join(str(each.message) for each in heard)


def line_in(advice, key):
    """The first line for this key that a warning advises, as the table that it makes."""
    return tomllib.loads(re.search(rf'{key} = (\[.*?\]|".*?")', advice)[0])


def test_an_issue_date_gives_the_duration(value):
    dated = spec({"columns": {"entry_age": "age_at_entry"}}, valuation_date=TODAY)
    dated["basis"]["mortality"] = {"q": 0.01}
    book = value(dated, "policy_id,age_at_entry,sum_assured,issue_date\n1,40,100000,2012-12-31\n")
    assert book.totals["reserve"] == pytest.approx(0.01 * 100_000)  # for the one year that is left
    assert "Columns read by their usual names: issue_date as entry_date." in book.notes


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("IssueAge,Gender,Face Amount\n60,F,500\n", {"entry_age": 60, "sex": "female", "sum_assured": 500}),
        ("DOB,Issue Date\n1965-12-31,2015-12-31\n", {"entry_age": 50, "years": 4}),
        ("DOB,duration\n1965-12-31,6\n", {"entry_age": 50, "years": 4}),
        ("POL_TERM_Y,INIT_POLS_IF\n5,3\n", {"years": 5, "sum_assured": 3000}),
        # A column that gives the field already prevails, whether directly or by dates.
        ("entry_age,DOB,duration,issue_date\n30,1965-12-31,1,2015-12-31\n", {"entry_age": 30, "years": 9}),
        ("birth_date,entry_date,IssueAge\n1965-12-31,2015-12-31,30\n", {"entry_age": 50, "years": 4}),
        ("IssueAge,DOB\n30,1965-12-31\n", {"entry_age": 30}),
        ("sex,gender\nF,M\n", {"sex": "female"}),
    ],
)
def test_usual_names_are_read(value, text, fields):
    assert value(spec(valuation_date=TODAY), text).totals["reserve"] == worth(**fields)


def test_a_usual_name_gives_way_to_the_spec(value):
    mapped = spec({"columns": {"sum_assured": "2 * issue_age"}})
    assert value(mapped, "issue_age\n30\n").totals["reserve"] == worth(sum_assured=60)
    assert value(spec({"unused": ["gender"]}), "id,gender\n1,F\n").totals["reserve"] == worth()
    assert value(spec(), "id,gender\n1,F\n", sex="male").totals["reserve"] == worth()
    own = {
        "product": "multi-state",
        "states": ["alive"],
        "policy": {"term": 1, "sum_assured": 5},
        "basis": {"interest": 0},
        "payment": [{"name": "grant", "state": "alive", "at": 1, "amount": "face_amount + sum_assured"}],
    }
    assert value(own, "face_amount\n100\n").totals["reserve"] == 105


@pytest.mark.parametrize(
    ("policy", "text", "advice"),
    [
        ({}, "id,issue_date\n1,2012-12-31\n", 'columns.entry_date = "issue_date" to .* and valuation_date'),
        ({}, "id,DOB\n1,1960-12-31\n", 'columns.birth_date = "DOB"'),
        ({}, "id,gender\n1,0\n2,1\n", 'codes.sex = { 0 = "male", 1 = "female" }'),
        ({}, "face_amount,sum_insured\n1,2\n", 'columns.sum_assured = "face_amount"'),
        ({"sum_assured": "25 * entry_age"}, "id,face_amount\n1,2\n", 'columns.sum_assured = "face_amount"'),
        ({"premium": "solve"}, "id,annual_premium\n1,2\n", 'columns.premium = "annual_premium"'),
        ({}, "id,issue_year\n1,2012\n", "not used"),
        ({}, "id,premium_mode\n1,12\n", 'columns.premium_frequency = "premium_mode"'),
        ({}, "age,Policy Duration\n60,3\n", "If it is the age at entry"),
    ],
)
def test_a_column_that_could_be_misread_is_left_with_a_warning(value, policy, text, advice):
    reserve, said = warned(value, spec(**policy), text)
    assert re.search(advice, said)
    rows = text.count("\n") - 1
    assert reserve / rows == (pytest.approx(0, abs=1e-9) if "premium" in policy else worth())


@pytest.mark.parametrize(
    ("text", "key", "fields"),
    [
        ("id,Duration (months)\n1,36\n", "columns.duration", {"years": 7}),
        ("id,DURATIONIF_M\n1,36\n", "columns.duration", {"years": 7}),
        ("id,age\n1,60\n", "columns.entry_age", {"entry_age": 60}),
        ("age,duration\n60,3\n", "valuation date, add columns.entry_age", {"entry_age": 57, "years": 7}),
        ("id,Vertriebsweg\n1,60\n", "unused", {}),
    ],
)
def test_the_advised_line_settles_the_warning(value, text, key, fields):
    _, said = warned(value, spec(), text)
    *lead, key = key.split(" ")
    line = line_in(said[said.index(" ".join(lead)) :], key)
    assert value(spec(line), text).totals["reserve"] == worth(**fields)


def test_a_percentage_is_advised_as_a_decimal(value):
    _, said = warned(value, spec(), "id,Escalation (%)\n1,0.5\n")
    advised = value(spec(line_in(said, "columns.escalation")), "id,Escalation (%)\n1,0.5\n")
    assert advised.totals == pytest.approx(value(spec(escalation=0.005), "id\n1\n").totals)


def test_any_unused_column_is_doubted_while_lives_are_alike(value):
    _, said = warned(value, spec(), "sex,duration,premium,Alder,Sum\nM,0,0,60,5\n")
    assert "has the same entry_age, sum_assured, while these columns are not used: Alder, Sum." in said
    assert value(spec({"unused": "*"}), "id,Alder\n1,60\n").totals["reserve"] == worth()
    whole = "entry_age,sex,duration,premium,sum_assured,agent\n40,M,0,0,1000,x\n"
    assert value(spec(), whole).totals["reserve"] == worth()


@pytest.mark.parametrize("column", ["rating", "Rating (%)", "extra_rating"])
def test_a_column_named_like_a_basis_entry(value, column):
    rated = spec({"unused": "*"})
    rated["basis"] |= {"rating": 1, "mortality": {"force": 0.04, "scale": "rating"}}
    with pytest.warns(ThieleWarning, match=r"Every policy has basis\.rating of the spec"):
        value(rated, f"id,{column}\n1,2\n")


def test_a_sum_insured_adds_no_death_benefit_to_an_income(value):
    rates = {"sickness": {"force": 0.1}, "recovery": {"force": 0}, "mortality": {"force": 0.01}}
    policy = {"entry_age": 40, "term": 5, "income": 100, "premium": 0}
    cover = {"product": "disability", "policy": policy, "basis": {"interest": 0, **rates}}
    reserve, said = warned(value, cover, "id,sum_insured\n1,5000\n")
    assert reserve == pytest.approx(value(cover, "id\n1\n").totals["reserve"])
    assert 'the column "sum_insured" is not used' in said


def test_codes_can_be_mapped_to_words(value):
    coded = spec({"columns": {"sex": "'male' if SEX == 0 else 'female' if SEX == 1 else 'unknown'"}})
    book = value(coded, "id,SEX\n1,0\n2,1\n3,9\n4,\n")
    assert book.policies["reserve"].to_list() == [worth(), worth(sex="female")]
    assert book.rejected["id"].to_list() == ["3", "4"]


@pytest.mark.parametrize("header", ["Policy No", "PolicyNo", "Policy #", "CONTRACT_NUMBER"])
def test_a_repeated_policy_is_found_under_an_offices_header(value, header):
    book = value(spec(), f"{header},sum_assured\nA1,500\nA2,700\nA2,700\n")
    assert book.totals["reserve"] == worth(sum_assured=1200)
    assert book.rejected.select("row", "id").rows() == [(4, "A2")]


def test_covers_that_share_an_offices_number_are_all_valued(value, monkeypatch):
    monkeypatch.setattr("thiele.api.books.run.CHUNK", 2)
    text = "Policy No,sum_assured\nA1,500\nA2,700\nA1,50\nA3,1\nA1,50\n"
    with pytest.warns(ThieleWarning, match='"A1" is on rows 2 and 4'):
        book = value(spec(), text)
    assert book.totals["reserve"] == worth(sum_assured=1251)
    assert "of row 4 too" in book.rejected["cause"].item()
    assert value(spec({"id": "Policy No"}), text).totals["reserve"] == worth(sum_assured=1201)


@pytest.mark.parametrize("command", ["value", "risk", "sensitivity --shock interest+1%"])
def test_routine_notes_take_one_line(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.csv").write_text("Policy No,IssueAge,count,agent\n1,30,5000000,x\n")
    (tmp_path / "term.toml").write_text(
        'product = "term"\npolicy = { term = 5, sum_assured = 1, premium = 0 }\n'
        'basis = { interest = 0, mortality = { law = "sult" } }\nportfolio.unused = ["agent"]\n'
    )

    def notes(*flags):
        with pytest.raises(SystemExit, match="0"):
            main([*command.split(), "term.toml", "--policies", "book.csv", *flags])
        return capsys.readouterr().err.splitlines()

    (line,) = notes()
    assert "IssueAge as entry_age" in line
    assert "note: Columns not used: agent." in notes("--notes")
