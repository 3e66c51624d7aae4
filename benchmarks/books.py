"""Freshly drawn policies for two example specs: lifelib's BasicTerm_ME, and disability with recovery."""

import shutil
import tomllib
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import thiele

EXAMPLES = files("thiele.specs") / "examples"
WORKBOOKS = Path(find_spec("lifelib").origin).parent / "libraries" / "basiclife" / "BasicTerm_ME"
MONTHS = 36 + 240  # from the valuation date to the last month of cover
_SPELLINGS = {
    "continuous": ('kind = "death"\nfrequency = 12', 'kind = "death"'),
    "uniform": (', fractional = "constant-force"', ""),
}


class Assumptions(NamedTuple):
    """BasicTerm_ME's, read without Thiele."""

    mortality: np.ndarray  # by attained age and completed policy years, up to 5
    premium_rate: np.ndarray  # by age at entry and term
    spot: np.ndarray  # by year


def assumptions():
    table = pl.read_excel(WORKBOOKS / "mort_table.xlsx").to_numpy()
    mortality = np.full((121, 6), np.nan)
    mortality[table[:, 0].astype(int)] = table[:, 1:]
    premiums = pl.read_excel(WORKBOOKS / "premium_table.xlsx").fill_null(strategy="forward")
    rate = np.full((60, 21), np.nan)
    rate[premiums["age_at_entry"], premiums["policy_term"]] = premiums["premium_rate"]
    spot = pl.read_excel(WORKBOOKS / "disc_rate_ann.xlsx")["zero_spot"].to_numpy()
    return Assumptions(mortality, rate, spot)


def term_spec(folder, rated, spelling=None):
    """The example spec beside lifelib's workbooks; if `rated`, with mortality times each policy's rating.

    With the `spelling` "continuous", deaths happen at any moment, which changes no figure. With "uniform",
    `fractional` is left at its default.
    """
    for workbook in WORKBOOKS.glob("*.xlsx"):
        shutil.copy(workbook, folder)
    text = (EXAMPLES / "basic-term.toml").read_text()
    if rated:
        text = text.replace("select_rows =", 'scale = "rating", select_rows =')
        text = text.replace("term = 10\n", "term = 10\nrating = 1\n")
    if spelling is not None:
        written, respelt = _SPELLINGS[spelling]
        assert written in text
        text = text.replace(written, respelt)
    (path := Path(folder) / "basic-term.toml").write_text(text)
    return thiele.load(path)


def term_policies(seed, size, rated):
    """Drawn over the ranges of lifelib's model points."""
    draw = np.random.default_rng(seed)
    term = draw.choice([10, 15, 20], size)
    columns = {
        "policy_id": np.arange(1, size + 1),
        "age_at_entry": draw.integers(20, 60, size),
        "policy_term": term,
        "policy_count": draw.integers(1, 101, size),
        "sum_assured": draw.integers(10, 1001, size) * 1000,
        "duration_mth": draw.integers(-36, 12 * term + 1),
    }
    return pl.DataFrame(columns | ({"rating": draw.uniform(0.5, 3, size)} if rated else {}))


def disability_spec():
    return thiele.load(tomllib.loads((EXAMPLES / "disability.toml").read_text()))


def disability_policies(seed, size):
    draw = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "entry_age": draw.uniform(20, 50, size),
            "income": draw.uniform(20_000, 200_000, size),
            "sum_assured": draw.uniform(100_000, 1_000_000, size),
            "premium": draw.uniform(1_000, 10_000, size),
        }
    )
