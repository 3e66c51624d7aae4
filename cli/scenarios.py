"""`thiele scenarios`: the paths of a basis, and their martingale tests."""

from pathlib import Path
from typing import Annotated

from . import flags
from .flags import OutputFormat, option
from .options import set_fields
from .reporting import deliver


def scenarios(
    spec: flags.SpecFile,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: Annotated[
        list[Path] | None,
        option(
            "--out",
            "FILE",
            "Write the paths to .csv or .parquet, or the tests and charts to .html, .xlsx or .json; may be "
            "repeated.",
        ),
    ] = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Test a basis's scenarios, and write their paths."""
    from ..api.close import scenario_paths
    from ..api.output.documents.text import as_text

    made = scenario_paths.scenarios(spec, basis=basis, **set_fields(settings))
    content = made._content(document := made._document())
    deliver(content, as_text(document), (), None, form, document.inputs, dict.fromkeys(out or (), content))
