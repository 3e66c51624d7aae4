"""What users have written against a release keeps working, and the reference keeps up."""

import runpy
import tomllib

import pytest
from typer.main import get_command

import thiele
from thiele.cli import app

# Names may be added here, and never removed.
PUBLIC = """
Account Book Check Contract Figure Law Payment Product Rate Spec TableFormat ThieleError ThieleWarning
Transition Update Valuation decrement_table dependent_rates estimate hookimpl independent_rates load loads
portfolio_profit portfolio_risk register report sensitivities service_table value value_portfolio
ifrs17
capital curve movement ias19 Generator scenarios write
"""
FLAGS = {
    "value": "policies out set basis format rejected by cashflows frequency spec-column scheduler "
    "by-scenario percentiles dates scenario",
    "new": "",
    "expand": "",
    "products": "",
    "table": "set as search",
    "schema": "",
    "report": "out policies set basis by spec-column",
    "explain": "at state stay frequency set basis out format",
    "check": "set basis simulations seed out format",
    "risk": "policies count quantile level state loss-chance assets method simulations seed set "
    "of basis out rejected format",
    "reserves": "state stay zillmer opening experience set basis out format",
    "profit": "risk-discount reserves zillmer reserving experience frequency margin field by-state "
    "set basis out format",
    "sensitivity": "shock compare reprice policies set basis out rejected format",
    "service": "radix set basis out format",
    "movement": "opening opening-policies closing closing-policies exits period basis spec-column "
    "scheduler out rejected format notes",
    "capital": "policies regime run-off assets volume set basis spec-column scheduler out rejected format "
    "notes",
    "curve": "name set basis out format",
    "scenarios": "set basis out format",
    "gradient": "of reprice durations rate policies by set basis spec-column scheduler out rejected "
    "format notes",
    "ifrs17": "policies by previous actuals save period transition new-business interest admit-late "
    "set basis spec-column scheduler out format rejected notes",
    "ias19": "opening opening-policies closing closing-policies assets contributions ceiling "
    "contributions-at benefits-paid member-contributions administration period classify obligation "
    "service-cost set basis spec-column scheduler out rejected notes format",
    "estimate": "bands move law curves since against basis level set table out rejected format",
}


@pytest.mark.parametrize("name", FLAGS)
def test_the_commands_and_their_flags(name):
    taken = {option.opts[0] for option in get_command(app).commands[name].params}
    assert {f"--{flag}" for flag in FLAGS[name].split()} <= taken


def test_every_command_is_listed():
    assert set(get_command(app).commands) == set(FLAGS)


def test_the_public_names():
    assert sorted(thiele.__all__) == sorted(PUBLIC.split())


def test_the_version_is_the_projects(checkout):
    project = tomllib.loads((checkout / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert thiele.__version__ == project["version"]
    assert not hasattr(thiele, "__release__")


@pytest.mark.parametrize(
    ("name", "payment", "expected"),
    [
        ("endowment", "premium", 337_544.9631),
        ("multi-state", "death", 500_000 * 0.08519207754),
        ("names", "pot", 302.5),
        ("bases", "premium", 855),
    ],
)
def test_specs_of_format_1(checkout, name, payment, expected):
    found = thiele.value(checkout / "tests" / "project" / "format-1" / f"{name}.toml")
    assert found.present_values[payment] == pytest.approx(expected, rel=1e-9)


def test_the_reference_is_up_to_date(checkout):
    script = runpy.run_path(str(checkout / "docs" / "reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["text"](), "run python docs/reference.py"
