"""`thiele.ifrs17`: one close of a book, or of a table of cash flows."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from ....solvers.close.ifrs17.closing import carried_in, close_groups
from ....solvers.close.ifrs17.groups import Estimate, GroupData
from ....specs.errors import ThieleError, ThieleWarning, shorten, show
from ....specs.language.spec import Spec
from ...books.arguments import load_specs
from ...provenance.checksums import FileChecksum, KnownChecksum
from ...provenance.provenance import Provenance
from ...provenance.recorded_warnings import recorded_warnings
from ..dated_books import DatedBook
from . import fit
from .accounts import Ifrs17Accounts
from .books import BookClose
from .figures import BALANCES, FigureTable, actuals_by_group, actuals_table, balances_by_group
from .inputs import CloseInputs
from .state import CloseState, read_state, state_as_json
from .tables import table_inputs

RETROSPECTIVE = "retrospective"
_NO_CONFIDENCE_LEVEL = (
    "The risk adjustment's confidence level (paragraph 119) is not worked out. It rests on how uncertain the "
    "assumptions are, which the inputs do not say."
)


@dataclass(frozen=True)
class CloseOptions:
    """The arguments of `thiele.ifrs17` that do not say how the policies are valued."""

    by: str | Sequence[str] | None = None
    previous: Any = None
    actuals: Any = None
    period: float | None = None
    transition: Any = None
    new_business: Any = None
    admit_late: bool = False


def ifrs17(
    spec: Any,
    policies: Any = None,
    by: str | Sequence[str] | None = None,
    previous: "Ifrs17Accounts | str | PathLike[str] | None" = None,
    actuals: Any = None,
    *,
    period: float | None = None,
    transition: Any = None,
    new_business: Any = None,
    admit_late: bool = False,
    basis: str | None = None,
    spec_column: str | None = None,
    scheduler: Any = None,
    **fields: Any,
) -> Ifrs17Accounts:
    """Close the accounts of a book under IFRS 17. Without `previous`, its contracts are recognised.

    `spec`, `policies`, `basis`, `spec_column`, `scheduler` and the `fields` are as for `value_portfolio`.
    Without `policies`, `spec` is a file or frame of cash flows, the fields are its `interest` and choices of
    accounting, and `new_business` is a like table of the contracts that joined during the period.

    `by` names the columns that make the groups, among which "profitability" and "cohort" are worked out; by
    default the groups are "profitable" and "onerous". `previous` is the last result or its saved file.
    `actuals` is a file or frame of the period's cash, with a row a group or rows by id. `period` is in years,
    and is needed only where neither valuation dates nor durations tell it.

    `transition` gives the balances of a first close of a book in force: a table with a row a group, or
    "retrospective" to estimate them. `admit_late` recognises contracts that the last close should have had.
    """
    options = CloseOptions(by, previous, actuals, period, transition, new_business, admit_late)
    if policies is None:
        for key, given in (("basis", basis), ("spec_column", spec_column), ("scheduler", scheduler)):
            _refuse(key, given, "this is for a book. Give a spec and its policies")
        return close_table(spec, fields, options)
    book = DatedBook(load_specs(spec, spec_column), policies, spec_column, scheduler, basis, fields)
    return close_book(book, options)


def close_book(book: DatedBook, options: CloseOptions) -> Ifrs17Accounts:
    """Do the work of `ifrs17` for a book whose specs are loaded."""
    _refuse(
        "new_business", options.new_business, "a book's new contracts are known by their ids. Add them to it"
    )
    with recorded_warnings() as warned:
        close = _Close(options)
        reading = BookClose(book, options.by, close.previous, options.period, close.retrospective)
        given = reading.inputs(options.admit_late, close.balances is not None)
        return close.accounts(given, warned, book.provenance(given.inputs))


def close_table(table: Any, settings: Mapping[str, Any], options: CloseOptions) -> Ifrs17Accounts:
    """Do the work of `ifrs17` for a table of cash flows."""
    is_toml = isinstance(table, str | PathLike) and fspath(table).lower().endswith(".toml")
    if is_toml or isinstance(table, Spec) or (isinstance(table, Mapping) and "product" in table):
        raise ThieleError(
            "a spec needs its policies. Give a policy file, or a table of cash flows alone.", key="policies"
        )
    _refuse("by", options.by or None, "a table of cash flows has a column group. Use that")
    _refuse("admit_late", options.admit_late or None, "this is for a book. Give a spec and its policies")
    with recorded_warnings() as warned:
        close = _Close(options)
        _refuse(
            "transition", close.retrospective or None, "cash flows do not tell the past. Give the balances"
        )
        if close.previous is not None:
            fit.check_products(close.previous, ())
        return close.accounts(
            table_inputs(table, options.new_business, close.previous, options.period, settings),
            warned,
            Provenance().with_frames(cash_flows=table).with_settings(**settings),
        )


def _refuse(key: str, given: object, why: str) -> None:
    if given is not None:
        raise ThieleError(f"{why}, or leave this out.", key=key)


class _Close:
    """One close. The small inputs are read when it is made, so that a slip in them does not cost a
    long run.
    """

    def __init__(self, options: CloseOptions) -> None:
        self._options, given, self.file = options, options.previous, None
        self.previous: CloseState | None = None
        if isinstance(given, str | PathLike):
            self.file = Path(given)
            self.previous = read_state(self.file)
        elif isinstance(given, Ifrs17Accounts):
            self.previous = given._state
        elif given is not None:
            raise fit.misfit(
                f"{show(type(given).__name__)} is no close. Give the last result, or its saved file."
            )
        if self.previous is None:
            for key in ("actuals", "period", "new_business"):
                _refuse(
                    key,
                    getattr(options, key),
                    "a first close has no period behind it. Give the previous close",
                )
        else:
            _refuse("transition", options.transition, "this is for a first close. Give no previous close")
        self.retrospective = isinstance(options.transition, str) and options.transition == RETROSPECTIVE
        self.actuals = None if options.actuals is None else actuals_table(options.actuals)
        self.balances = None
        if options.transition is not None and not self.retrospective:
            self.balances = FigureTable(options.transition, "transition", BALANCES, ("group",))

    def accounts(
        self, given: CloseInputs, warned: Callable[[], list[str]], provenance: Provenance
    ) -> Ifrs17Accounts:
        """Carry the groups through the period, and give the accounts with the warnings so far."""
        before, data = self.previous or CloseState(), dict(given.data)
        fit.check_methods(before, data)
        for name, group in before.groups.items():
            data.setdefault(name, GroupData(group.method, Estimate(), group.locked.rolled(given.period)))
        held, opening = {name: own.method.held for name, own in data.items()}, before.groups
        elapsed = before.elapsed + given.period
        if self.previous is not None:
            data = self._with_actuals(data, held, given, elapsed)
        elif self.balances is not None:
            given.inputs += self.balances.inputs
            opening, data = carried_in(data, balances_by_group(self.balances, held))
            if new := [name for name in data if name not in opening]:
                given.notes.append(f"No balances are given for {', '.join(new)}, which are recognised today.")
        else:
            opening, data = carried_in(data, given.balances)
        if uncovered := [name for name, own in data.items() if own.joining.pv and not own.joining.has_cover]:
            message = (
                f"the new contracts of {', '.join(uncovered)} have no coverage units to earn a margin by."
            )
            warnings.warn(f"{message} Check coverage_units.", ThieleWarning, stacklevel=2)
        closes = close_groups(opening, data, given.period)
        for name, close in closes.items():
            if not math.isfinite(close.closing.liability + close.movements.profit):
                raise ThieleError(
                    f"the figures of the group {show(name)} are too large to hold. Check its amounts."
                )
        if any(close.closing.estimate.ra for close in closes.values()):
            given.notes.append(_NO_CONFIDENCE_LEVEL)
        groups = {name: close.closing for name, close in closes.items()}
        state = CloseState(groups, given.membership, elapsed, given.day, given.by, given.products)
        return Ifrs17Accounts(
            closes, given, state, warned(), self.file, self._noted(provenance.with_files(given.inputs))
        )

    def _noted(self, provenance: Provenance) -> Provenance:
        """Add the options and the previous close to what the policies or the cash flows were made from."""
        options = self._options
        if self.file:  # the next state may be saved over it
            provenance = provenance.with_inputs({shorten(self.file): FileChecksum(self.file, at_once=True)})
        elif self.previous:
            provenance = provenance.with_inputs(
                {"The previous close, as saved": KnownChecksum(state_as_json(self.previous))}
            )
        tables = {name: getattr(options, name) for name in ("actuals", "transition", "new_business")}
        return provenance.with_frames(**tables).with_settings(
            by=([options.by] if isinstance(options.by, str) else options.by) or None,
            period=options.period,
            transition=RETROSPECTIVE if self.retrospective else None,
            admit_late=options.admit_late or None,
        )

    def _with_actuals(
        self, data: Mapping[str, GroupData], held: Mapping[str, bool], given: CloseInputs, elapsed: float
    ) -> dict[str, GroupData]:
        if self.actuals is None:
            given.notes.append("No actuals are given, so the period's cash is taken to be as expected.")
            return dict(data)
        given.inputs += self.actuals.inputs
        years = [math.ceil(elapsed - fit.SAME_ENTRY), *([given.day.year] if given.day else [])]
        actuals = actuals_by_group(self.actuals, held, years, given.membership.members)
        if lacking := [name for name in data if name not in actuals]:
            given.notes.append(
                f"The actuals have no row for {', '.join(lacking)}, whose cash is taken to be as expected."
            )
        return {name: replace(own, actuals=actuals.get(name, {})) for name, own in data.items()}
