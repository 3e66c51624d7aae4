"""What the page says, and how it is written."""

import hashlib
import math
import sys
from importlib.metadata import version
from pathlib import Path

import polars as pl
import pytest
from pages import DEATHS, MARKUP, PREMIUM, Page, awkward_names, write_term

import thiele

BOOK = f"""id,sum_assured,premium,branch
a,1000,100,North
b,2000,100,North
c,1000,0,"<b>South"
"{MARKUP.replace('"', '""')}",-5,100,North
"""


@pytest.fixture(autouse=True)
def term(folder):
    write_term()
    Path("book.csv").write_text(BOOK)


def sha256(name):
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()


def test_a_policy_has_its_figures_assumptions_and_record(command):
    assert command("report", "term.toml", "--out", "r.html").status == 0
    page = Page("r.html")
    assert page.texts(".//dd") == [f"{PREMIUM:.2f}", "0.00"]
    assert page.table("Payment") == [["Death", "280.00"], ["Less premium", "280.00"], ["Reserve", "0.00"]]
    assert page.named("Year", "Alive")["1"] == [f"{200 - PREMIUM:.2f}"]
    assert page.named("Field")["sum_assured"][:2] == ["1000", "Spec"]
    assert page.named("Field")["claims_paid"][:2] == ["end-of-year", "Default"]
    _, conventions, source = page.named("Name", "Value")["mortality"]
    assert "uniform exits" in conventions
    assert "deaths.csv" in source
    assert page.named("Name", "Kind")["premium"][2].startswith("While in alive; yearly; in advance")
    assert page.named("Input") == {name: [sha256(name)] for name in ("term.toml", "deaths.csv")}
    assert f"Made with thiele {version('thiele')}" in page.text
    assert {"State graph", "Reserve: alive", "Cash flows", "State probabilities"} <= {
        *page.texts(".//figcaption")
    }
    assert page.texts(".//g[@class='move']/title") == ["alive → dead"]


def test_set_and_basis_change_the_figures_and_are_shown(command):
    command("report", "term.toml", "--out", "r.html", "--set", "sum_assured=2000", "--basis", "light")
    page = Page("r.html")
    assert page.named("Payment")["Death"] == [f"{2000 * (0.05 + 0.95 * 0.1):.2f}"]
    assert page.named("Field")["sum_assured"][:2] == ["2000", "This run"]
    basis = page.named("Name", "Value")
    assert "scale = 0.5" in basis["mortality"][0]
    assert "Balducci" in basis["mortality"][1]
    assert "uniform" in basis["mortality (main basis)"][1]  # on which the premium is solved


def test_fields_from_dates_figures_and_warnings_are_shown():
    dates = {"birth_date": "1980-07-01", "entry_date": "2020-01-01", "valuation_date": "2020-07-01"}
    spec = {
        "product": "pure-endowment",
        "policy": {"term": 1, "sum_assured": 6, "premium": 0, **dates},
        "basis": {"interest": 5, "mortality": {"force": 0.1}},
        "figures": {"claims": {"kind": "benefit"}},
    }
    with pytest.warns(thiele.ThieleWarning, match="500% a year"):
        thiele.report(spec, out="r.html")
    page = Page("r.html")
    assert "500% a year" in page.text
    assert page.named("Field")["entry_age"][:2] == ["39.5", "Dates"]
    assert page.named("Field")["age_basis"][:2] == ["exact", "Default"]
    assert page.named("Figure") == {"Claims": [f"{6 * 6**-0.5 * math.exp(-0.05):.5f}"]}


def test_a_book_has_totals_by_group_and_its_rejected_rows(command):
    done = command("report", "term.toml", "--policies", "book.csv", "--by", "branch", "--out", "r.html")
    assert done.status == 1
    assert "leave out 1 of 4 policies" in done.err
    page = Page("r.html")
    assert "leave out 1 of 4 policies" in page.text
    groups = {
        name: [float(x.replace(",", "")) for x in row[:2]] for name, row in page.named("Branch").items()
    }
    assert groups == {"North": [2, 840 - 380], "<b>South": [1, 280], "Total": [3, 740]}
    [(row, name, cause)] = page.table("Row", "Id")
    assert (row, name) == ("5", MARKUP)
    assert cause.startswith("sum_assured: -5")
    assert page.named("Field")["premium"][:2] == ["column premium", "File"]
    assert page.named("Input")["book.csv"] == [sha256("book.csv")]
    assert not page.root.findall(".//script") + page.root.findall(".//b")


def test_a_frame_is_hashed_and_grouped_by_its_column_with_fewest_values():
    frame = pl.DataFrame({"sum_assured": [1000, 2000, 3000], "branch": ["x", "y", "x"]})
    thiele.report("term.toml", frame, out="r.html", premium=0)
    page = Page("r.html")
    assert page.named("Branch")["x"][:2] == ["2", "1,120.00"]
    digest = hashlib.sha256(b"sum_assured,branch\n1000,x\n2000,y\n3000,x\n").hexdigest()
    assert page.named("Input")["The frame of policies, as CSV"] == [digest]


def test_a_book_of_which_nothing_can_be_valued_still_says_why():
    with pytest.warns(thiele.ThieleWarning, match="leave out 2 of 2"):
        thiele.report("term.toml", pl.DataFrame({"sum_assured": ["-1", "lots"]}), out="r.html")
    assert len(Page("r.html").table("Row", "Id")) == 2


def test_a_frame_inside_a_spec_changes_its_hash():
    def digest(q):
        basis = {"interest": 0, "mortality": {"table": pl.DataFrame({"age": [40], "qx": [q]})}}
        policy = {"entry_age": 40, "term": 1, "sum_assured": 1}
        thiele.report({"product": "term", "policy": policy, "basis": basis}, out="r.html")
        return Page("r.html").texts(".//p[@class='fingerprint']/code")

    assert digest(0.1) != digest(0.2)


def test_users_text_stays_text_and_nothing_is_fetched():
    thiele.report(awkward_names(), out="r.html")
    page = Page("r.html")
    assert MARKUP in page.texts(".//g/title")
    assert MARKUP in page.texts(".//li")
    assert "a\\x1b\\u202eb" in page.text
    assert not page.root.findall(".//script")
    for node in page.root.iter():
        assert not [name for name in node.attrib if name.startswith("on") or name == "src"]
        assert node.get("href", "#").startswith(("#", "data:"))
    ids = [node.get("id") for node in page.root.iterfind(".//*[@id]")]
    assert len(ids) == len(set(ids))


def test_with_no_payments_the_states_are_still_shown():
    spec = {
        "product": "multi-state",
        "states": ["a", "b"],
        "policy": {"term": "life"},
        "basis": {"interest": 0},
        "transition": [{"move": "a -> b", "rate": {"force": 0.1}}],
    }
    thiele.report(spec, out="r.html")
    assert Page("r.html").texts(".//figcaption") == ["State graph", "State probabilities"]


def test_an_ended_policy_says_so():
    thiele.report("term.toml", out="r.html", duration=3)
    assert "The policy ended at t = 2" in Page("r.html").text


def test_the_same_inputs_give_the_same_file():
    thiele.report("term.toml", out="a.html")
    thiele.report("term.toml", out="b.html")
    assert sha256("a.html") == sha256("b.html")


@pytest.mark.parametrize("read", ["term.toml", "deaths.csv", "book.csv"])
def test_no_input_is_written_over(command, read):
    before = sha256(read)
    Path("r.html").hardlink_to(read)
    done = command("report", "term.toml", "--policies", "book.csv", "--out", "r.html")
    assert done.status == 2
    assert "this is an input of the run" in done.err
    assert sha256(read) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "r.pdf"], "Use one of .html"),
        (["--out", "r.html", "--set", "term=-1"], "--set term: -1"),
        (["--out", "r.html", "--set", "term=3"], "age 42 is needed"),
        (["--out", "r.html", "--by", "branch"], "--by goes with --policies"),
        (["--out", "r.html", "--policies", "book.csv", "--by", "brnch"], 'Did you mean "branch"?'),
    ],
)
def test_a_failed_run_leaves_the_last_page(command, arguments, message):
    Path("r.html").write_text("the last page")
    before = set(Path().iterdir())
    done = command("report", "term.toml", *arguments)
    assert done.status == 2
    assert message in done.err
    assert Path("r.html").read_text() == "the last page"
    assert Path("deaths.csv").read_text() == DEATHS
    assert set(Path().iterdir()) == before


def test_without_matplotlib_the_message_is_plain(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = command("report", "term.toml", "--out", "r.html")
    assert done.status == 2
    assert done.err == "a report needs matplotlib, of the extra `report`. Run: pip install matplotlib\n"
    with pytest.raises(thiele.ThieleError, match="a plot needs matplotlib"):
        thiele.value("term.toml").plot()
    assert "<table>" in thiele.value("term.toml")._repr_html_()


def test_the_graph_has_every_move_and_names_the_states_that_have_none():
    spec = {
        "product": "multi-state",
        "states": ["a", "spare", "b", "c"],
        "policy": {"term": 2},
        "basis": {"interest": 0},
        "transition": [
            {"move": ["a -> b", "b -> a"], "rate": {"force": 0.1}},
            {"move": "b -> c", "probability": 0.5, "at": 1},
        ],
    }
    with pytest.warns(thiele.ThieleWarning, match="spare"):
        thiele.report(spec, out="r.html")
    page = Page("r.html")
    assert page.texts(".//g[@class='move']/title") == ["a → b", "b → a"]
    assert page.texts(".//g[@class='move dated']/title") == ["b → c"]
    assert "No move leads to or from spare." in page.text


def test_few_groups_with_many_figures_have_a_column_each():
    riders = [{"name": f"fee_{n}", "state": "alive", "at": 0, "amount": 1e6 * n} for n in range(1, 9)]
    spec = {"include": ["term.toml"], "payment": riders}
    thiele.report(spec, pl.DataFrame({"premium": [0, 0, 0], "branch": ["x", "y", "x"]}), out="r.html")
    rows = Page("r.html").named("Branch", "x", "y", "Total")
    assert rows["Policies"] == ["2", "1", "3"]
    assert rows["PV of fee 8"] == ["16,000,000.00", "8,000,000.00", "24,000,000.00"]


def test_a_column_that_the_page_groups_by_is_still_said_to_be_unused():
    book = pl.DataFrame({"sum_asured": [500, 500, 700], "id": ["a", "b", "c"]})
    with pytest.warns(thiele.ThieleWarning, match='Did you mean "sum_assured"'):
        thiele.report("term.toml", book, out="r.html")
    assert "Columns not used: sum_asured." in Page("r.html").text


def mixed_book(name):
    """Beside the term insurance, a sure 50 under this name."""
    Path("sure.toml").write_text(
        'product = "multi-state"\nstates = ["held"]\npolicy.term = 1\nbasis.interest = "25%"\n'
        f'payment = [{{ name = "{name}", state = "held", at = 0, amount = 50 }}]'
    )
    Path("mixed.csv").write_text("id,plan,premium\na,T,100\nb,sure,\nc,T,0\n")
    return (
        "report",
        "T=term.toml",
        "sure.toml",
        "--policies",
        "mixed.csv",
        "--spec-column",
        "plan",
        "--out",
        "r.html",
    )


def test_a_mixed_book_has_one_total_and_the_assumptions_of_each_spec(command):
    assert command(*mixed_book("gift")).status == 0
    page = Page("r.html")
    assert page.table("Product", "Policies", "Reserve", "Benefits", "Expenses", "Premiums") == [
        ["T (term)", "2", "370.00", "560.00", "0.00", "190.00"],
        ["sure (multi-state)", "1", "50.00", "50.00", "0.00", "0.00"],
        ["Total", "3", "420.00", "610.00", "0.00", "190.00"],
    ]
    assert page.named("Figure", "T", "sure", "Total")["PV of gift"] == ["0.00", "50.00", "50.00"]
    headings = ["Assumptions where plan is T", "Assumptions where plan is sure"]
    assert [text for text in page.texts(".//h2") if text.startswith("Assumptions")] == headings
    assert "25%" in page.text
    assert set(page.named("Input")) == {"term.toml", "deaths.csv", "sure.toml", "mixed.csv"}
    specs = {"T": "term.toml", "sure": thiele.load("sure.toml")}
    thiele.report(specs, "mixed.csv", out="r.html", spec_column="plan")
    assert "The resolved spec sure" in Page("r.html").texts(".//summary")


def test_a_premium_and_a_benefit_of_one_name_are_not_shown_as_one(command):
    done = command(*mixed_book("premium"))
    assert done.status == 2
    assert "premium" in done.err
    assert not Path("r.html").exists()
