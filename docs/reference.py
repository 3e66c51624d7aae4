"""Writes reference/keys.md from the models, the commands and the public Python names."""

import inspect
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

import thiele
import thiele.testing
from thiele.api.catalogue.installed import FieldText, catalogue, fields_of
from thiele.cli import app
from thiele.plugins.pensions.tranches import Tranche
from thiele.specs.language.basis import Curve, Improvement, Lookup, Rate
from thiele.specs.language.contract import Account, Check, Payment, Transition
from thiele.specs.language.extrapolation import SmithWilson, Smoothed
from thiele.specs.language.figures import Figure
from thiele.specs.language.ifrs17 import Ifrs17Terms, RiskAdjustment
from thiele.specs.language.increases import IndexLinked
from thiele.specs.language.product import Product
from thiele.specs.language.regime import Margin, MoveStress, PaymentStress, Regime, Stress, Total, Volume
from thiele.specs.language.scenarios import Paths, ScenarioSettings
from thiele.specs.language.sources import ColumnOptions
from thiele.specs.language.spec import PortfolioLayout
from thiele.specs.language.treaty import Treaty
from thiele.specs.language.updates import Update

PAGE = Path(__file__).parent / "reference" / "keys.md"
INTRODUCTION = """\
This page lists the [keys of a spec](#keys), the [fields of each product](#products-and-laws), the
[options of each command](#commands) and the [names in Python](#python). It is for looking things up, and the
other pages of the manual explain how they work together. `docs/reference.py` writes it from the code.

In the column of defaults, "needed" means that you must give the key. A blank means that you may leave it out.
A default in quotes may be a formula of other fields."""
REGIMES = "../guides/capital.md#write-your-own-regime"
# By its heading, each part of a spec: its model, and the page that explains it.
PARTS = {
    "`[policy]`, in every product": (Product, "language.md#policy"),
    "`[[transition]]`": (Transition, "language.md#transitions"),
    "`[[payment]]`": (Payment, "language.md#payments"),
    "A rate": (Rate, "bases.md#rates"),
    "An improvement": (Improvement, "bases.md#mortality-improvement"),
    "An increase that follows an index": (IndexLinked, "bases.md#increases-that-vary"),
    "A curve": (Curve, "bases.md#interest"),
    "Smith-Wilson extrapolation": (SmithWilson, "curves.md"),
    "Smoothed extrapolation": (Smoothed, "curves.md"),
    "Paths": (Paths, "scenarios.md"),
    "`[scenarios]`": (ScenarioSettings, "scenarios.md"),
    "`[tables]`": (Lookup, "language.md#named-formulas-and-look-up-tables"),
    "`[accounts]`": (Account, "accounts.md"),
    "`[[update]]`": (Update, "accounts.md"),
    "`[[check]]`": (Check, "language.md#named-formulas-and-look-up-tables"),
    "`[figures]`": (Figure, "figures.md"),
    "`[[treaty]]`": (Treaty, "reinsurance.md"),
    "`[portfolio]`": (PortfolioLayout, "portfolios.md"),
    "A tranche of a pension": (Tranche, "pensions.md"),
    "`[ifrs17]`": (Ifrs17Terms, "../guides/ifrs17.md"),
    "A risk adjustment": (RiskAdjustment, "../guides/ifrs17.md"),
    "A regime": (Regime, REGIMES),
    "A regime's stress": (Stress, REGIMES),
    "A stress's `moves`": (MoveStress, REGIMES),
    "A stress's `payments`": (PaymentStress, REGIMES),
    "A regime's total": (Total, REGIMES),
    "A regime's volume": (Volume, REGIMES),
    "A regime's margin": (Margin, REGIMES),
}
# An option that this many commands take is described only once, in its most usual meaning.
LEAST_SHARED = 4


def table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [list(heads), *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def keys(fields: Iterable[FieldText]) -> str:
    return table(["Key", "Default", "Meaning"], ((f"`{f.name}`", f.default, f.meaning) for f in fields))


def first_paragraph(text: str | None) -> str:
    return " ".join((text or "").partition("\n\n")[0].split())


def link(target: str) -> str:
    """Link to a page of the manual under its own title."""
    title = (PAGE.parent / target.partition("#")[0]).read_text(encoding="utf-8").partition("\n")[0]
    return f"[{title.removeprefix('# ')}]({target})"


def key_sections() -> Iterator[str]:
    yield "## Keys"
    for_files = fields_of(ColumnOptions)
    for title, (model, page) in PARTS.items():
        yield from (f"### {title}", f"See {link(page)}.")
        yield keys(field for field in fields_of(model) if field not in for_files)
    yield from ("### Beside the name of a file", f"See {link('files.md#keys')}.", keys(for_files))


def product_sections() -> Iterator[str]:
    yield "## Products and laws"
    products = [item for item in catalogue() if item.noun == "product" and item.plugin.name == "thiele"]
    every = [field for item in products for field in item.fields if field not in fields_of(Product)]
    shared = [field for field in dict.fromkeys(every) if every.count(field) > len(products) / 2]
    yield "### In most insurances and annuities"
    yield f"`thiele products NAME` lists all the fields of one product. See {link('products.md')}."
    yield keys(shared)
    for item in catalogue():
        if item.noun != "table format" and item.plugin.name == "thiele":
            yield from (f"### The {item.noun} `{item.name}`", item.summary)
            if own := [field for field in item.fields if field not in (*shared, *fields_of(Product))]:
                yield keys(own)


def options_of(command: Any) -> list[tuple[str, str]]:
    """List a command's options, each as it is typed and with its meaning."""
    return [
        (f"`{' '.join(filter(None, [option.opts[0], option.metavar]))}`", option.help or "")
        for option in command.params
        if option.opts[0].startswith("-")
    ]


def command_sections() -> Iterator[str]:
    commands = get_command(app).commands
    counts = Counter(option for command in commands.values() for option in options_of(command))
    usual = {
        typed: meaning for (typed, meaning), count in counts.most_common()[::-1] if count >= LEAST_SHARED
    }
    shared = list(usual.items())
    yield from ("## Commands", f"See {link('command.md')}.")
    yield from ("### Common options", table(["Option", "Meaning"], sorted(shared)))
    for name, command in commands.items():
        yield from (f"### thiele {name}", first_paragraph(command.help))
        if own := [option for option in options_of(command) if option not in shared]:
            yield table(["Option", "Meaning"], own)
        if common := [typed for typed, meaning in options_of(command) if (typed, meaning) in shared]:
            yield f"It takes these [common options](#common-options): {', '.join(common)}."


def python_row(name: str, member: Any) -> tuple[str, str]:
    """Give a name, with its arguments if it is a function, and the first paragraph of its docstring."""
    if inspect.isfunction(member):
        parameters = inspect.signature(member).parameters.values()
        plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
        name += str(inspect.Signature(plain))
    return f"`{name}`", first_paragraph(inspect.getdoc(member))


def python_sections() -> Iterator[str]:
    yield from ("## Python", f"See {link('python.md')}. Python's `help` shows the whole of each description.")
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (thiele, thiele.testing)
        for name in module.__all__
    }
    functions = {name: member for name, member in public.items() if not inspect.isclass(member)}
    classes = {name: member for name, member in public.items() if inspect.isclass(member)}
    groups = {"Functions": functions, "Classes": classes}
    for result in (thiele.Valuation, thiele.Book):
        groups[f"Methods and properties of `{result.__name__}`"] = {
            name: member
            for name, member in inspect.getmembers(result, lambda member: hasattr(member, "__get__"))
            if not name.startswith("_")
        }
    for title, members in groups.items():
        yield from (
            f"### {title}",
            table(["Name", "Meaning"], (python_row(*each) for each in members.items())),
        )


def text() -> str:
    sections = [*key_sections(), *product_sections(), *command_sections(), *python_sections()]
    return "\n\n".join(["# Every key and option", INTRODUCTION, *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
