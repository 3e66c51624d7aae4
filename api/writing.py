"""Writing a result to files from Python."""

from os import PathLike

from ..specs.errors import ThieleError
from .books.portfolio import Book
from .books.profits import BookProfitTest
from .books.sensitivities import Sensitivities
from .display.notebook import DescribedResult
from .output.content import ResultContent, of_book, of_valuation
from .output.policy_summaries import of_book_profit_test, of_profit_test, of_sensitivities
from .output.scenario_content import with_scenarios
from .output.writable import content_of, write_content
from .policy.profit import ProfitTest
from .policy.valuation import Valuation
from .risk.portfolio import PortfolioRisk
from .risk.summaries import of_portfolio


def write(result: DescribedResult, /, *paths: str | PathLike[str]) -> None:
    """Write a result, such as a valuation, a book or a profit test, to each path, as `--out` does.

    A path's ending gives its format: .xlsx, .html, .json, .csv or .parquet. If one of the files cannot be
    written, none replaces an earlier file.
    """
    if not isinstance(result, DescribedResult):
        way_out = (
            "A frame has methods of its own, such as write_csv."
            if hasattr(result, "head")
            else "Give a result, such as what thiele.value gave, and then the paths."
        )
        raise ThieleError(f"a {type(result).__name__} cannot be written. {way_out}")
    inputs = result.inputs if isinstance(result, Valuation | Book) else result._document().inputs
    write_content(_content(result), paths, inputs)


def _content(result: DescribedResult) -> ResultContent:
    """Give what the result's command writes, or else the tables that describe the result."""
    match result:
        case Valuation():
            over, content = result.scenarios, of_valuation(result)
            return with_scenarios(
                content, result._context, over, lambda: over.cashflows() if over else None, result.duration
            )
        case Book():
            summary = (book := result._valued_rows()).outcome
            return with_scenarios(
                of_book(book), summary.context, summary.scenarios, lambda: summary.percentiles
            )
        case ProfitTest():
            return of_profit_test(result, by_state=False, premium=None)[0]
        case BookProfitTest():
            return of_book_profit_test(result)[0]
        case Sensitivities():
            return of_sensitivities(result)
        case PortfolioRisk():
            return of_portfolio(result, quantiles=None, chance=None, assets=0.0)
    return content_of(result._document())
