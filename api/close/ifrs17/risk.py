"""The risk adjustment as a cost of capital, from the run-off of a regime's capital requirement."""

from collections.abc import Mapping

from ....specs.errors import ThieleError, show
from ..dated_books import DatedBook
from .chunk_sums import GivenRisk
from .plans import AccountsRequest


def written_rate(written: object, key: str, lowest: float = 0) -> float:
    """Read a rate such as 0.05 or "5%", which must lie above `lowest` and below 100%."""
    text = str(written).strip()
    try:
        rate = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        rate = lowest
    if not lowest < rate < 1:
        raise ThieleError(f'{show(written)} is not a rate above {lowest:.0%} and below 100%. Write 0.05 or "5%".', key=key)
    return rate


def cost_of_capital(book: DatedBook, requests: Mapping[str, AccountsRequest], notes: list[str]) -> dict[str, GivenRisk]:
    """Give the risk adjustment of each spec that names a regime, by its label, and add to the `notes`."""
    return {}
