"""`thiele expand`: a spec in the general form."""

from .text import echo
from .value import SpecFile


def expand(spec: SpecFile) -> None:
    """Print a spec's states, transitions and payments.

    The result is a multi-state spec that values to the same figures.
    """
    from ..api.starters import expanded

    echo(expanded(spec))
