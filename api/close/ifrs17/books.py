"""The groups of a book of policies, from one pass over its file."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from ....solvers.close.ifrs17.expected_risk import MONTHS_AHEAD
from ....solvers.close.ifrs17.flows import Item
from ....solvers.close.ifrs17.groups import Estimate, GroupData, Method, endless, weighted_curve
from ....solvers.close.ifrs17.projection import GroupSums
from ....specs.errors import ThieleError, ThieleWarning, show
from ....specs.resolve.basis_curves import basis_curve
from ...books.book_flows import column_names
from ...books.run import BookRun
from ...policy.ceded import GROSS_NOTE
from ...policy.cohort import locate_errors
from ..dated_books import DatedBook, period_between
from . import fit
from .chunk_sums import AccountsAnalysis, SumsKey
from .inputs import CloseInputs
from .membership import COHORT, PROFITABILITY, SEPARATOR, Membership
from .plans import AccountsRequest, method_of
from .risk import cost_of_capital
from .state import CloseState

_LONGEST_PERIOD = 1.05  # years


class BookClose:
    """The reading of a `book` for one close, which follows `previous` or is the first if that is None.

    `period` is in years, or None to go by the valuation dates or else by the durations. The other arguments
    are those of `thiele.ifrs17`.
    """

    def __init__(
        self,
        book: DatedBook,
        by: str | Sequence[str] | None,
        previous: CloseState | None,
        period: float | None,
        retrospective: bool,
    ) -> None:
        self.book, self.previous, self.retrospective = book, previous, retrospective
        self.day, self.notes = book.valuation_date, list[str]()
        self.before = before = previous or CloseState(membership=Membership(began=self.day))
        self.products = tuple(dict.fromkeys(spec.product for spec in book.specs.values()))
        self.by = tuple(column_names(by or ())) or before.by or (PROFITABILITY,)
        self.requests = {}
        for label, spec in book.specs.items():
            with locate_errors(spec):
                self.requests[label] = AccountsRequest(spec, book.basis, book.fields)
        self.period = 0.0
        if previous is not None:
            self._check_previous(previous, period)
        self.run = BookRun(self.requests, book.policies, book.spec_column)
        ends = (group.estimate.cover_end for group in before.groups.values())
        self.has_run_off = not self.run.height and 0 < max(ends, default=0) <= self.period + fit.SAME_ENTRY
        if self.has_run_off:  # the one case in which a file without policies is no mistake
            return
        self.given_risk = cost_of_capital(book, self.requests, self.notes)
        self._read()
        aged = fit.years_aged(self.policies, self.period) or 0
        if (
            period is None
            and not (self.day and before.day)
            and fit.SAME_ENTRY < aged < self.period - fit.SAME_ENTRY
        ):
            months = round(aged * 12) / 12
            self.period = months if abs(aged - months) < fit.SAME_ENTRY else aged
            self.notes.append(f"The period is {self.period:.4g} years, by which the durations have risen.")
            self.run = BookRun(self.requests, book.policies, book.spec_column)
            self._read()

    def _check_previous(self, previous: CloseState, period: float | None) -> None:
        fit.check_products(previous, self.products)
        if [name.casefold() for name in self.by] != [name.casefold() for name in previous.by]:
            message = f"its groups are by {', '.join(previous.by)}, and contracts are never regrouped."
            raise fit.misfit(f"{message} Leave out by.")
        self.period = period_between(previous.day, self.day, period)
        if self.period > _LONGEST_PERIOD:
            message = (
                f"it is {self.period:.4g} years before this close, and a book is closed at least yearly."
            )
            raise fit.misfit(f"{message} Close each year in turn.")

    def _read(self) -> None:
        """Make the pass, and keep its `sums`, `policies`, `rejected` rows and `summary`."""
        import polars as pl

        run = self.run
        by = {
            name: None
            if name in (PROFITABILITY, COHORT) and not run.file.find(name)
            else run.specs.header(name, "by")
            for name in self.by
        }
        if run.specs.id is None:
            message = (
                f"{run.file.name} has no column of ids, by which a contract is known from close to close."
            )
            if self.previous is not None:
                raise fit.misfit(f"{message} Add one, or name it in [portfolio].")
            warnings.warn(f"{message} Add one before you save this close.", ThieleWarning, stacklevel=2)
        elapsed = self.before.elapsed + self.period
        analysis = AccountsAnalysis(
            self.before.membership, by, elapsed, self.period, self.day, self.retrospective, self.given_risk
        )
        run.outputs = replace(run.outputs, by=tuple(filter(None, by.values())), analysis=analysis)
        run.totals.outputs = run.outputs
        self.sums: dict[SumsKey, GroupSums] = {}
        policies, rejected, done = [], [], 0
        for results in self.book.values(run):
            for key, sums in results.analysed.sums.items():
                self.sums.setdefault(key, GroupSums()).add(sums)
            policies += [
                rows.with_columns(pl.col("row").cast(pl.Int64) + done) for rows in results.analysed.policies
            ]
            rejected.append(results.rejected)
            done += results.size
        self.summary, self.rejected = run.outcome(), pl.concat(rejected)
        if not self.summary.valued:
            row, _, cause = self.rejected.row(0)
            raise ThieleError(f"no policy can be valued. Row {row}: {cause}")
        self.policies = pl.concat(policies).sort("row")
        if run.specs.id is None:  # a cluster's workers each count from 1
            self.policies = self.policies.with_columns(id=(pl.col("row") + 1).cast(pl.String))

    def inputs(self, admit_late: bool, has_balances: bool) -> CloseInputs:
        """Check the book against the previous close, and give its groups.

        `has_balances` says that the user gives those of a first close.
        """
        if self.has_run_off:
            subject, read = "No policy is left.", [self.run.file.path] if self.run.file.path else []
            return CloseInputs(
                {},
                self.period,
                subject,
                self.day,
                self.before.membership,
                self.by,
                self.products,
                inputs=read,
            )
        policies = self.policies
        if self.previous is not None:
            fit.check_members(policies, self.previous, self.period, admit_late)
            if self._has_durations():
                fit.check_durations(policies, self.period)
        elif policies.is_empty():
            raise ThieleError("no policy is in force, so there is nothing to recognise. Check the durations.")
        new = policies.filter(policies["known_entry"].is_null())
        fit.check_one_group(new)
        data, balances = self._groups()
        self._remark(has_balances)
        issued = {name: own.closing for name, own in data.items() if not own.method.held}
        if negative := [name for name, each in issued.items() if each.ra < -1e-7 * abs(each.pv)]:
            message = (
                f"the risk adjustment of {', '.join(negative)} is below 0. Give its basis adverse margins."
            )
            warnings.warn(message, ThieleWarning, stacklevel=2)
        return CloseInputs(
            data,
            self.period,
            f"The book of {self.summary.product}, with {len(policies):,} of its rows valued.",
            self.day,
            self.before.membership.with_members(new),
            self.by,
            self.products,
            balances,
            policies.select("id", "group", "pv", "ra"),
            self.rejected,
            [*self.notes, *(note for note in self.summary.notes if note != GROSS_NOTE)],
            list(self.summary.inputs),
            self.summary.sources,
        )

    def _has_durations(self) -> bool:
        """Whether the book says how old its policies are. One of annuities may give only their ages today."""
        layouts = [line.layout for line in self.run.specs.lines.values()]
        aged = (self.policies["entry"] - self.before.elapsed - self.period).abs() > fit.SAME_ENTRY
        return aged.any() or any(
            layout.sets(name) for layout in layouts for name in ("duration", "entry_date")
        )

    def _groups(self) -> tuple[dict[str, GroupData], dict[str, dict[str, float]]]:
        """Give the data of each group that has policies, and in a retrospective close its balances."""
        curves = {}
        for label in dict.fromkeys(key.label for key in self.sums):
            with locate_errors((request := self.requests[label]).spec):
                curves[label] = endless(basis_curve(request.resources, "interest", self.book.basis).whole)
        keys: dict[tuple[str, str], list[SumsKey]] = {}
        for key in self.sums:
            keys.setdefault((key.group, key.treaty), []).append(key)
        data, balances = dict[str, GroupData](), dict[str, dict[str, float]]()
        for (group, treaty), own in sorted(
            keys.items(), key=lambda item: (bool(item[0][1]), _order(item[0]))
        ):
            name = f"{group}{SEPARATOR}{treaty}" if treaty else group
            if name in data:
                raise ThieleError(
                    f"{show(name)} names both a group and a treaty on one. Rename the treaty.", key="by"
                )
            today = self._total([key for key in own if key.policies != "new on entry"])
            joining = self._total([key for key in own if key.policies == "new today"]).estimate()
            entering = self._total([key for key in own if key.policies == "new on entry"])
            estimates = [today.estimate(), joining.joined_by(entering.estimate(MONTHS_AHEAD))]
            if treaty:
                estimates = [estimate.negated() for estimate in estimates]
                if any(key.label in self.given_risk for key in own):
                    estimates = list(
                        map(_with_ceded_risk, estimates, (data[group].closing, data[group].joining))
                    )
            sizes = [self.sums[key].totals["size"] + 1e-300 for key in own]
            by_label = {key.label: curves[key.label] for key in own}
            if not treaty and len({repr(curve.to_data()["log_growth"]) for curve in by_label.values()}) > 1:
                self.notes.append(
                    f"The products in the group {show(name)} differ in interest, so it has their mean."
                )
            curve = weighted_curve([curves[key.label] for key in own], sizes)
            data[name] = GroupData(self._method(group, treaty, own), estimates[0], curve, estimates[1])
            if self.retrospective:
                balances[name] = _balances(today, data[name].method)
        return data, balances

    def _total(self, keys: Sequence[SumsKey]) -> GroupSums:
        total = GroupSums()
        for key in keys:
            total.add(self.sums[key])
        return total

    def _method(self, group: str, treaty: str, keys: Sequence[SumsKey]) -> Method:
        methods = {
            method_of(self.requests[key.label].terms, (group,) if treaty else None): key.label for key in keys
        }
        if len(methods) > 1:
            raise ThieleError(
                f"the group {show(group)} has the specs {' and '.join(map(show, methods.values()))}, whose "
                f"[ifrs17] make different choices. Group by {self.book.spec_column} and {PROFITABILITY}.",
                key="by",
            )
        return next(iter(methods))

    def _remark(self, has_balances: bool) -> None:
        """Note what has been assumed, and warn of what is likely to be a mistake."""
        import polars as pl

        new = self.policies.filter(pl.col("known_entry").is_null())
        for label, request in self.requests.items():
            which = f"the spec {show(label)}" if label else "the spec"
            if request.terms.risk_adjustment is None:
                message = f"{which} has no risk adjustment, so it is 0. Add risk_adjustment to [ifrs17]."
                warnings.warn(message, ThieleWarning, stacklevel=2)
            if (
                self.previous
                and "pricing" not in request.spec.bases
                and any(p.pricing for p in request.accounts)
            ):
                message = (
                    f"{which} solves a field on [basis], so it changes with each close. Add [bases.pricing]."
                )
                warnings.warn(message, ThieleWarning, stacklevel=2)
        mixed = (
            new.group_by("group", maintain_order=True)
            .agg(pl.col("onerous").n_unique())
            .filter(pl.col("onerous") > 1)
        )
        if len(mixed):
            self.notes.append(
                f"Onerous and profitable contracts offset each other in {fit.some_ids(mixed['group'])}. "
                f"To part them, as paragraph 16 asks, add {PROFITABILITY} to by."
            )
        if self.book.spec_column and self.by == (PROFITABILITY,):
            self.notes.append(
                f"The products share their groups. To keep portfolios apart, as paragraph 14 asks, group by "
                f"{self.book.spec_column} and {PROFITABILITY}."
            )
        failed = self.rejected.join(self.before.membership.members, on="id", how="semi")
        if len(failed := failed.join(self.policies, on="id", how="anti")):
            message = (
                f"{fit.some_ids(failed['id'])} could not be valued, and so count as having left their groups."
            )
            warnings.warn(f"{message} Correct them and close again.", ThieleWarning, stacklevel=2)
        if len(late := new.filter("late")) and not has_balances:
            self._remark_on_late(len(late), int(late["onerous"].sum()))

    def _remark_on_late(self, count: int, onerous: int) -> None:
        if self.retrospective:
            self.notes.append(
                f"The balances of {count:,} policies in force are estimates: each is valued on entry on "
                "today's basis, and its margin has since run off with its coverage units."
            )
            return
        assumed = f"{count:,} policies in force are recognised today, as if taken over for no consideration."
        way_out = "" if self.previous else ' Give their balances in transition, or ask for "retrospective".'
        if onerous:
            message = f"{assumed} Without their past premiums, {onerous:,} are onerous.{way_out}"
            warnings.warn(message, ThieleWarning, stacklevel=2)
        else:
            self.notes.append(assumed + way_out)


def _order(names: tuple[str, str]) -> tuple[list[str], str]:
    """Sort groups by name, but with the profitable before the onerous."""
    return [part.replace("onerous", "profitable~") for part in names[0].split(SEPARATOR)], names[1]


def _with_ceded_risk(ceded: Estimate, issued: Estimate) -> Estimate:
    """Give a treaty the share of its contracts' risk adjustment that it recovers of their claims."""
    claims = issued.flows.total(Item.CLAIM)
    share = ceded.flows.total(Item.CLAIM) / claims if claims > 0 else 0.0
    return replace(
        ceded, ra=share * issued.ra, later_times=issued.later_times, later_ra=share * issued.later_ra
    )


def _balances(sums: GroupSums, method: Method) -> dict[str, float]:
    """The opening balances of a group, from the sums of a retrospective first close."""
    sign = -1 if method.held else 1
    margin, acquisition, unearned = (
        sign * sums.totals.get(n, 0.0) for n in ("margin left", "acquisition", "unearned")
    )
    if method.approach == "premium-allocation":
        return {"unearned": unearned, "acquisition": 0.0 if method.expense_acquisition else acquisition}
    if method.held:
        return {"csm": margin}
    return {"csm": max(margin, 0.0), "loss_component": max(-margin, 0.0), "acquisition": acquisition}
