"""`thiele risk`: how far the outcome may stray from the reserve, for a policy or a portfolio."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import ThieleError, load
from .. import value as value_policy
from .options import SOME_REJECTED, Basis, Format, Seed, Settings, SpecFile, option, set_fields, share_option
from .text import amount, columns, decimals, echo, printable, tell

_REJECTED_SHOWN = 20
_HOW = {
    "exact": "exact",
    "simulated": "simulated; errors hold 19 times in 20",
    "translated-gamma": "from a translated gamma with the exact mean, variance and skewness",
    "normal": "from a normal distribution with the exact mean and variance",
}


def risk(
    spec: SpecFile,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Take the total of this policy file.")
    ] = None,
    count: Annotated[
        int | None, option("--count", "N", "Take the total of so many lives like the spec's.")
    ] = None,
    quantiles: Annotated[
        list[float] | None, share_option("--quantile", "Show this quantile; may be repeated.")
    ] = None,
    level: Annotated[
        float | None, share_option("--level", "The share within the bands; 0.95 by default.")
    ] = None,
    state: Annotated[str | None, option("--state", "NAME", "Give the bands for this state.")] = None,
    chance: Annotated[
        float | None, share_option("--loss-chance", "Find the premiums that give a total loss this chance.")
    ] = None,
    assets: Annotated[
        float | None, option("--assets", "AMOUNT", "Held against that loss; 0 by default.")
    ] = None,
    method: Annotated[
        str | None, option("--method", "NAME", "For a total: translated-gamma, normal or simulated.")
    ] = None,
    simulations: Annotated[int | None, option("--simulations", "N", "How many outcomes to simulate.")] = None,
    seed: Seed = 0,
    settings: Settings = None,
    basis: Basis = None,
    out: Annotated[
        Path | None, option("--out", "FILE", "Write the results: .csv, .json, .parquet or .xlsx.")
    ] = None,
    form: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.table,
) -> None:
    """Show quantiles, and bands around the reserve."""
    from ..api.results import output
    from ..api.results.files import check_targets, write_files
    from ..api.risk import summaries
    from ..api.risk.holdings import Source
    from ..api.risk.portfolio import risk_of

    fields, total = set_fields(settings or []), policies is not None or count is not None
    if policies is not None and count is not None:
        raise ThieleError("--count goes without --policies. Give the file a column named count.")
    if total:
        _refuse({"--level": level, "--state": state}, "is for one policy's bands. Leave it out.")
    else:
        _refuse({"--loss-chance": chance, "--method": method}, "is for a total. Add --policies or --count.")
    if chance is None:
        _refuse({"--assets": assets}, "goes with --loss-chance. Add that, or leave it out.")
    loaded, book = load(spec), None
    check_targets([out] if out else [], [*loaded.files(), *([policies] if policies else [])])
    if total:
        source = Source(loaded, policies, basis, fields if count is None else fields | {"count": count})
        book = risk_of(source, method, simulations, seed)
        content = summaries.of_portfolio(book, quantiles, chance, assets or 0.0)
        notes, inputs = book.notes, book.inputs
    else:
        one = value_policy(loaded, basis=basis, **fields)
        content = summaries.of_policy(
            one, quantiles, 0.95 if level is None else level, state, simulations, seed
        )
        notes, inputs = one.notes, one.inputs
    for note in notes:
        tell(f"note: {note}")
    write_files({out: content} if out else {}, inputs=inputs)
    if form is Format.json:
        echo(output.as_json(content.summary))
    elif form is Format.csv:
        echo(output.as_csv(content.rows()))
    else:
        echo((_total_text if total else _policy_text)(content.summary))
    if book is not None and len(book.rejected):
        for row, name, cause in book.rejected.head(_REJECTED_SHOWN).iter_rows():
            tell(f"{policies}:{row}: id {name}: {cause}")
        tell(f"The total leaves out {len(book.rejected):,} of the policies, which could not be valued.")
        raise typer.Exit(SOME_REJECTED)


def _refuse(flags: Mapping[str, object], why: str) -> None:
    for flag, given in flags.items():
        if given is not None:
            raise ThieleError(f"{flag} {why}")


def _table(rows: Sequence[Mapping[str, Any]], places: int) -> str:
    def cell(name: str, x: Any) -> str:
        if name in ("t", "p"):
            return f"{x:.6g}"
        return x if isinstance(x, str) else amount(x, places)

    header = [name.replace("_", " ") for name in rows[0]]
    return columns([header, *([cell(name, x) for name, x in row.items()] for row in rows)], left=0)


def _spread(summary: Mapping[str, Any], *more: tuple[str, str]) -> tuple[str, int]:
    """The moments and quantiles, and the decimals that suit them."""
    figures = [summary["reserve"], summary["standard_deviation"]]
    places = max(2, decimals([*figures, *(row["quantile"] for row in summary["quantiles"])]) - 3)
    lines = [
        *zip(("Reserve", "Standard deviation"), (amount(x, places) for x in figures), strict=True),
        *more,
    ]
    quantiles = _table(summary["quantiles"], places)
    return f"{columns(lines)}\n\nQuantiles ({_HOW[summary['method']]})\n{quantiles}", places


def _policy_text(summary: Mapping[str, Any]) -> str:
    spread, places = _spread(summary)
    years = summary["variance_by_year"]
    variance_places = max(0, decimals(row["variance"] for row in years) - 3)
    return "\n\n".join(
        [
            printable(summary["product"]),
            f"Present value at t = {summary['t']:.6g}, in state {printable(summary['state'])}\n{spread}",
            f"{100 * summary['level']:.6g}% bands in state {printable(summary['bands_state'])}\n"
            + _table(summary["bands"], places),
            f"Variance by policy year\n{_table(years, variance_places)}",
        ]
    )


def _total_text(summary: Mapping[str, Any]) -> str:
    spread, _ = _spread(summary, ("Skewness", amount(summary["skewness"], 4)))
    text = f"Total present value of {summary['lives']:,.10g} independent lives\n{spread}"
    if loading := summary["loading"]:
        lines = [
            ("Assets held", amount(loading["assets"], 2)),
            ("Factor on each premium", amount(loading["factor"], 6)),
            ("Its error", amount(loading["error"], 6)),
        ]
        if (premium := loading["premium"]) is not None:
            lines.append(("Mean premium", amount(premium, max(2, decimals([premium]) - 3))))
        text += f"\n\nPremiums for a {100 * loading['chance']:.6g}% chance of a loss\n{columns(lines)}"
    return text
