"""The profit test of a book: the sum of its policies' tests, in total and by group."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.book_profit import ITEMS
from ...solvers.analysis.profit_signature import noise_in, payback_time, usual_rates
from ...solvers.engine import added
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ..display.description import Headline, ResultDocument
from ..display.notebook import DescribedResult
from ..policy.cohort import locate_errors
from ..policy.loading import SpecSource
from ..policy.profit import ProfitOptions, check_options, only_rate
from ..policy.profit_measures import profit_headlines, profit_measures
from ..policy.reserves import check_zillmer
from .arguments import load_specs

if TYPE_CHECKING:
    import polars as pl

    from .profit_run import ProfitRun

_NOT_FOR_BOOKS = {
    "zeroised": "zeroised reserves are found backwards from each policy's own losses, state by state",
    "preliminary-term": "preliminary term reserves are worked out for one policy at a time",
}
_NEGLIGIBLE = 1e-10  # last rows are dropped if all their figures are below this share of the largest


class BookProfitTest(DescribedResult):
    """The profits of a book, which are the sums of its policies' own profit tests.

    `periods` has the account of the whole book, with a row for each `t` in years from the valuation date.
    `groups` has the policies, npv and margin of each group, and `group_periods` their accounts; both are None
    without `by`. `npv` is at the risk discount rate, on the valuation date. `valued` counts the policies, and
    `rejected` has the row, id and cause of each that is left out.
    """

    def __init__(self, run: "ProfitRun", options: ProfitOptions) -> None:
        import polars as pl

        summary, self._frequency, self._reads_stay = run.summary, options.frequency, run.reads_stay
        self._on_time = run.on_time
        self.risk_discount, self.reserves = options.risk_discount, options.reserves
        self.product, self.valued, self.stats = summary.product, summary.valued, summary.stats
        self.notes, self.inputs = list(summary.notes), summary.inputs
        self._context, self._file_name = summary.context.with_settings(**vars(options)), summary.file_name
        self.rejected = pl.concat(run.rejected)
        if not self.valued:
            row, _, cause = self.rejected.row(0)
            raise ThieleError(f"no policy can be tested. Row {row}: {cause}")
        whole = {item: np.zeros(1) for item in ITEMS}
        for items in run.totals.groups.values():
            whole = {item: added(sums, items.get(item, np.zeros(1))) for item, sums in whole.items()}
        self._account = _account(whole, self._frequency)
        self.periods = pl.DataFrame(self._account)
        self.npv, self._premiums = float(whole["discounted"].sum()), float(whole["premiums_now"].sum())
        self.groups: pl.DataFrame | None = None
        self.group_periods: pl.DataFrame | None = None
        if run.totals.request.by:
            self.groups, self.group_periods = _by_group(run)

    def _document(self) -> ResultDocument:
        from .description import left_out

        context, (measures, notes) = self._context, profit_measures(self)
        tables = [
            context.table(key, rows, workbook_only=key == "group_periods" or rows.is_empty())
            for key, rows in self._tables().items()
        ]
        return context.document(
            f"Profit test: {self.product}",
            f"The policies in {self._file_name}, {context.on_basis}.",
            [
                *profit_headlines(self, measures, "from today"),
                Headline("Policies tested", self.valued, "count"),
            ],
            tables,
            [*self.notes, *notes],
            [left_out(len(self.rejected), self.valued)] if len(self.rejected) else [],
        )

    def _tables(self) -> "dict[str, pl.DataFrame]":
        """The frames that the test has, by their keys in JSON."""
        tables = {
            "group_periods": self.group_periods,
            "groups": self.groups,
            "periods": self.periods,
            "rejected_rows": self.rejected,
        }
        return {key: rows for key, rows in tables.items() if rows is not None}

    def __repr__(self) -> str:
        return (
            f"<BookProfitTest of {self.valued:,} policies on {self.reserves} reserves, npv={self.npv:,.10g}>"
        )

    @property
    def _noise(self) -> Floats:
        return noise_in(
            [x for name, x in self._account.items() if name not in ("t", "npv")], self._reads_stay
        )

    @property
    def margin(self) -> float:
        """The NPV as a share of the premiums' expected present value at the risk discount rate."""
        if self._premiums <= 0:
            raise ThieleError("no premiums are to come, so there is no margin on them. Use the NPV.")
        return self.npv / self._premiums

    @property
    def irr(self) -> float:
        """The annual rate at which the NPV is 0. It needs every profit to fall at the `t` of its row."""
        if not self._on_time:
            raise ThieleError(
                "some policies' periods end between the rows' times, so they give no exact rate of return. "
                "Use the NPV, or a frequency at which every duration and term is a whole number of periods."
            )
        return only_rate(usual_rates(self._account["t"], self._account["profit"], self._noise))

    @property
    def payback(self) -> float:
        """The first `t` of `periods` from which the discounted profits so far are never negative again."""
        t, discounted = self._account["t"], np.diff(self._account["npv"], prepend=0)
        time = payback_time(t, discounted, float((self._noise * (1 + self.risk_discount) ** -t).max()))
        if time is None:
            raise ThieleError("the NPV is negative, so the book never pays back.")
        return time


def _account(items: Mapping[Any, Floats], frequency: float) -> dict[str, Floats]:
    """Give the columns of `periods` from the `ITEMS` of some policies, less last rows of next to nothing."""
    table = np.zeros((len(ITEMS), max(len(items.get(item, ())) for item in ITEMS) + 1))
    for place, item in enumerate(ITEMS):
        table[place, : len(items.get(item, ()))] = items.get(item, ())
    sizes = np.abs(table).max(axis=0)
    count = 1 + np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).max(initial=0)
    rows = dict(zip(ITEMS, table[:, :count] + 0.0, strict=True))
    opening = np.append(0, rows["carried"][:-1]) + rows["brought"]
    surplus = opening + rows["premiums"] - rows["expenses"] - rows["benefits"] - rows["carried"]
    interest = rows["profit"] - surplus
    interest[0] = 0  # the first row takes no time, so any difference is rounding
    return {
        "t": np.arange(count) / frequency,
        "opening": opening,
        **{name: rows[name] for name in ("premiums", "expenses", "benefits")},
        "interest": interest,
        "carried": rows["carried"],
        "profit": rows["profit"],
        "npv": np.cumsum(rows["discounted"]),
    }


def _by_group(run: "ProfitRun") -> "tuple[pl.DataFrame, pl.DataFrame]":
    """Give a row of measures for each group, and the groups' accounts one after another."""
    import polars as pl

    from .book_flows import in_label_order
    from .profit_run import COUNTED

    request = run.totals.request
    groups = {labels: items for labels, items in run.totals.groups.items() if COUNTED in items}
    cells = pl.DataFrame({str(n): [labels[n] for labels in groups] for n in range(len(request.by))})
    cells = in_label_order(cells, cells.columns)
    ordered = [groups[labels] for labels in cells.iter_rows()]
    accounts = [_account(items, request.frequency) for items in ordered]
    npv, premiums = (
        np.array([np.sum(items.get(n, 0.0)) for items in ordered]) for n in ("discounted", "premiums_now")
    )
    measures = {
        COUNTED: np.array([items[COUNTED][0] for items in ordered], dtype=np.int64),
        "npv": npv,
        "margin": npv / np.where(premiums > 0, premiums, np.nan),
    }
    periods = {name: np.concatenate([account[name] for account in accounts]) for name in accounts[0]}
    names = [str(column) for column in request.by]
    cells.columns = [f"{name} (in the file)" if name in (*measures, *periods) else name for name in names]
    repeated = cells[np.repeat(np.arange(len(cells)), [len(account["t"]) for account in accounts])]
    return cells.hstack(pl.DataFrame(measures, nan_to_null=True)), repeated.hstack(pl.DataFrame(periods))


def portfolio_profit(
    spec: SpecSource | Mapping[str, SpecSource],
    policies: Any,
    risk_discount: float,
    /,
    *,
    reserves: str = "gross",
    zillmer: float = 0.0,
    reserving: str | None = None,
    experience: str | None = None,
    frequency: float = 1,
    basis: str | None = None,
    by: str | Sequence[str] = (),
    spec_column: str | None = None,
    **fields: Any,
) -> BookProfitTest:
    """Test the profit of a file or frame of policies, at the annual rate `risk_discount`.

    `reserves` is "gross", "net" or "none". It and the four keywords after it are as for
    `Valuation.profit_test`, and the others as for `value_portfolio`.
    """
    options = ProfitOptions(risk_discount, reserves, zillmer, reserving, experience, frequency)
    return book_profit_test(load_specs(spec, spec_column), policies, options, basis, by, spec_column, fields)


def book_profit_test(
    specs: Mapping[str, Spec],
    policies: Any,
    options: ProfitOptions,
    basis: str | None,
    by: str | Sequence[str],
    spec_column: str | None,
    fields: Mapping[str, Any],
) -> BookProfitTest:
    """Do the work of `portfolio_profit` for loaded specs, by label, with the policy fields as a mapping."""
    from .book_flows import check_frequency
    from .profit_run import ProfitRequest, ProfitRun

    check_options(options.risk_discount, options.reserves, options.zillmer)
    check_zillmer(options.zillmer, False)
    check_frequency(options.frequency)
    if reason := _NOT_FOR_BOOKS.get(options.reserves):
        raise ThieleError(
            f'{reason}, so a book cannot have them. Choose the reserves "gross", "net" or "none".'
        )
    requests = {}
    for label, spec in specs.items():
        with locate_errors(spec):
            requests[label] = ProfitRequest(spec, basis, fields, options)
    test = BookProfitTest(ProfitRun(requests, policies, spec_column, by, options), options)
    for label, request in requests.items():
        which = f" of {show(label)}" if spec_column else ""
        held = "no reserves" if options.reserves == "none" else f"reserves on {_basis(request.reserving)}"
        test.notes.append(f"The policies{which} have experience on {_basis(request.experience)}, and {held}.")
    return test


def _basis(name: str | None) -> str:
    return "[basis]" if name in (None, "basis") else f"[bases.{name}]"
