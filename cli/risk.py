"""`thiele risk`: how far the outcome may stray from the reserve, for a policy or a portfolio."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import ThieleError
from ..api.display.precision import amount
from . import flags
from .book import need_scenarios
from .flags import OutputFormat, option
from .options import SOME_REJECTED, need_policies, refuse, share_option
from .rejections import list_rejected, rejected_file
from .reporting import deliver, heading, load_chosen, time_cells
from .text import columns, decimals, printable

if TYPE_CHECKING:
    import polars as pl

    from ..api.display.periods import PeriodCalendar

_HOW = {
    "exact": "exact",
    "simulated": "simulated; errors hold 19 times in 20",
    "translated-gamma": "from a translated gamma with the exact mean, variance and skewness",
    "normal": "from a normal distribution with the exact mean and variance",
    "scenarios": "over the scenarios; errors hold 19 times in 20",
}


def risk(
    specs: flags.SpecFiles,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Give the distribution of this policy file's total.")
    ] = None,
    of: Annotated[
        str | None,
        option(
            "--of",
            "NAME",
            "Give this result's distribution over the scenarios: reserve, a payment or a figure.",
        ),
    ] = None,
    count: Annotated[
        int | None,
        option("--count", "N", "Give the distribution of the total of this many policies like the spec's."),
    ] = None,
    quantiles: Annotated[
        list[float] | None, share_option("--quantile", "Show this quantile; may be repeated.")
    ] = None,
    level: Annotated[
        float | None, share_option("--level", "The probability that lies within the bands; 0.95 by default.")
    ] = None,
    state: Annotated[str | None, option("--state", "NAME", "Give the bands for this state.")] = None,
    chance: Annotated[
        float | None,
        share_option("--loss-chance", "Find the premiums at which a total loss has this probability."),
    ] = None,
    assets: Annotated[
        float | None,
        option("--assets", "AMOUNT", "With --loss-chance: the assets held against the loss; 0 by default."),
    ] = None,
    method: Annotated[
        str | None,
        option(
            "--method", "NAME", "How to find a total's distribution: translated-gamma, normal or simulated."
        ),
    ] = None,
    simulations: Annotated[int | None, option("--simulations", "N", "How many outcomes to simulate.")] = None,
    seed: flags.SeedOption = 0,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    rejected: flags.RejectedOption = None,
    form: flags.FormatOption = OutputFormat.table,
    spec_column: flags.SpecColumnOption = None,
    notes: flags.NotesOption = False,
) -> None:
    """Show quantiles, and bands around the reserve."""
    from .. import value as value_policy
    from ..api.output.content import caveat_lines
    from ..api.policy.policy_scenarios import has_scenarios
    from ..api.risk import summaries
    from ..api.risk.holdings import RiskInputs
    from ..api.risk.over_scenarios import ScenarioRisk
    from ..api.risk.portfolio import risk_of

    need_policies(policies, {"--rejected": rejected, "--spec-column": spec_column})
    if policies is not None and count is not None:
        raise ThieleError("--count goes without --policies. Give the file a column named count.")
    if chance is None:
        refuse({"--assets": assets}, "goes with --loss-chance. Add that, or leave it out.")
    loaded, fields = load_chosen(specs, spec_column, policies, settings, out, rejected)
    if policies is None:
        refuse({"--set count": fields.get("count")}, "is for the rows of a file. Write --count N.")
    need_scenarios(loaded, basis, fields, {"--of": of})
    of_lives: dict[str, object] = {
        "--count": count,
        "--level": level,
        "--state": state,
        "--loss-chance": chance,
    }
    of_lives |= {"--method": method, "--simulations": simulations}
    plain = all(given is None for given in of_lives.values())
    if of is not None or (plain and any(has_scenarios(spec, basis, fields) for spec in loaded.values())):
        refuse(of_lives, "is for the spread over lives, and --of for that over scenarios. Leave one out.")
        refuse({"--seed": seed or None}, "does not draw the scenarios. Write --set scenarios.seed=N.")
        valued = ScenarioRisk.of(RiskInputs(loaded, policies, basis, fields, spec_column))
        content, remarks = valued.content("reserve" if of is None else of, quantiles)
        text, files = _scenario_text(content.summary), rejected_file(rejected, [valued.rejected])
        deliver(content, text, remarks, out, form, valued.context.inputs, files, all_notes=notes)
        _list_left_out(policies, valued.rejected, rejected)
        return
    if policies is None and count is None:
        refuse({"--loss-chance": chance, "--method": method}, "is for a total. Add --policies or --count.")
        valuation = value_policy(loaded[""], basis=basis, **fields)
        content = summaries.of_policy(valuation, quantiles, level or 0.95, state, simulations, seed)
        remarks = [*valuation.notes, *caveat_lines(valuation, [state] if state else [])]
        deliver(
            content,
            _policy_text(content.summary, valuation._context.calendar),
            remarks,
            out,
            form,
            valuation.inputs,
        )
        return
    refuse({"--level": level, "--state": state}, "is for one policy's bands. Leave it out.")
    source = RiskInputs(
        loaded, policies, basis, fields if count is None else fields | {"count": count}, spec_column
    )
    book = risk_of(source, method, simulations, seed)
    content = summaries.of_portfolio(book, quantiles, chance, assets or 0.0)
    faults = book.rejected
    text, files = _total_text(content.summary), rejected_file(rejected, [faults])
    deliver(content, text, book.notes, out, form, book.inputs, files, all_notes=notes)
    _list_left_out(policies, faults, rejected)


def _list_left_out(policies: Path | None, faults: "pl.DataFrame", rejected: Path | None) -> None:
    """List any rejected rows, and end the command with the status that says there were some."""
    if len(faults):
        summary = f"The total leaves out {len(faults):,} of the policies, which could not be valued."
        list_rejected(policies, faults.iter_rows(), summary, rejected)
        raise typer.Exit(SOME_REJECTED)


def _table(rows: Sequence[Mapping[str, Any]], places: int, calendar: "PeriodCalendar | None" = None) -> str:
    if calendar:
        _, *dates = time_cells([row["t"] for row in rows], calendar)
        rows = [
            {"date": day} | {n: x for n, x in row.items() if n != "t"}
            for day, row in zip(dates, rows, strict=True)
        ]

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


def _scenario_text(summary: Mapping[str, Any]) -> str:
    rows = summary["quantiles"]
    places = max(2, decimals([summary["mean"], *(row["quantile"] for row in rows)]) - 3)
    names = ("mean", "standard_error", "standard_deviation")
    lines = [
        (n.replace("_", " ").capitalize(), amount(summary[n], places))
        for n in names
        if summary[n] is not None
    ]
    return (
        f"{printable(summary['of'])} over {summary['count']:,} scenarios\n{columns(lines)}\n\n"
        f"Quantiles ({_HOW[summary['method']]})\n{_table(rows, places)}"
    )


def _policy_text(summary: Mapping[str, Any], calendar: "PeriodCalendar | None") -> str:
    spread, places = _spread(summary)
    years = summary["variance_by_year"]
    variance_places = max(0, decimals(row["variance"] for row in years) - 3)
    return "\n\n".join(
        [
            heading(summary),
            f"Present value at t = {summary['t']:.6g}, in state {printable(summary['state'])}\n{spread}",
            f"{100 * summary['level']:.6g}% bands in state {printable(summary['bands_state'])}\n"
            + _table(summary["bands"], places, calendar),
            f"Variance by policy year\n{_table(years, variance_places, calendar)}",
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
