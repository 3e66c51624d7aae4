"""The example plugin, built, installed and used through the command."""

import json
import os
import re
import subprocess
import sys
from math import exp
from pathlib import Path

import pytest
from scipy.integrate import quad


@pytest.fixture(scope="module")
def installed_command(checkout, pip_install):
    site = pip_install(checkout / "examples/thiele-funeral")

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run(
            [sys.executable, "-m", "thiele", *arguments], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_its_product_and_law(installed_command, folder):
    Path("a.toml").write_text(installed_command("new", "funeral"))
    result = json.loads(installed_command("value", "a.toml", "--format", "json"))

    def odds(t):
        return 1e-5 * exp(0.11 * (60 + t))

    def discounted_survival(t):  # Kannisto's force integrates to log(1 + odds) / b
        return ((1 + odds(0)) / (1 + odds(t))) ** (1 / 0.11) / 1.03**t

    grant = 5000 * quad(lambda t: discounted_survival(t) * odds(t) / (1 + odds(t)), 1, 120, epsabs=1e-13)[0]
    annuity = sum(discounted_survival(month / 12) for month in range(12 * 120)) / 12
    assert result["plugin"] == {"name": "thiele-funeral", "version": "1.0.0"}
    assert result["present_values"]["grant"] == pytest.approx(grant, rel=1e-9)
    assert result["solved"]["premium"] == pytest.approx(grant / annuity, rel=1e-9)


def test_its_table_format(installed_command, folder):
    Path("rates.pun").write_text("0600100000\n0610200000\n")
    policy = "policy = { entry_age = 60, term = 2 }"
    basis = 'basis = { interest = 0, mortality = { table = "rates.pun" } }'
    Path("a.toml").write_text(f'product = "funeral"\n{policy}\n{basis}')
    result = json.loads(installed_command("value", "a.toml", "--format", "json"))
    assert result["present_values"]["grant"] == pytest.approx(5000 * 0.9 * 0.2, rel=1e-9)


def test_the_tutorial_builds_this_package(checkout):
    tutorial = (checkout / "docs/guides/plugins.md").read_text(encoding="utf-8")
    shown = dict(re.findall(r'^```\w+ title="thiele-funeral/(.+?)"\n(.*?)^```', tutorial, re.M | re.S))
    package = checkout / "examples/thiele-funeral"
    files = [package / "pyproject.toml", *(package / "thiele_funeral").rglob("*.*")]
    kept = (path for path in files if path.suffix != ".pyc")
    assert shown == {path.relative_to(package).as_posix(): path.read_text() for path in kept}
