"""Freshly drawn policies, and the specs and assumptions by which they are valued."""

import runpy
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
SCHEME = Path(__file__).parent.parent / "examples" / "pension-scheme"
WORKBOOKS = Path(find_spec("lifelib").origin).parent / "libraries" / "basiclife" / "BasicTerm_ME"
MONTHS = 36 + 240  # from the valuation date to the last month of cover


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


def term_spec(folder, rated):
    """The example spec beside lifelib's workbooks; if `rated`, with mortality times each policy's rating."""
    for workbook in WORKBOOKS.glob("*.xlsx"):
        shutil.copy(workbook, folder)
    text = (EXAMPLES / "basic-term.toml").read_text()
    if rated:
        text = text.replace("select_rows =", 'scale = "rating", select_rows =')
        text = text.replace("term = 10\n", "term = 10\nrating = 1\n")
    (path := Path(folder) / "basic-term.toml").write_text(text)
    return thiele.load(path)


def term_policies(size, seed, rated):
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


def disability_policies(size, seed):
    draw = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "entry_age": draw.uniform(20, 50, size),
            "income": draw.uniform(20_000, 200_000, size),
            "sum_assured": draw.uniform(100_000, 1_000_000, size),
            "premium": draw.uniform(1_000, 10_000, size),
        }
    )


def dated_spec(options=None, rates_of_exit=None):
    """An endowment with monthly premiums, on a table of yearly rates, by dates of birth and entry."""
    rates = [1 - np.exp(-0.00022 - 2.7e-6 * 1.124 ** (age + 0.5)) for age in range(120)]
    policy = {"valuation_date": "2025-12-31", "premium_frequency": 12, "claims_paid": "immediately"}
    basis = {"interest": "3%", "mortality": {"q": [*map(float, rates), 1], "from_age": 0}}
    policy, basis = policy | (options or {}), basis | (rates_of_exit or {})
    return thiele.load({"product": "endowment", "policy": policy, "basis": basis})


def dated_policies(size, seed):
    draw = np.random.default_rng(seed)
    entry = np.datetime64("2025-12-31") - draw.integers(0, 3650, size)
    return pl.DataFrame(
        {
            "birth_date": entry - draw.integers(20 * 365, 55 * 365, size),
            "entry_date": entry,
            "term": draw.integers(10, 31, size),
            "sum_assured": draw.uniform(10_000, 500_000, size),
            "premium": draw.uniform(500, 20_000, size),
        }
    )


def couples_spec():
    """Cover for life on the second death, with the premium solved for each couple."""
    policy = {"status": "last-survivor", "term": "life", "premium": "solve"}
    basis = {"interest": "5%", "mortality": {"law": "sult"}}
    return thiele.load({"product": "joint-life", "policy": policy, "basis": basis})


def couples(size, seed):
    draw = np.random.default_rng(seed)
    age = draw.uniform(35, 70, size)
    return pl.DataFrame(
        {
            "entry_age": age,
            "spouse_entry_age": age + draw.uniform(-8, 8, size),
            "duration": draw.uniform(0, 15, size),
            "sum_assured": draw.uniform(10_000, 500_000, size),
        }
    )


def surrender_spec():
    """The dated endowment, with lapses that are paid 90% of the reserve."""
    return dated_spec({"surrender_share": "90%"}, {"lapse": {"force": 0.05}})


def waiting_spec():
    """An income after three months of each sickness, from which recovery slows as it goes on."""
    spec = tomllib.loads((EXAMPLES / "disability.toml").read_text())
    spec["policy"]["waiting_period"] = 0.25
    spec["basis"]["recovery"] = {"force": "0.3 + 1.2 * exp(-stay)"}
    return thiele.load(spec)


def scheme_spec():
    return thiele.load(SCHEME / "scheme.toml")


def members(size, seed):
    return pl.DataFrame(
        runpy.run_path(SCHEME / "members.py")["members"](size, seed), infer_schema_length=None
    )
