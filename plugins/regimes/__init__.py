"""The built-in regimes of capital, each of which is a TOML file in this folder."""

from pathlib import Path

from ...registry.hooks import hookimpl


@hookimpl
def thiele_regimes() -> list[Path]:
    """Hand the built-in regimes to the registry."""
    return sorted(Path(__file__).parent.glob("*.toml"))
