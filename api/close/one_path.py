"""The refusal of economic scenarios by the parts of the close that roll a book forward."""

from ...specs.errors import ThieleError
from ..policy.policy_scenarios import has_scenarios
from .dated_books import DatedBook


def refuse_scenarios(book: DatedBook, what: str) -> None:
    """Refuse a book that has many scenarios. `what` names the result that is asked for.

    A policy's expected value on the closing date would need scenarios within each scenario. Without it,
    sampling error and the markets' moves would be shown as experience or as changes of data.
    """
    for spec in book.specs.values():
        if has_scenarios(spec, book.basis, book.fields):
            message = (
                f"{what} needs each policy's value on a later date, and so scenarios within each scenario. "
                "Choose a basis that has no paths with --basis, such as the central one, and show the time "
                "value beside it."
            )
            raise spec.locate(ThieleError(message, key="scenarios"))
