"""`thiele estimate`: rates from observed histories."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import ThieleError
from .options import SOME_REJECTED, Format
from .text import columns, echo, printable, tell

if TYPE_CHECKING:
    import polars as pl

    from ..api.estimation.estimate import Bands, Experience, Fit

_REJECTED_SHOWN = 20


def _option(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning)


def estimate(
    histories: Annotated[
        Path,
        typer.Argument(metavar="HISTORIES", help="A row for each spell: id, state, entry, exit, next_state."),
    ],
    bands: Annotated[
        str | None, _option("--bands", "AGES", "By age: a width, 5, or edges, 60,70,90.")
    ] = None,
    move: Annotated[str | None, _option("--move", "MOVE", 'Only "from -> to"; * is any other state.')] = None,
    law: Annotated[str | None, _option("--law", "NAME", "Fit gompertz or makeham.")] = None,
    curves: Annotated[
        bool, typer.Option("--curves", help="Give Kaplan-Meier and Nelson-Aalen curves.")
    ] = False,
    since: Annotated[float | None, _option("--since", "AGE", "Start the curves at this age.")] = None,
    against: Annotated[Path | None, _option("--against", "SPEC", "Give actual against expected.")] = None,
    basis: Annotated[str | None, _option("--basis", "NAME", "Expect by a named basis of that spec.")] = None,
    level: Annotated[float, _option("--level", "SHARE", "Of the confidence intervals.")] = 0.95,
    settings: Annotated[
        list[str] | None,
        _option("--set", "KEY=VALUE", "How to read the file: columns.exit=left, where.sex=male, censored=0."),
    ] = None,
    table: Annotated[Path | None, _option("--table", "FILE", "Write the rates for a spec to read.")] = None,
    out: Annotated[
        Path | None, _option("--out", "FILE", "Write the results: .csv, .json, .parquet or .xlsx.")
    ] = None,
    rejected: Annotated[Path | None, _option("--rejected", "FILE", "Write the faulty rows.")] = None,
    form: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.table,
) -> None:
    """Estimate rates from observed histories."""
    from ..api.estimation.estimate import Experience, content
    from ..api.results import output
    from ..api.results.files import check_targets, write_files

    given = {"--law": law, "--curves": curves or None, "--against": against, "--bands": bands, "--move": move}
    _refuse_clashes({**given, "--since": since, "--basis": basis, "--table": table})
    if table and table.suffix.lower() == ".json":
        raise ThieleError("a spec cannot read JSON. Write .csv, .parquet or .xlsx.", key="--table")
    check_targets([path for path in (table, out, rejected) if path], [histories])
    keys, edges = _keys(settings or []), _bands(bands)
    experience = Experience(histories, level, keys.pop("censored", None), keys)
    _report_rejected(experience, histories, rejected)
    summary: dict[str, Any] = {
        "lives": experience.lives,
        "rejected": len(experience.rejected),
        "level": level,
    }
    fits: list[Fit] = []
    if law is not None:
        fits = [experience.fit(law, each) for each in ([move] if move else experience.moves or (None,))]
        rows = _parameters(fits)
        summary["fits"] = [{"move": f.move, "rate": f.rate, "log_likelihood": f.log_likelihood} for f in fits]
    elif curves:
        rows = experience.curves(move, since)
    elif against:
        rows = experience.actual_to_expected(against, edges, basis=basis)
    else:
        rows = experience.rates(edges, move)
    result = content("Estimates", rows, summary)
    files = {out: result} if out else {}
    if table:
        files[table] = content("Rates", experience.table(edges, move))
    if rejected:
        files[rejected] = content("Rejected", experience.rejected)
    write_files(files, inputs=experience._inputs)
    if form is Format.table:
        echo(_text(experience, rows, fits))
    else:
        echo(output.as_json(result.document()) if form is Format.json else output.as_csv(rows))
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
            owner = next(each for each, taken in _TAKES.items() if name in taken)
            raise ThieleError(f"{name} goes with {owner}. Add that, or leave it out.")


def _keys(settings: list[str]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        group, dot, name = key.partition(".")
        if not equals or bool(dot) != (group in ("columns", "where")):
            raise ThieleError(
                f'"{setting}" should be KEY=VALUE, such as columns.exit=left or sheet=2.', key="--set"
            )
        value = int(text) if text.isdecimal() and len(text) < 10 and str(int(text)) == text else text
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


def _report_rejected(experience: "Experience", histories: Path, written: Path | None) -> None:
    faults = experience.rejected
    for row, life, cause in (faults.head(_REJECTED_SHOWN) if written else faults).iter_rows():
        tell(f"{histories}:{row}: id {life}: {cause}")
    if count := faults["id"].n_unique():
        where = f" Their faults are listed in {written}." if written else ""
        tell(f"The estimates leave out {count:,} of {count + experience.lives:,} histories.{where}")
