"""The package's shape: who imports whom, and what a wheel holds."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

import thiele

MAY_IMPORT = {
    "specs": set(),
    "solvers": {"specs"},
    "registry": {"specs"},
    "plugins": {"specs", "registry"},
    "api": {"specs", "solvers", "registry", "plugins"},
    "cli": {"api", "the public names"},
}


def imported_layers(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for top, layer, *_ in (f"{name}.".split(".") for name in names):
            if top == "thiele" and not getattr(node, "level", 0):
                yield "an absolute import"
            elif top == "thiele":
                yield "the public names" if layer in thiele.__all__ else layer


def test_every_way_of_importing_is_seen():
    source = "import thiele.cli\nfrom .. import api, Spec\ndef f():\n    from ..solvers.x import y\nimport os"
    found = set(imported_layers(source, "thiele.specs"))
    assert found == {"an absolute import", "api", "the public names", "solvers"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_follow_the_architecture(checkout, layer):
    strays = [
        f"{file.relative_to(checkout)} imports {found}"
        for file in (checkout / layer).rglob("*.py")
        for found in imported_layers(
            file.read_text(encoding="utf-8"), ".".join(["thiele", *file.parent.relative_to(checkout).parts])
        )
        if found not in {layer, *MAY_IMPORT[layer]}
    ]
    assert strays == []


def test_the_wheel_lacks_no_file_and_holds_no_other(checkout, pip_install):
    def files(root, paths):
        kept = (path for path in paths if path.is_file() and "__pycache__" not in path.parts)
        return {path.relative_to(root).as_posix() for path in kept if not path.name.startswith(".")}

    site = pip_install(checkout)
    sources = [path for layer in MAY_IMPORT for path in (checkout / layer).rglob("*")]
    wanted = files(checkout, [*sources, *checkout.glob("*.py"), checkout / "py.typed"])
    assert files(site / "thiele", (site / "thiele").rglob("*")) == wanted
    assert {path.name.partition("-")[0] for path in site.iterdir()} <= {"thiele", "bin", "Scripts"}


@pytest.mark.parametrize("arguments", [["--help"], ["value", "specs/examples/endowment.toml"]], ids=" ".join)
def test_the_command_starts_without_heavy_libraries(checkout, arguments):
    run = [sys.executable, "-P", "-X", "importtime", "-m", "thiele", *arguments]
    done = subprocess.run(run, cwd=checkout, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"polars", "scipy", "pandas", "matplotlib", "numba", "dask", "toml_rs"}
