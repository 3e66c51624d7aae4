"""`thiele.ias19`: the accounts of a defined-benefit plan between two valuations."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from ....registry.plugins import default_registry
from ....solvers.close.pension_accounts import ClosingObligations, Funding, account_lines
from ....specs.errors import ThieleError, ThieleWarning, show, suggest
from ....specs.language.base import is_number
from ....specs.load.basis_settings import is_basis_key, with_basis_settings
from ....specs.resolve.names import mentions, own_names
from ...policy.cohort import locate_errors
from ...provenance.provenance import Provenance
from ...provenance.recorded_warnings import recorded_warnings
from ..dated_books import DatedBook, period_between
from .changes import KINDS, PlanChanges, stated_kinds
from .obligations import LEFT_OUT, ValuedMembers, value_closing, value_opening, value_step
from .result import PensionAccounts

if TYPE_CHECKING:
    import polars as pl

_COST_YEARS = "normal_cost_years"  # a product with this field works out the service cost of any period
_TERMS_AFTER = {
    "experience": "on the opening assumptions",
    "demographic": "with only the demographic assumptions changed",
    "financial": "on the closing assumptions before the amendments",
}


def ias19(
    opening: tuple[Any, Any] | DatedBook,
    closing: tuple[Any, Any] | DatedBook,
    assets: tuple[float, float],
    contributions: float | None = None,
    ceiling: tuple[float | None, float | None] | float | None = None,
    *,
    contributions_at: float = 0.5,
    benefits_paid: float | None = None,
    member_contributions: float | None = None,
    administration: float = 0,
    period: float = 1,
    classify: Mapping[str, str] | None = None,
    obligation: str = "projected_liability",
    service_cost: str = "projected_normal_cost",
    basis: str | None = None,
    spec_column: str | None = None,
    scheduler: Any = None,
    **fields: Any,
) -> PensionAccounts:
    """Give the IAS 19 service cost, net interest and remeasurements between two valuations of a plan.

    `opening` and `closing` are each a spec and its members, as `value_portfolio` takes them. Their valuation
    dates set the period; without dates it is `period` years. `assets` and any asset `ceiling` are each a
    pair, for the opening and the close. The employer pays `contributions` after the share `contributions_at`
    of the period; an unfunded plan, whose assets are (0, 0), leaves them out. `benefits_paid` and
    `member_contributions` are the actual amounts, and by default the expected ones. `administration` is the
    cost that the assets bore.

    `classify` says of a changed key whether it is "demographic", "financial", an "amendment" or "experience".
    `obligation` and `service_cost` name the spec's figures for the benefits earned so far and in the coming
    year. Other keywords replace policy fields or keys of the basis, in both specs.
    """
    funding = Funding(
        _pair(assets, "assets", may_lack=False),
        None if contributions is None else _amount(contributions, "contributions", signed=True),
        _share(contributions_at),
        _pair(ceiling if isinstance(ceiling, tuple | list) else (ceiling, ceiling), "ceiling", may_lack=True),
        None if benefits_paid is None else _amount(benefits_paid, "benefits_paid"),
        None if member_contributions is None else _amount(member_contributions, "member_contributions"),
        _amount(administration, "administration"),
    )
    if contributions is None and any(funding.assets):
        message = (
            "a plan with assets needs the employer's contributions for the period. Give them, even if 0."
        )
        raise ThieleError(message, key="contributions")
    with recorded_warnings() as warned:
        first, last = (
            _with_fields(DatedBook.of_pair(pair, name, spec_column, scheduler, basis), fields)
            for pair, name in ((opening, "opening"), (closing, "closing"))
        )
        years = period_between(first.valuation_date, last.valuation_date, period)
        plans = _plan_changes(first, last, years, stated_kinds(classify))
        notes = _notes(funding)
        share_of_cost = years
        if years != 1 and service_cost == "projected_normal_cost" and _costs_any_period(first):
            first, share_of_cost = replace(first, fields={**first.fields, _COST_YEARS: years}), 1
        elif years != 1:
            notes.append(f"The service cost is {years:.4g} times the year's {service_cost}.")
        # A member who was in only one of the valuations would pass for a gain or a loss from experience.
        closing_members = value_closing(last, obligation)
        position, opening_members = value_opening(
            first, years, obligation, service_cost, share_of_cost, closing_members.failed
        )
        if opening_members.failed:
            closing_members = value_closing(last, obligation, opening_members.failed)
        steps = _steps(last, plans, obligation, closing_members)
        rejected = _rejected({"opening": opening_members, "closing": closing_members})
        summaries = opening_members.summary, closing_members.summary
        made_from = Provenance.of_period(
            first.provenance(summaries[0].inputs), last.provenance(summaries[1].inputs)
        )
        names = {"classify": classify, "obligation": obligation, "service_cost": service_cost}
        return PensionAccounts(
            lines=account_lines(position, steps, funding),
            changes=_changes_frame(plans, last.spec_column),
            discount_rate=(1 + position.rate) ** (1 / years) - 1,
            period=years,
            rejected=rejected,
            notes=notes + list(dict.fromkeys(note for summary in summaries for note in summary.notes)),
            inputs=list(dict.fromkeys(path for summary in summaries for path in summary.inputs)),
            sources=closing_members.summary.sources,
            _closing_date=last.valuation_date,
            _members=(summaries[0].valued, summaries[1].valued),
            _warnings=warned(),
            _provenance=made_from.with_settings(period=years, **vars(funding), **names),
        )


def _with_fields(book: DatedBook, fields: Mapping[str, Any]) -> DatedBook:
    """The book whose specs have the keywords' keys of the basis, and which has their policy fields."""
    settings = {key: value for key, value in fields.items() if is_basis_key(key)}
    specs = {}
    for label, spec in book.specs.items():
        with locate_errors(spec):
            specs[label] = with_basis_settings(spec, settings)
    return replace(book, specs=specs, fields={key: fields[key] for key in fields if key not in settings})


def _costs_any_period(book: DatedBook) -> bool:
    return all(
        _COST_YEARS in default_registry().product(spec.product).model_fields
        and _COST_YEARS not in own_names(spec).union(name for name, _ in mentions([spec, spec.policy]))
        for spec in book.specs.values()
    )


def _plan_changes(
    opening: DatedBook, closing: DatedBook, years: float, stated: Mapping[str, str]
) -> dict[str, PlanChanges]:
    """The changes to each spec, by label. A section of the plan that is new has no changes of terms."""
    plans = {}
    for label, spec in closing.specs.items():
        if label in opening.specs:
            with locate_errors(opening.specs[label]):
                plans[label] = PlanChanges(opening.specs[label], spec, years, closing.basis, stated)
    known = sorted(set[str]().union(*(plan.keys() for plan in plans.values())))
    for key in stated:
        if key not in known:
            raise ThieleError(f"neither spec has {show(key)}. {suggest(key, known, 'Keys')}", key="classify")
    if keys := list(dict.fromkeys(key for plan in plans.values() for key in plan.unclassified())):
        raise ThieleError(
            f"the specs differ in {', '.join(keys)}, and Thiele cannot tell what kind of change that is. Say "
            f'whether it is "demographic", "financial", an "amendment" or "experience", as in classify = '
            f'{{"{keys[0]}": "amendment"}} or --classify {keys[0]}=amendment.'
        )
    return plans


def _steps(
    book: DatedBook, plans: Mapping[str, PlanChanges], obligation: str, closing: ValuedMembers
) -> ClosingObligations:
    """Value the closing members from the last step back, skipping each step that changes nothing."""
    changed = {change.kind for plan in plans.values() for change in plan.changes}
    totals = [closing.obligation]
    for kind, next_kind in reversed(list(pairwise(KINDS))):
        if next_kind in changed:
            specs = {**book.specs, **{label: plan.spec_after(kind) for label, plan in plans.items()}}
            totals.append(value_step(replace(book, specs=specs), obligation, closing, _TERMS_AFTER[kind]))
        else:
            totals.append(totals[-1])
    return ClosingObligations(*reversed(totals))


def _changes_frame(plans: Mapping[str, PlanChanges], spec_column: str | None) -> "pl.DataFrame":
    import polars as pl

    rows = [
        (label, c.key, c.kind, c.opening, c.closing) for label, plan in plans.items() for c in plan.changes
    ]
    schema = dict.fromkeys(("spec", "key", "kind", "opening", "closing"), pl.String)
    frame = pl.DataFrame(rows, schema=schema, orient="row")
    return frame.drop("spec") if spec_column is None else frame


def _rejected(valuations: Mapping[str, ValuedMembers]) -> "pl.DataFrame":
    """Join the rejected rows of both valuations, with a warning for each that has some."""
    import polars as pl

    for name, members in valuations.items():
        if len(failed := members.rejected.filter(pl.col("cause") != LEFT_OUT)):
            _, member, cause = failed.row(0)
            effect = "Both obligations leave them out." if members.failed else "The experience line is wrong."
            message = (
                f"{len(failed):,} of the {name} rows could not be valued. {effect} "
                f"The first is {show(member)}: {cause}"
            )
            warnings.warn(message, ThieleWarning, stacklevel=3)
    frames = [
        each.rejected.select(pl.lit(name).alias("valuation"), pl.all()) for name, each in valuations.items()
    ]
    return pl.concat(frames)


def _notes(funding: Funding) -> list[str]:
    notes = []
    if funding.benefits_paid is None:
        notes.append("Benefits paid are those that the opening valuation expected, not the actual ones.")
    if funding.contributions is None:
        notes.append("The plan is unfunded, so the contributions are the benefits that the employer paid.")
    return notes


def _amount(given: Any, name: str, signed: bool = False) -> float:
    if not is_number(given) or not math.isfinite(given) or (given < 0 and not signed):
        raise ThieleError(f"{show(given)} should be an amount{'' if signed else ' of 0 or more'}.", key=name)
    return float(given)


def _pair(given: Any, name: str, may_lack: bool) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        message = (
            f"{show(given)} is not a pair. Give the amounts at the opening and the close, as (700, 725)."
        )
        raise ThieleError(message, key=name)
    first, last = (None if may_lack and amount is None else _amount(amount, name) for amount in given)
    return first, last


def _share(given: Any) -> float:
    if not is_number(given) or not 0 <= given <= 1:
        message = f"{show(given)} should be from 0, the start of the period, to 1, its end."
        raise ThieleError(message, key="contributions_at")
    return float(given)
