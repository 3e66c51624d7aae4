"""Finding, amending and checking regimes of capital."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from capital_books import STANDARD, TERM, TERMS

import thiele
from thiele.api.close.capital.call import find_regime

STRESS = "[stress.a]\nmoves.death = { scale = 1.1 }\n"


@pytest.mark.parametrize("name", [STANDARD, "solvency2-2027", "solvency-uk"])
def test_every_part_of_a_built_in_regime_cites_its_source(name):
    regime = find_regime(name)
    assert all(
        part.source
        for part in (*regime.stress.values(), *regime.total.values(), *regime.volume.values(), regime.margin)
    )


def test_an_amended_stress_keeps_its_other_keys_and_loses_its_source(folder):
    Path("rules").mkdir()
    Path("rules/first.toml").write_text(
        f'include = "{STANDARD}"\n[stress.mortality]\nmoves.death = {{ scale = 1.2 }}'
    )
    Path("rules/own.toml").write_text('include = ["first.toml"]\n[margin]\ncost = "5%"')
    regime = find_regime("rules/own.toml")
    mortality = regime.stress["mortality"]
    assert (mortality.moves["death"].scale, mortality.select, mortality.source) == (1.2, True, "")
    assert (regime.name, regime.margin.of, regime.margin.cost) == ("own", "underwriting", 0.05)


def test_a_plugin_names_a_regime_that_reads_a_table_and_a_column(folder, own_registry):
    Path("rules").mkdir()
    Path("rules/loads.csv").write_text("band,load\n1,2\n2,3\n")
    table = '[tables]\nload = { file = "loads.csv", keys = ["band"], value = "load" }\n'
    Path("rules/house.toml").write_text(table + '[stress.dear]\npayments.expense = { scale = "load(band)" }')
    thiele.register(SimpleNamespace(thiele_regimes=thiele.hookimpl(lambda: ["rules/house.toml"])))
    result = thiele.capital(TERM, TERMS[:2].with_row_index("band", 1), "house")
    expenses = thiele.value_portfolio(TERM, TERMS[:2]).policies["pv_renewal_expense"]
    assert result.policies["dear"].to_list() == pytest.approx([expenses[0], 2 * expenses[1]])
    assert result.risk_margin is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[stress.a]\nmoves.death = { scal = 1.1 }",
            r'own.toml:2: stress.a.moves.death.scal: unknown key. Did you mean "scale"',
        ),
        (
            '[stress.a]\nmoves.death = { scale = "smoker" }',
            r'own.toml:2: stress.a.moves.death.scale: no name "smoker"',
        ),
        ('[stress.a]\nspot = "r + age"', r"own.toml:2: stress.a.spot: "),
        (STRESS + 'where = "t < 1"', "own.toml:3: stress.a.where: this changes with time"),
        (STRESS + '[total.b]\nlargest = ["aa"]', r'own.toml:4: total.b.largest: no stress or total "aa"'),
        (STRESS + '[total.b]\nformula = "c"\n[total.c]\nformula = "b + a"', "read each other: b -> c -> b"),
        (STRESS + '[total.b]\nformula = "a + d"', r'own.toml:4: total.b.formula: no name "d"'),
        (STRESS + '[total.b]\nof = ["a"]\ncorrelation = [[0.5]]', "with 1 on its diagonal"),
        (STRESS + '[total.a]\nlargest = ["a"]', "this is stress.a too"),
        (STRESS + '[margin]\nof = "a"\ncost = 6', "6 is not a rate"),
        ('[stress.a]\nspot = "r"\n[margin]\nof = "a"\ncost = 0.06', "a stress of interest is not projected"),
        ('include = "own.toml"', "the files include each other"),
        (
            'include = "solvency2-2017"',
            'own.toml:1: include: no regime or file "solvency2-2017".*solvency2-2016',
        ),
    ],
)
def test_a_fault_names_its_place(folder, text, message):
    Path("own.toml").write_text(text)
    with pytest.raises(thiele.ThieleError, match=message):
        thiele.capital(TERM, TERMS, "own.toml")


def test_a_regime_must_be_named():
    with pytest.raises(thiele.ThieleError, match=r"regime: give the path .* solvency2-2016"):
        thiele.capital(TERM, TERMS)
