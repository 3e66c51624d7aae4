"""Figures and notebook tables, and the README's picture."""

import re
import runpy
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from pages import MARKUP, PREMIUM, Page, awkward_names, walk, write_term

import thiele
from thiele.api.policy.charts import PolicyCharts

SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(autouse=True)
def term(folder):
    write_term()


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def heights(axes):
    """Of each series of bars."""
    return [(bars.get_data().values - bars.get_data().baseline)[::2].tolist() for bars in axes.patches]


def test_a_policys_plot_holds_its_figures():
    figure = thiele.value("term.toml").plot()
    reserve, flows = panels(figure)["Reserve: alive"], panels(figure)["Cash flows"]
    assert reserve.lines[-1].get_ydata() == pytest.approx([0, 200 - PREMIUM, 0], abs=1e-6)
    # At t = 1 the loss is the premium, with or without the claim, and neither is rare.
    band = reserve.collections[0].get_paths()[0].vertices
    assert sorted(band[band[:, 0] == 1, 1]) == pytest.approx([-PREMIUM, 1000 - PREMIUM])
    deaths, premiums = heights(flows)
    assert deaths == pytest.approx([0, 100, 180])
    assert premiums == pytest.approx([-PREMIUM, -0.9 * PREMIUM, 0])
    alive = panels(figure)["State probabilities"].collections[0].get_paths()[0].vertices
    assert alive[alive[:, 0] == 2, 1].max() == pytest.approx(0.72)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_books_plot_holds_its_figures():
    book = thiele.value_portfolio("term.toml", pl.DataFrame({"sum_assured": [1000, 2000]}), premium=100)
    found = panels(book.plot())
    assert found["Reserve"].lines[-1].get_ydata()[:2] == pytest.approx([840 - 380, 0.9 * (600 - 200)])
    assert np.array(heights(found["Cash flows"])) == pytest.approx(np.array([[0, 300, 540], [-200, -180, 0]]))


def test_no_reserve_is_drawn_where_no_life_can_be():
    spec = {
        "product": "multi-state",
        "states": ["working", "retired"],
        "policy": {"term": 10},
        "basis": {"interest": 0},
        "transition": [{"move": "working -> retired", "probability": 1, "at": 5}],
        "payment": [{"name": "pension", "state": "retired", "amount": 1}],
    }
    charts = PolicyCharts(thiele.value(spec)._policy)
    shown = {state: charts.times[~np.isnan(row)].tolist() for state, row in charts.reserves.items()}
    assert shown == {"working": [0, 1, 2, 3, 4, 5], "retired": [4, 5, 6, 7, 8, 9, 10]}


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    ("spec", "names"),
    [
        (
            awkward_names() | {"payment": [{"name": "$x^$", "state": "_hidden", "amount": 1}]},
            {"$x^$", "_hidden"},
        ),
        (walk(12, 3), {"$s^{6$"}),
    ],
    ids=["lines", "shades"],
)
def test_names_are_not_read_as_mathematics(spec, names):
    figure = thiele.value(spec).plot()
    figure.savefig(BytesIO(), format="svg")  # "$x^$" is no valid formula, and would raise here
    texts = {text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))}
    assert names <= texts


def shown(result):
    Path("cell.html").write_text(f"<html><body>{result._repr_html_()}</body></html>", encoding="utf-8")
    return Page("cell.html")


def test_a_notebook_shows_a_table():
    page = shown(thiele.value("term.toml"))
    assert page.named("Figure")["Premium (solved)"] == [f"{PREMIUM:.2f}"]
    assert page.named("Payment")["Death"] == ["280.00"]
    book = thiele.value_portfolio("term.toml", pl.DataFrame({"sum_assured": [1000, -1]}), premium=100)
    rows = shown(book).named("Figure")
    assert (rows["Policies valued"], rows["Rejected"], rows["Total reserve"]) == (["1"], ["1"], ["90.00"])
    assert MARKUP in shown(thiele.value(awkward_names())).texts(".//td")


def figures_in(path):
    """A picture's words, and for each panel the points of its data, as shares of the space that they span."""
    root = ElementTree.parse(path).getroot()
    points = []
    for panel in root.iterfind(f".//{SVG}g[@id='figure_1']/{SVG}g[@id]"):
        drawn = " ".join(each.get("d") for each in panel.iterfind(f"{SVG}g/{SVG}path[@clip-path]"))
        if drawn:
            found = np.array(re.findall(r"-?[\d.]+", drawn), dtype=float).reshape(-1, 2)
            points.append((found - found.min(axis=0)) / np.ptp(found, axis=0))
    return {text.text for text in root.iter(f"{SVG}text")}, points


def test_the_readmes_picture_is_up_to_date(checkout):
    runpy.run_path(str(checkout / "docs" / "endowment.py"))["draw"]("fresh.svg")
    (words, points), (fresh_words, fresh) = map(figures_in, (checkout / "docs/endowment.svg", "fresh.svg"))
    way_out = "run: python docs/endowment.py docs/endowment.svg"
    assert "Endowment: the single premium is 337,544.96" in words
    assert words == fresh_words, way_out
    assert len(points) == len(fresh) == 3
    for kept, made in zip(points, fresh, strict=True):
        # Each point of one is in the other: their order and repeats are matplotlib's own affair.
        apart = np.abs(kept[:, None] - made).max(axis=2)
        assert max(apart.min(axis=0).max(), apart.min(axis=1).max()) < 1e-4, way_out
