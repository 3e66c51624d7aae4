"""`thiele estimate`: rates from observed histories."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import ThieleError
from . import flags
from .flags import OutputFormat, option
from .options import SOME_REJECTED, number_or_text, share_option
from .rejections import list_rejected, rejected_file
from .reporting import deliver
from .text import columns, printable

if TYPE_CHECKING:
    import polars as pl

    from ..api.estimation.estimate import Bands, Experience, Fit


def estimate(
    histories: Annotated[
        Path,
        typer.Argument(metavar="HISTORIES", help="A census, or a row for each spell in a state."),
    ],
    study_start: Annotated[
        str | None, option("--study-start", "DATE", "Count only the exposure and events after this date.")
    ] = None,
    study_end: Annotated[
        str | None,
        option(
            "--study-end",
            "DATE",
            "The date on which the study ends. Lives with no exit are exposed until then.",
        ),
    ] = None,
    bands: Annotated[
        str | None, option("--bands", "AGES", "Bands of age: a width such as 5, or edges such as 60,70,90.")
    ] = None,
    move: Annotated[
        str | None,
        option("--move", "MOVE", 'Study only this move, written "from -> to", where * is any other state.'),
    ] = None,
    law: Annotated[
        str | None, option("--law", "NAME", "Graduate the rates by this law: gompertz or makeham.")
    ] = None,
    curves: Annotated[
        bool, typer.Option("--curves", help="Give Kaplan-Meier and Nelson-Aalen curves.")
    ] = False,
    since: Annotated[float | None, option("--since", "AGE", "Start the curves at this age.")] = None,
    against: Annotated[
        Path | None, option("--against", "SPEC", "Give actual against expected, on the rates of this spec.")
    ] = None,
    basis: Annotated[
        str | None, option("--basis", "NAME", "With --against: take the expected from this named basis.")
    ] = None,
    level: Annotated[
        float, share_option("--level", "The level of the confidence limits; 0.95 by default.")
    ] = 0.95,
    settings: Annotated[
        list[str] | None,
        option(
            "--set", "KEY=VALUE", "How to read the file: columns.exit=left, where.sex=male, states.D=dead."
        ),
    ] = None,
    table: Annotated[Path | None, option("--table", "FILE", "Write the rates for a spec to read.")] = None,
    out: flags.OutOption = None,
    rejected: Annotated[Path | None, option("--rejected", "FILE", "Write the faulty rows.")] = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Estimate rates from observed histories."""
    from .. import load
    from ..api.estimation.estimate import Experience, content, table_content
    from ..api.output.files import check_targets

    given = {"--law": law, "--curves": curves or None, "--against": against, "--bands": bands, "--move": move}
    _refuse_clashes({**given, "--since": since, "--basis": basis, "--table": table})
    if table and table.suffix.lower() == ".json":
        raise ThieleError("a spec cannot read JSON. Write .csv, .parquet or .xlsx.", key="--table")
    targets = [path for path in (table, out, rejected) if path]
    check_targets(targets, [histories], specs=[load(against)] if against else [])
    keys, edges = _keys(settings or []), _bands(bands)
    keys |= {
        key: day for key, day in (("study_start", study_start), ("study_end", study_end)) if day is not None
    }
    experience = Experience(histories, level, keys.pop("censored", None), keys)
    if count := experience.rejected["id"].n_unique():
        left_out = f"The estimates leave out {count:,} of {count + experience.lives:,} histories."
        list_rejected(histories, experience.rejected.iter_rows(), left_out, rejected)
    summary: dict[str, Any] = {
        "lives": experience.lives,
        "rejected": len(experience.rejected),
        "level": level,
    }
    fits: list[Fit] = []
    if law is not None:
        fits = [experience.fit(law, name) for name in ([move] if move else experience.moves or (None,))]
        rows = _parameters(fits)
        summary["fits"] = [{"move": f.move, "rate": f.rate, "log_likelihood": f.log_likelihood} for f in fits]
    elif curves:
        rows = experience.curves(move, since)
    elif against:
        rows = experience.actual_to_expected(against, edges, basis=basis)
    else:
        rows = experience.rates(edges, move)
    files = rejected_file(rejected, [experience.rejected])
    if table:
        files[table] = table_content(experience.table(edges, move))
    text = _text(experience, rows, fits)
    deliver(content(experience, rows, summary), text, (), out, form, experience._inputs, files)
    if len(experience.rejected):
        raise typer.Exit(SOME_REJECTED)


_TAKES = {
    "--law": ("--move",),
    "--curves": ("--move", "--since"),
    "--against": ("--bands", "--basis"),
    "": ("--bands", "--move", "--table"),
}


def _refuse_clashes(options: dict[str, object]) -> None:
    given = [name for name, value in options.items() if value is not None]
    job = next((name for name in given if name in _TAKES), "")
    for name in given:
        if name != job and name not in _TAKES[job]:
            if job:
                raise ThieleError(f"{name} does not go with {job}. Leave one of them out.")
            owner = next(flag for flag, taken in _TAKES.items() if name in taken)
            raise ThieleError(f"{name} goes with {owner}. Add that, or leave it out.")


def _keys(settings: list[str]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        # As a spec has it, with spaces and quotes, will do too.
        key, text = key.strip(), re.sub(r'^ *"([^"]*)" *$', r"\1", text.strip() or text)
        group, dot, name = key.partition(".")
        if not equals or bool(dot) != (group in ("columns", "where", "states")):
            raise ThieleError(
                f'"{setting}" should be KEY=VALUE, such as columns.exit=left or sheet=2.', key="--set"
            )
        value = number_or_text(text)
        (keys.setdefault(group, {}) if dot else keys)[name or key] = value
    return keys


def _bands(text: str | None) -> "Bands":
    if text is None:
        return None
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise ThieleError(f'"{text}" should be a width, 5, or edges, 60,70,90.', key="--bands") from None
    return numbers if len(numbers) > 1 else numbers[0]


def _parameters(fits: "list[Fit]") -> "pl.DataFrame":
    import polars as pl

    return pl.concat(fit.parameters.select(pl.lit(fit.move).alias("move"), pl.all()) for fit in fits)


def _text(experience: "Experience", rows: "pl.DataFrame", fits: "list[Fit]") -> str:
    def cell(name: str, value: object) -> str:
        if value is None:
            return "-"
        if isinstance(value, float):
            return f"{value:,.2f}" if name in ("exposure", "expected") else f"{value:.6g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    cells = ([cell(name, value) for name, value in row.items()] for row in rows.iter_rows(named=True))
    lives = f"{experience.lives:,} {'life' if experience.lives == 1 else 'lives'}"
    parts = [f"{lives}; {experience.level * 100:g}% confidence limits", columns([rows.columns, *cells])]
    for fit in fits:
        figures = ", ".join(f"{name} = {x:.12g}" for name, x in fit.rate.items() if name != "law")
        heading = f"{printable(fit.move)} has a log-likelihood of {fit.log_likelihood:,.4f}. In a spec:"
        parts.append(f'{heading}\n  {{ law = "{fit.rate["law"]}", {figures} }}')
    return "\n\n".join(parts)
