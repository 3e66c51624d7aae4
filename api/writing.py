"""Writing a valuation to files from Python."""

from os import PathLike

from ..specs.errors import ThieleError
from .books.portfolio import Book
from .output.content import ResultContent, of_book, of_valuation
from .output.scenario_content import with_scenarios
from .output.writable import WritableResult, write_content
from .policy.valuation import Valuation


def write(result: Valuation | Book | WritableResult, /, *paths: str | PathLike[str]) -> None:
    """Write a valuation, a book or a result of the close to each path, as `--out` does.

    A path's ending gives its format: .xlsx, .html, .json, .csv or .parquet. If one of the files cannot be
    written, none replaces an earlier file.
    """
    if isinstance(result, WritableResult):
        result.write(*paths)
    elif isinstance(result, Valuation | Book):
        write_content(_content(result), paths, result.inputs)
    else:
        raise ThieleError(
            f"a {type(result).__name__} cannot be written. Give what thiele.value or thiele.value_portfolio "
            "gave, and then the paths. For a profit test, sensitivities or risk, use the command with --out."
        )


def _content(result: Valuation | Book) -> ResultContent:
    if isinstance(result, Valuation):
        over, context = result.scenarios, result._context
        return with_scenarios(
            of_valuation(result), context, over, lambda: over.cashflows() if over else None, result.duration
        )
    summary = (book := result._valued_rows()).outcome
    return with_scenarios(of_book(book), summary.context, summary.scenarios, lambda: summary.percentiles)
