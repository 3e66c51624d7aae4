"""Reading scenario paths from files, frames and lists."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from path_specs import RETURNS, series

import thiele
from thiele import ThieleError, ThieleWarning

GROWTH = np.cumprod(np.column_stack([np.ones(4), 1 + np.array(RETURNS)]), axis=1)
LONG = pl.DataFrame(
    [(k + 1, t + 1, rate, 0.03) for k, path in enumerate(RETURNS) for t, rate in enumerate(path)],
    schema=["scenario", "t", "fund", "cash"],
    orient="row",
)


def lines(rows, header=None):
    return "\n".join([*filter(None, [header]), *(",".join(map(str, row)) for row in rows)]) + "\n"


def numbered(rows):
    return [[k + 1, *row] for k, row in enumerate(rows)]


@pytest.fixture
def growth(folder):
    def read(paths, frequency=None, **keys):
        if isinstance(paths, str) and "\n" in paths:
            (folder / "p.csv").write_text(paths, encoding="utf-8")
            paths = "p.csv"
        spec = {"basis": {"equity": {"paths": paths, "holds": "rate", **keys}}}
        return series(spec | ({"scenarios": {"frequency": frequency}} if frequency else {}), "equity")

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield read


STACKED = [[k + 1, name, *path] for k, path in enumerate(RETURNS) for name in ("fund", "cash")]
LAYOUTS = {
    "long": (LONG.write_csv(), {"value": "fund"}),
    "shuffled": (LONG.sample(fraction=1, shuffle=True, seed=1).write_csv(), {"value": "Fund"}),
    "one series": (LONG.drop("cash").write_csv(), {}),
    "titled": ("Returns\n\n" + LONG.write_csv() + ",,,\n", {"value": "fund"}),
    "continental": (LONG.write_csv(separator=";", decimal_comma=True), {"value": "fund"}),
    "other words": (LONG.rename({"scenario": "Trial", "t": "Year"}).write_csv(), {"value": "fund"}),
    "named scenarios": (
        LONG.with_columns(scenario="s" + pl.col("scenario").cast(str)).write_csv(),
        {"value": "fund"},
    ),
    "percent": (LONG.with_columns(pl.col("fund") * 100).write_csv(), {"value": "fund", "unit": "percent"}),
    "percent signs": (lines([[f"{100 * r:g}%" for r in path] for path in RETURNS]), {"frequency": 1}),
    "long stacked": (LONG.unpivot(index=["scenario", "t"]).write_csv(), {"value": "fund"}),
    "where": (
        pl.concat([LONG.with_columns(c=pl.lit(c)) for c in "AB"]).write_csv(),
        {"value": "fund", "where": {"c": "B"}},
    ),
    "wide": (lines(numbered(RETURNS), "scenario,1,2,3,4,5"), {}),
    "wide, words": (lines(RETURNS, "Year 1,Year 2,Year 3,Year 4,Year 5"), {}),
    "wide, times alone": (lines(RETURNS, "1,2,3,4,5"), {}),
    "wide, stacked": (lines(STACKED, "scenario,series,1,2,3,4,5"), {"value": "fund"}),
    "no header": (lines(RETURNS), {"frequency": 1}),
    "no header, numbered": (lines(numbered(RETURNS)), {"frequency": 1}),
    "polars": (LONG, {"value": "fund"}),
    "pandas": (pd.DataFrame(LONG.to_dict(as_series=False)).set_index(["scenario", "t"]), {"value": "fund"}),
    "pandas, unnamed": (pd.DataFrame(RETURNS), {"frequency": 1}),
    "polars, unnamed": (pl.DataFrame(np.array(RETURNS)), {"frequency": 1}),
    "array": (np.array(RETURNS), {"frequency": 1}),
    "returns": (RETURNS, {"frequency": 1, "holds": "return"}),
    "forces": (np.log1p(RETURNS), {"frequency": 1, "holds": "force"}),
    "factors": (1 + np.array(RETURNS), {"frequency": 1, "holds": "factor"}),
    "index": (lines(100 * GROWTH), {"frequency": 1, "holds": "index"}),
    "index, from step 1": (GROWTH[:, 1:], {"frequency": 1, "holds": "index", "count_from": 1}),
    "discount": (lines(numbered(1 / GROWTH), "scenario,0,1,2,3,4,5"), {"holds": "discount"}),
    "discount, from step 1": (1 / GROWTH[:, 1:], {"frequency": 1, "holds": "discount"}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(growth, name):
    paths, keys = LAYOUTS[name]
    assert growth(paths, **keys) == pytest.approx(GROWTH, rel=1e-12)


def test_parquet_and_a_workbook(growth):
    LONG.write_parquet("p.parquet")
    LONG.write_excel("p.xlsx")
    for name in ("p.parquet", "p.xlsx"):
        assert growth(name, value="fund") == pytest.approx(GROWTH, rel=1e-12)


@pytest.mark.parametrize(
    ("frame", "keys"),
    [
        (LONG.with_columns((pl.col("t") / 12).round(4)), {}),
        (LONG.rename({"t": "month"}), {}),
        (LONG, {"time_unit": "months"}),
    ],
)
def test_a_rate_is_annual_and_a_return_is_the_steps_own(growth, frame, keys):
    assert growth(frame, value="fund", **keys) == pytest.approx(GROWTH ** (1 / 12))
    assert growth(frame, value="fund", holds="return", **keys) == pytest.approx(GROWTH)


def test_a_header_of_bare_times_is_no_path(growth):
    assert growth("0.5,1,1.5\n0.1,0.1,0.1\n", 2, holds="return") == pytest.approx(1.1 ** np.arange(4)[None])


def test_steps_may_grow_longer(growth):
    halves = growth("scenario,0.5,1,2,3\n1,0.21,0.44,0.69,0.96\n")
    assert halves[0] == pytest.approx(np.cumprod([1, 1.1, 1.2, 1.3, 1.3, 1.4, 1.4]))


@pytest.mark.parametrize(
    ("paths", "keys", "message"),
    [
        (LONG.filter(pl.col("t") != 3), {"value": "fund"}, "no scenario has a figure for t = 3"),
        (LONG.filter(pl.col("t") != 1), {"value": "fund"}, "no scenario has a figure for t = 1"),
        (LONG.filter(pl.col("t") != 4), {"value": "fund"}, "no scenario has a figure for t = 4"),
        (LONG.head(19), {"value": "fund"}, "no row for scenario 4 at t = 5"),
        (
            pl.concat([LONG, LONG.head(1)]).write_csv(),
            {"value": "fund"},
            r"p.csv:22: scenario 1 at t = 1 comes twice",
        ),
        (LONG, {}, "say which series to read, with value. Series: fund, cash"),
        (LONG, {"value": "funds"}, 'Did you mean "fund"'),
        (LONG, {"value": "fund", "frequency": 12}, "frequency is 12. Add time_unit"),
        (LONG.rename({"t": "step"}), {"value": "fund"}, "say how long a step is"),
        (LONG.with_columns(pl.col("t") - 1), {"value": "fund"}, "a time is the end of its step"),
        (LONG.with_columns(pl.col("t") + 2025), {"value": "fund"}, "years since the valuation date"),
        (LONG.with_columns(pl.col("fund") * 100), {"value": "fund"}, 'Add unit = "percent"'),
        (LONG.with_columns(pl.col("fund") + 1), {"value": "fund"}, "or correct holds"),
        (LONG, {"value": "fund", "holds": "factor"}, "scenario 3 at t = 1 has -0.25, which is impossible"),
        (
            LONG.write_csv().replace("0.35", "x"),
            {"value": "fund"},
            'p.csv:18: fund is "x", which is not a number',
        ),
        (RETURNS, {}, "the length of a step is not known"),
        ([[0.1, 0.2], [0.1]], {"frequency": 1}, "scenario 2 has 1 figures, but scenario 1 has 2"),
        ([0.1, 0.2], {"frequency": 1}, "Give a list of figures for each scenario"),
        ("0.1,0.2\n0.1\n", {"frequency": 1}, "scenario 2 at t = 2 has no figure"),
        ("0.1,0.2\n0.1,0.2,0.3\n", {"frequency": 1}, "p.csv:2: this row has 3 cells"),
        (GROWTH[:, 1:], {"frequency": 1, "holds": "index"}, "Add count_from = 1"),
        (lines(100 * GROWTH[:, 1:], "1,2,3,4,5"), {"holds": "index"}, "Add its value at t = 0"),
        ("scenario,a,b\n1,0.1,0.2\n", {}, 'the column "a" is not a time'),
        ("scenario,1,2\n1,0.1,0.2\n2,0.1,0.2\nMean,0.1,0.2\n", {}, 'p.csv:4: "Mean" does not seem to be a'),
        ("scenario,t,fund\n", {}, "no paths below the header"),
    ],
    ids=lambda given: given if isinstance(given, str) and "\n" not in given else "",
)
def test_faults_are_named(growth, paths, keys, message):
    with pytest.raises(ThieleError, match=message):
        growth(paths, **keys)


def test_holds_is_never_guessed():
    with pytest.raises(ThieleError, match=r"basis\.equity\.holds: say what the figures are"):
        thiele.scenarios({"basis": {"equity": {"paths": RETURNS}}})


def test_factors_and_an_index_that_are_mistaken_for_each_other(growth):
    factors = np.exp(np.random.default_rng(1).normal(0.006, 0.045, (20, 121)))
    factors[:, 0] = 1
    index = np.cumprod(factors, axis=1)
    assert growth(factors, 12, holds="factor") == pytest.approx(growth(index, 12, holds="index"))
    with pytest.warns(ThieleWarning, match='write holds = "index"'):
        growth(index, 12, holds="factor")
    with pytest.warns(ThieleWarning, match='write holds = "factor"'):
        growth(factors, 12, holds="index")


def test_scenarios_keep_the_files_numbers_and_all_files_must_agree():
    tens = {"paths": LONG.with_columns(pl.col("scenario") * 10), "value": "fund", "holds": "rate"}
    assert series({"basis": {"a": tens}}, "a", scenario=30)[0] == pytest.approx(GROWTH[2])
    with pytest.raises(ThieleError, match=r"no scenario 3\. They run from 10 to 40"):
        series({"basis": {"a": tens}}, "a", scenario=3)
    with pytest.raises(ThieleError, match="b has scenario 1 where a has 10"):
        series({"basis": {"a": tens, "b": {**tens, "paths": LONG}}}, "a")
    both = {"basis": {"a": {**tens, "paths": LONG}, "b": {**tens, "paths": LONG.head(10)}}}
    with pytest.raises(ThieleError, match="b has 2 scenarios, but a has 4"):
        series(both, "a")
    assert series({**both, "scenarios": {"count": 2}}, "a") == pytest.approx(GROWTH[:2])
