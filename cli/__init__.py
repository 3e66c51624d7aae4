"""The `thiele` command: arguments in, text out.

Each subcommand has a module, and its docstring is its help. It imports what it needs when it runs, so that
the command starts quickly. Nothing here works out a figure: that is left to `api`.
"""

import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import ThieleError
from .capital import capital
from .check import check
from .curve import curve
from .estimate import estimate
from .expand import expand
from .explain import explain
from .gradient import gradient
from .ias19 import ias19
from .ifrs17 import ifrs17
from .movement import movement
from .new import new
from .options import naming_flags, with_scenario_flag
from .products import products
from .profit import profit
from .progress import clock
from .report import report
from .reserves import reserves
from .risk import risk
from .scenarios import scenarios
from .schema import schema
from .sensitivity import sensitivity
from .service import service
from .table import table
from .text import echo, tell, tell_warning, warnings_told
from .value import value

BAD_INPUT = 2
FAULT = 3

app = typer.Typer(
    help="Value life insurance and pensions from a TOML spec.",
    epilog="Start with: thiele new endowment > endowment.toml",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    # Typer loads pydantic to check a flag that has no default, which would slow each subcommand's help.
    context_settings={"help_option_names": ["-h", "--help"], "default_map": {"help": False}},
)
for command in (
    *(value, new, expand, products, table, schema, report),
    *(explain, check, risk, reserves, profit, sensitivity, service, estimate),
    curve,
    ifrs17,
    capital,
    gradient,
    ias19,
    scenarios,
    movement,
):
    app.command()(with_scenario_flag(naming_flags(command)))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        echo(f"thiele {version('thiele')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit with its status."""
    if "numpy" not in sys.modules:  # the matrices are small, so more threads would only wait busily
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # TOML, JSON and CSV that are piped to a file
    with warnings.catch_warnings():
        warnings_told.clear()
        warnings.showwarning = lambda message, *_: tell_warning(str(message))
        try:
            with clock.running():
                app(arguments, prog_name="thiele")
        except ThieleError as error:
            tell(str(error))
            sys.exit(BAD_INPUT)
        except MemoryError:
            tell("There is not enough memory. Value fewer policies at a time, or a shorter term.")
            sys.exit(BAD_INPUT)
        except Exception:
            # Python's own status for this is 1, which would read as a run with some policies rejected.
            tell(f"{traceback.format_exc()}This is a fault in Thiele or a plugin. Please report it.")
            sys.exit(FAULT)
