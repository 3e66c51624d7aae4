"""What users have written against a release keeps working, and the reference keeps up."""

import runpy

import pytest

import thiele

# Names may be added here, and never removed.
PUBLIC = """
Account Book Check Contract Figure Law Payment Product Rate Spec TableFormat ThieleError ThieleWarning
Transition Valuation decrement_table dependent_rates estimate hookimpl independent_rates load loads
portfolio_risk register report sensitivities service_table value value_portfolio
"""


def test_the_public_names():
    assert sorted(thiele.__all__) == sorted(PUBLIC.split())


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
