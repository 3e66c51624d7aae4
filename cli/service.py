"""`thiele service`: a spec's service table."""

from typing import Annotated

from ..api.display.precision import amount
from . import flags
from .flags import OutputFormat, option
from .reporting import deliver, value_checked
from .text import columns


def service(
    spec: flags.SpecFile,
    radix: Annotated[
        float, option("--radix", "N", "Members at the first age; 100,000 by default.")
    ] = 100_000,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Print a pension scheme's service table."""
    from ..api.output.policy_summaries import of_service_table
    from ..api.policy.service_table import service_table

    valuation = value_checked(spec, settings, basis, out)
    table = service_table(valuation, radix)
    rows = [
        [f"{age:g}{' exact' if exact else ''}", *(amount(number, 2) for number in numbers)]
        for age, exact, *numbers in table.rows()
    ]
    text = columns([["age", *table.columns[2:]], *rows], indent="")
    deliver(of_service_table(valuation, table), text, valuation.notes, out, form, valuation.inputs)
