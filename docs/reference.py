"""Writes reference/keys.md from the models and the commands."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from typer.main import get_command

from thiele.api.catalogue.installed import FieldText, catalogue, fields_of
from thiele.cli import app
from thiele.specs.language.basis import Curve, Improvement, Lookup, Rate
from thiele.specs.language.contract import Account, Check, Payment, Transition
from thiele.specs.language.extrapolation import SmithWilson, Smoothed
from thiele.specs.language.figures import Figure
from thiele.specs.language.ifrs17 import Ifrs17Terms
from thiele.specs.language.product import Product
from thiele.specs.language.regime import Margin, MoveStress, PaymentStress, Regime, Stress, Total, Volume
from thiele.specs.language.scenarios import Paths, ScenarioSettings
from thiele.specs.language.sources import ColumnOptions
from thiele.specs.language.spec import PortfolioLayout
from thiele.specs.language.treaty import Treaty
from thiele.specs.language.updates import Update

PAGE = Path(__file__).parent / "reference" / "keys.md"
PARTS = {
    "`[policy]`, in every product": Product,
    "`[[transition]]`": Transition,
    "`[[payment]]`": Payment,
    "A rate": Rate,
    "An improvement": Improvement,
    "A curve": Curve,
    "Smith-Wilson extrapolation": SmithWilson,
    "Smoothed extrapolation": Smoothed,
    "Paths": Paths,
    "`[scenarios]`": ScenarioSettings,
    "`[tables]`": Lookup,
    "`[accounts]`": Account,
    "`[[update]]`": Update,
    "`[[check]]`": Check,
    "`[figures]`": Figure,
    "`[[treaty]]`": Treaty,
    "`[portfolio]`": PortfolioLayout,
    "`[ifrs17]`": Ifrs17Terms,
    "A regime": Regime,
    "A regime's stress": Stress,
    "A stress's `moves`": MoveStress,
    "A stress's `payments`": PaymentStress,
    "A regime's total": Total,
    "A regime's volume": Volume,
    "A regime's margin": Margin,
}


def table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [list(heads), *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def keys(fields: Iterable[FieldText]) -> str:
    return table(["Key", "Default", "Meaning"], ((f"`{f.name}`", f.default, f.meaning) for f in fields))


def sections() -> Iterator[str]:
    yield "# Reference"
    yield "Every key, field and option. `docs/reference.py` writes this page from the models and commands."
    yield "## Keys"
    for_files = fields_of(ColumnOptions)
    for title, model in PARTS.items():
        yield from (f"### {title}", keys(field for field in fields_of(model) if field not in for_files))
    yield from ("### Beside the name of a file", keys(for_files))
    yield "## Products and laws"
    products = [item for item in catalogue() if item.noun == "product" and item.plugin.name == "thiele"]
    every = [field for item in products for field in item.fields if field not in fields_of(Product)]
    shared = [field for field in dict.fromkeys(every) if every.count(field) > len(products) / 2]
    yield from ("### In most insurances and annuities", keys(shared))
    for item in catalogue():
        if item.noun != "table format" and item.plugin.name == "thiele":
            yield from (f"### The {item.noun} `{item.name}`", item.summary)
            if own := [field for field in item.fields if field not in (*shared, *fields_of(Product))]:
                yield keys(own)
    yield "## Commands"
    for name, command in get_command(app).commands.items():
        options = [(f"`{p.opts[0]}`", p.help or "") for p in command.params if p.opts[0].startswith("-")]
        yield from (f"### thiele {name}", " ".join(command.help.partition("\n\n")[0].split()))
        if options:
            yield table(["Option", "Meaning"], options)


def text() -> str:
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
