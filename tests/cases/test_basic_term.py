"""lifelib's BasicTerm_ME, from its own workbooks. The figures come from a separate monthly projection."""

import shutil
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import pytest

import thiele

# Premiums, claims, expenses, commission, and premiums less the rest.
TOTALS = (3444084588.30, 2896704750.30, 241121193.047, 91112512.8921, 215146132.068)
POLICIES = [
    (708392.199329, 474813.509031, 39078.5929565, 85875.0917177, 108625.005624),
    (99510.1510490, 109613.960713, 8235.30334051, 0, -18339.1130045),
    (1104633.44157, 802454.869486, 36262.9599611, 0, 265915.612121),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("basic-term")
    model = Path(find_spec("lifelib").origin).parent / "libraries" / "basiclife" / "BasicTerm_ME"
    for source in [*model.glob("*.xlsx"), files("thiele.specs") / "examples" / "basic-term.toml"]:
        shutil.copy(source, folder)
    return folder


@pytest.fixture(scope="module")
def book(folder):
    return thiele.value_portfolio(thiele.load(folder / "basic-term.toml"), folder / "model_point_table.xlsx")


def figures(row):
    expenses = row["pv_acquisition"] + row["pv_maintenance"]
    return row["pv_premium"], row["pv_death"], expenses, row["pv_commission"], -row["reserve"]


def test_totals(book):
    assert (len(book.policies), len(book.rejected)) == (10_000, 0)
    assert figures(book.totals) == pytest.approx(TOTALS, rel=1e-9)


@pytest.mark.parametrize("row", range(3))
def test_first_policies(book, row):
    assert figures(book.policies.row(row, named=True)) == pytest.approx(POLICIES[row], rel=1e-9)


def test_the_spec_alone_is_one_of_the_first_model_points_86_policies(folder):
    v = thiele.value(thiele.load(folder / "basic-term.toml"))
    assert -86 * v.reserve() == pytest.approx(POLICIES[0][-1], rel=1e-9)
