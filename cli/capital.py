"""`thiele capital`: a book's stresses, their totals and its risk margin."""

from contextlib import closing
from pathlib import Path
from typing import Annotated, Any, cast

from .. import ThieleError
from . import flags
from .documents import OutFilesOption, SchedulerOption, check_outputs, deliver_result
from .flags import OutputFormat, option
from .options import chosen_specs, set_fields
from .progress import bar

_FLAGS = {"regime": "--regime", "run_off": "--run-off", "assets": "--assets", "volumes": "--volume"}


def capital(
    specs: flags.SpecFiles,
    policies: Annotated[Path, option("--policies", "FILE", "The policy file.")],
    regime: Annotated[
        str | None,
        option("--regime", "NAME", "The rules: solvency2-2016, solvency2-2027, solvency-uk, or a TOML file."),
    ] = None,
    run_off: Annotated[
        str,
        option(
            "--run-off",
            "METHOD",
            "How capital runs off in the risk margin: exact (the default), proportional or none.",
        ),
    ] = "exact",
    assets: Annotated[
        Path | None, option("--assets", "FILE", "The assets' risk-free cash flows, in columns t and amount.")
    ] = None,
    volumes: Annotated[
        list[str] | None,
        option(
            "--volume",
            "NAME=AMOUNT",
            "An actual volume for operational risk, such as premiums=19000; may be repeated.",
        ),
    ] = None,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    spec_column: flags.SpecColumnOption = None,
    scheduler: SchedulerOption = None,
    out: OutFilesOption = None,
    rejected: flags.RejectedOption = None,
    form: flags.FormatOption = OutputFormat.table,
    notes: flags.NotesOption = False,
) -> None:
    """Work out a book's capital and risk margin under a regime."""
    from ..api.books.arguments import load_specs
    from ..api.books.spool import Spool
    from ..api.close.capital.call import find_regime
    from ..api.close.capital.run import CapitalOptions, CapitalRun
    from ..api.close.dated_books import DatedBook
    from ..api.output.content import of_rows
    from ..api.output.files import write_files

    loaded = load_specs(chosen_specs(specs, policies, spec_column), spec_column)
    paths, method = out or [], cast("Any", run_off)
    holds = form is OutputFormat.csv or any(path.suffix.lower() == ".xlsx" for path in paths)
    # Rows that are wanted only in such files wait on the disk beside them, so that any book fits in memory.
    spooled = [path for path in paths if path.suffix.lower() in (".csv", ".parquet") and not holds]
    with closing(Spool(spooled[0].resolve().parent if spooled else None)) as spool:
        try:
            options = CapitalOptions(find_regime(regime), method, assets, _amounts(volumes))
            check_outputs(out, rejected, [policies, assets, *options.regime.files()], loaded.values())
            book = DatedBook(loaded, policies, spec_column, scheduler, basis, set_fields(settings), bar)
            result = CapitalRun(book, options).result(spool if spooled else holds)
        except ThieleError as error:
            error.key = _FLAGS.get(error.key or "", error.key)
            raise
        write_files(dict.fromkeys(spooled, of_rows("Policies", spool)), result.inputs)
    others = [path for path in paths if path not in spooled]
    deliver_result(result, others, form, notes, result.rejected, rejected, policies)


def _amounts(volumes: list[str] | None) -> dict[str, float]:
    amounts = {}
    for text in volumes or ():
        name, _, amount = text.partition("=")
        try:
            amounts[name.strip()] = float(amount)
        except ValueError:
            message = f'"{text}" is not NAME=AMOUNT. Write --volume premiums=1200000.'
            raise ThieleError(message, key="volumes") from None
    return amounts
