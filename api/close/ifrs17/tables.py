"""The groups of a table of cash flows, which stands in for a spec and its policies."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ....solvers.close.ifrs17.flows import Flows, Item
from ....solvers.close.ifrs17.groups import Estimate, GroupData, Method
from ....specs.arrays import Floats, Indices
from ....specs.errors import ThieleError, ThieleWarning, at_key, show, suggest
from ....specs.language.base import validate
from ....specs.language.dates import parse_date, to_date
from ....specs.language.ifrs17 import AccountingChoices
from ....specs.model.expression import SAME_DATE
from ....specs.model.term_structure import TermStructure
from ..dated_books import period_between
from .figures import FigureTable
from .inputs import CloseInputs
from .membership import Membership
from .plans import method_of
from .risk import written_rate
from .state import CloseState

_ONE_GROUP = "all"
_NUMBERS = ("t", *(item.name.lower() for item in Item), "ra", "interest", "recovered")
_CHOICES = tuple(AccountingChoices.model_fields)
_AT_START = (Item.PREMIUM, Item.ACQUISITION, Item.EXPENSE)


def table_inputs(
    source: Any,
    new_business: Any,
    previous: CloseState | None,
    period: float | None,
    settings: Mapping[str, Any],
) -> CloseInputs:
    """Read the groups of a table. `settings` has any `interest`, `valuation_date` and choices of accounting.

    `new_business` is None, or a table of the contracts that have joined since the `previous` close.
    """
    known = ("interest", "valuation_date", *_CHOICES)
    for name in settings:
        if name not in known:
            raise ThieleError(
                f"a table of cash flows has no such setting. {suggest(name, known, 'Settings')}", key=name
            )
    with at_key("valuation_date"):
        day = to_date(parse_date(settings["valuation_date"])) if "valuation_date" in settings else None
    before = previous or CloseState()
    years = 0.0 if previous is None else period_between(before.day, day, period or _first_period(before))
    tables = [_CashFlowTable(source, "spec", settings, before)]
    data = tables[0].groups()
    for name, own in data.items():
        if name not in before.groups:
            data[name] = replace(own, joining=own.closing)
    if new_business is not None:
        tables.append(_CashFlowTable(new_business, "new_business", settings, before))
        for name, joining in tables[1].joining(data, years).items():
            data[name] = replace(data[name], joining=joining)
    _check_groups(tables[0].table, data, before, years)
    return CloseInputs(
        data,
        years,
        f"The cash flows of {tables[0].table.name}.",
        day,
        Membership(began=before.membership.began if previous else day),
        inputs=[path for each in tables for path in each.table.inputs],
    )


def _first_period(previous: CloseState) -> float:
    """The length of the first row of the last close's table, which is the period unless another is given."""
    ends = [
        group.estimate.later_times[1]
        for group in previous.groups.values()
        if len(group.estimate.later_times) > 1
    ]
    return 1.0 if previous.day or not ends else float(min(ends))


def _check_groups(
    table: FigureTable, data: Mapping[str, GroupData], before: CloseState, years: float
) -> None:
    for name, own in data.items():
        issued = [
            each
            for each in {**before.groups, **data}
            if not (data.get(each) or before.groups[each]).method.held
        ]
        for covered in own.method.covers:
            if covered not in issued:
                message = f"{show(name)} covers {show(covered)}, which is no group of contracts issued."
                raise table.error(f"{message} {suggest(covered, issued, 'Groups')}")
    for name, group in before.groups.items():
        left = group.estimate.cover_end - years
        if name not in data and left > SAME_DATE:
            raise ThieleError(
                f"the group {show(name)} had {left:.4g} years left, but {table.name} has no row for it. "
                "If its cover has ended, give it one row with t = 0.",
                key="previous",
            )
        if (
            name in data
            and not data[name].joining.has_cover
            and data[name].closing.cover_end > left + 0.01 > 0
        ):
            message = (
                f"{table.name}: the group {show(name)} ends at {data[name].closing.cover_end:.4g}, though "
                f"{max(left, 0):.4g} was expected. Check that t counts from the date of this close."
            )
            warnings.warn(message, ThieleWarning, stacklevel=2)


class _CashFlowTable:
    """A table with a row for each group and period, whose errors blame the argument `key`."""

    def __init__(self, source: Any, key: str, settings: Mapping[str, Any], before: CloseState) -> None:
        numbers = (*_NUMBERS, "joined") if key == "new_business" else _NUMBERS
        self.table = FigureTable(source, key, numbers, ("group", "covers", *_CHOICES))
        self.settings, self.before = settings, before
        if "t" not in self.table.numbers:
            raise self.table.error(
                "a column t is needed. Give the end of each row's period, in years from the close."
            )
        names = np.array(self.table.words.get("group", [_ONE_GROUP] * len(self.table.lines)), dtype=object)
        self.rows = {str(name): np.flatnonzero(names == name) for name in dict.fromkeys(names)}
        if "" in self.rows:
            raise self.table.error("the row has no group. Name one.", self.rows[""][0])
        if not self.rows and not before.groups:
            raise self.table.error("there are no rows. Give one for each period of cover.")

    def groups(self) -> dict[str, GroupData]:
        """Give each group's method, estimate and current rates."""
        data = {}
        for name, rows in self.rows.items():
            method = self._method(name, rows)
            curve = self._curve(rows, method)
            data[name] = GroupData(method, self._estimate(rows, curve, method), curve)
        return data

    def joining(self, data: Mapping[str, GroupData], years: float) -> dict[str, Estimate]:
        """Give, by group, the contracts that joined during a period of so many years, as they were then."""
        estimates = {}
        for name, rows in self.rows.items():
            if name not in data:
                raise self.table.error(
                    f"there is no group {show(name)}. {suggest(name, data, 'Groups')}", rows[0]
                )
            ago, estimates[name] = self._column("joined", rows), Estimate()
            if not 0 <= ago.min() <= ago.max() <= years + SAME_DATE:
                message = f"joined is the years from recognition to this close. Give 0 to {show(years)}."
                raise self.table.error(message, rows[0])
            for time in np.unique(ago).tolist():
                some, method = rows[ago == time], data[name].method
                curve = self._curve(some, method) if "interest" in self.table.numbers else data[name].curve
                then = self._estimate(some, curve, method)
                moved = {"later_times": then.later_times - time, "cover_end": then.cover_end - time}
                then = replace(then, flows=then.flows.delayed(-time), start=-time, first=-time, **moved)
                estimates[name] = estimates[name].joined_by(then)
        return estimates

    def _column(self, name: str, rows: Indices) -> Floats:
        column = self.table.numbers.get(name)
        return np.zeros(len(rows)) if column is None else np.nan_to_num(column[rows])

    def _cell(self, name: str, rows: Indices) -> Any:
        """The one value that a group's rows give in a column, or None if all its cells are empty."""
        column = self.table.words.get(name, self.table.numbers.get(name))
        cells = (
            {column[row] for row in rows if column[row] == column[row]} - {""}
            if column is not None
            else set()
        )
        if len(cells) > 1:
            raise self.table.error(f"the rows of one group differ in {name}. Make them agree.", rows[0])
        return cells.pop() if cells else None

    def _method(self, name: str, rows: Indices) -> Method:
        """The group's method. What is not given is as at the last close."""
        earlier = self.before.groups[name].method if name in self.before.groups else None
        choices = {choice: getattr(earlier, choice) for choice in _CHOICES} if earlier else {}
        choices |= {choice: self.settings[choice] for choice in _CHOICES if choice in self.settings}
        choices |= {choice: cell.lower() for choice in _CHOICES if (cell := self._cell(choice, rows))}
        covers = earlier.covers if earlier and earlier.held else None
        if written := self._cell("covers", rows):
            covers = tuple(each.strip() for each in written.split("+"))
        recovered = self._cell("recovered", rows)
        if recovered is not None and not (covers and 0 <= recovered <= 1):
            raise self.table.error("recovered is a share from 0 to 1, beside covers. Correct it.", rows[0])
        method = method_of(validate(AccountingChoices, choices), covers)
        if recovered is None and earlier is not None:
            recovered = earlier.recovered
        return replace(method, recovered=None if recovered is None else float(recovered))

    def _ends(self, rows: Indices) -> Floats:
        ends = self.table.numbers["t"][rows]
        amounts = (self._column(name, rows) for name in _NUMBERS[1:-2])
        if len(rows) == 1 and ends[0] == 0 and not any(each.any() for each in amounts):
            return np.zeros(0)
        if (wrong := ~(np.diff(ends, prepend=0) > 0)).any():
            message = "t is the end of the row's period, so it must be above 0 and above the group's last t."
            raise self.table.error(f"{message} Correct it.", rows[wrong.argmax()])
        return ends

    def _curve(self, rows: Indices, method: Method) -> TermStructure:
        if not len(ends := self._ends(rows)):
            return TermStructure.flat(0)
        if "interest" in self.table.numbers:
            spots = self.table.numbers["interest"][rows]
            if (wrong := ~(spots > -1)).any():
                raise self.table.error(
                    "interest is the spot rate for t. Give one above -100%.", rows[wrong.argmax()]
                )
            return TermStructure(self.table.name, np.append(0, ends), np.append(0, ends * np.log1p(spots)))
        if "interest" not in self.settings and method.approach != "premium-allocation":
            raise self.table.error(
                "a rate of interest is needed. Give interest, or add a column of that name."
            )
        return TermStructure.flat(written_rate(self.settings.get("interest", 0), "interest", lowest=-1))

    def _estimate(self, rows: Indices, curve: TermStructure, method: Method) -> Estimate:
        if not len(ends := self._ends(rows)):
            return Estimate()
        starts = np.append(0, ends[:-1])
        units = (
            self._column("coverage_units", rows) if "coverage_units" in self.table.numbers else ends - starts
        )
        if (units < 0).any():
            raise self.table.error("coverage_units is below 0. Give 0 or more.", rows[units.argmin()])
        parts = [Flows.of(Item.COVERAGE_UNITS, units, starts, ends, starts)]
        for item in (item for item in Item if item != Item.COVERAGE_UNITS):
            dates = starts if item in _AT_START else ends
            amounts = self._column(item.name.lower(), rows)
            parts.append(Flows.of(item, amounts, dates, dates, dates, in_arrears=item not in _AT_START))
        flows, ra = Flows.joined(parts), self._column("ra", rows)
        later = np.append(0, ends), np.append(ra, 0)
        estimate = Estimate(flows, flows.net_value(curve, 0), float(ra[0]), *later, float(ends[-1]))
        return estimate.negated() if method.held else estimate
