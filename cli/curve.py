"""`thiele curve`: the curve that a spec's basis stands for."""

from typing import Annotated

from . import flags
from .documents import OutFilesOption, deliver_result
from .flags import OutputFormat, option
from .options import set_fields


def curve(
    spec: flags.SpecFile,
    name: Annotated[
        str, option("--name", "ENTRY", "The entry of the basis to show; by default interest.")
    ] = "interest",
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: OutFilesOption = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Print a yield curve, after any spread and extrapolation."""
    from ..api.close import curves

    deliver_result(curves.curve(spec, name, basis=basis, **set_fields(settings)), out, form)
