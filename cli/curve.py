"""`thiele curve`: the curve that a spec's basis stands for."""

from typing import Annotated

from . import flags
from .flags import OutputFormat, option
from .options import set_fields
from .reporting import deliver
from .text import columns, printable


def curve(
    spec: flags.SpecFile,
    name: Annotated[
        str, option("--name", "ENTRY", "The entry of the basis; by default interest.")
    ] = "interest",
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Print a yield curve, after any spread and extrapolation."""
    from ..api.close import curves

    built = curves.curve(spec, name, basis=basis, **set_fields(settings))
    rows = [
        [str(maturity), f"{spot:.5%}", f"{forward:.5%}", f"{discount:.8f}", *(f"{r:.5%}" for r in basic)]
        for maturity, spot, forward, discount, *basic in built.table.rows()
    ]
    text = f"{printable(built._description)}\n\n{columns([built.table.columns, *rows], left=0)}"
    deliver(curves.content_of(built), text, (), out, form, built.inputs)
