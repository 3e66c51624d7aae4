"""Profit testing: what is left in each period once the reserves are set up."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...solvers.analysis.periods import end_of, paid_while_staying
from ...solvers.analysis.profit import OnePeriodValues, one_period_values
from ...solvers.analysis.profit_signature import ProfitSignature, discount_at, initial_expense, running_outgo
from ...solvers.analysis.roll_forward import NONE_IN_FORCE
from ...solvers.analysis.values import reserves_at
from ...solvers.engine import MeshEvaluator, Queries
from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError, show, suggest
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, ZERO
from ...specs.model.resolved import Model
from ...specs.resolve.names import NamedAccount
from ..display.description import ResultDocument
from ..display.notebook import DescribedResult
from .cohort import ValuationPlan, locate_errors
from .description import policy_context, policy_subject, solved_headlines
from .explanation import period_projection
from .premium_search import find_premium
from .priced_policy import PricedPolicy, finite
from .profit_measures import profit_headlines, profit_measures
from .reserves import check_zillmer

if TYPE_CHECKING:
    import polars as pl

RESERVES = ("gross", "net", "preliminary-term", "zeroised", "none")
_MOMENT = 1e-6  # years, in which only what is due at the very start is paid
_SAME_BALANCE = 1e-9  # the relative gap within which two bases agree on an account


@dataclass(frozen=True)
class ProfitOptions:
    """The arguments of `Valuation.profit_test`, kept so that the test can be run again at another premium."""

    risk_discount: float
    reserves: str
    zillmer: float
    reserving: str | None
    experience: str | None
    frequency: float


class ProfitTest(DescribedResult):
    """The profits of one policy. They fall at the ends of periods, after a first row for setting it up."""

    def __init__(self, policy: PricedPolicy, terms: ProfitOptions) -> None:
        self._policy, self._terms = policy, terms
        self.risk_discount, self.reserves = terms.risk_discount, terms.reserves
        self.reserving = policy.basis_for(terms.reserving, "reserving")
        self.experience = policy.basis_for(terms.experience, "experience")
        self._experienced = experienced = policy.on_basis(terms.experience, "experience")
        self._reserved = policy.on_basis(terms.reserving, "reserving")
        with locate_errors(policy.spec):
            start = experienced.cohort.today()
            start = replace(start, t=np.maximum(start.t, 0))
            projection = period_projection(experienced, start, terms.frequency, self._latest())
            if len(projection.marks) < 2:
                raise ThieleError("the policy ends on the valuation date. Test it at an earlier duration.")
            self._course = replace(projection, policies=policy.policies).until_below(NONE_IN_FORCE)
            if self._reserving is not None:
                self._check_accounts()
            self._signature = ProfitSignature(
                self._course,
                experienced.kinds,
                experienced.factor,
                terms.risk_discount,
                policy.duration,
                self._reserving,
                self._paid_on_setting_up(),
                self._one_period if self.reserves == "zeroised" else None,
            )
        self.npv = float(self._signature.discounted.sum())
        """Of the profits at the risk discount rate, on the valuation date."""
        self._context = policy_context(policy).with_settings(**vars(terms))

    def _document(self) -> ResultDocument:
        policy, (measures, notes) = self._policy, profit_measures(self)
        note = "Amounts are for each policy in force at the start of the period that ends on the row's date."
        return self._context.document(
            f"Profit test: {policy.product}",
            policy_subject(policy, self._context),
            [*solved_headlines(policy.solved), *profit_headlines(self, measures, "since entry")],
            [self._context.table("periods", self.periods, note=note)],
            [*policy.notes, *notes],
        )

    def __repr__(self) -> str:
        return f"<ProfitTest on {self.reserves} reserves, npv={self.npv:,.10g}>"

    def _check_accounts(self) -> None:
        marks = self._course.marks
        rows = np.zeros(len(marks), dtype=np.intp)
        check_accounts(self._experienced.plan, self._reserved.plan, self._course.policies, rows, marks)

    def _latest(self) -> float:
        """When what is left of a policy counts neither at interest nor at the risk discount rate."""
        experienced = self._experienced
        latest = max(float(experienced.values_today.horizon[0]), experienced.duration, 0) + 1
        if np.isinf(end_of(experienced.model, experienced.policies)):
            model = replace(
                experienced.model,
                discount=discount_at(self.risk_discount, self._policy.duration),
                basis="<risk>",
            )
            family = (
                {**experienced.model.bases, experienced.model.basis: experienced.model}
                if model.reads_reserve
                else {}
            )
            values = experienced.values(experienced.cohort.today(), model=replace(model, bases=family))
            latest = max(latest, float(values.horizon[0]))
        return latest

    @cached_property
    def _reserving(self) -> Model | None:
        kind, reserved = self.reserves, self._reserved
        if kind in ("zeroised", "none"):
            return None
        if kind == "gross":
            return reserved.model
        check_zillmer(self._terms.zillmer, kind != "net")
        return reserved.net_premiums.net_model(self._terms.zillmer, kind != "net")

    @cached_property
    def _one_period(self) -> OnePeriodValues:
        projection = self._course
        for state in np.flatnonzero(projection.graph.can_pay).tolist():
            if not projection.one_stay(state):
                raise ThieleError(
                    f"the profit in {show(projection.model.states[state])} depends on the stay, so it can be "
                    "neither zeroised nor given by state. Use other reserves, and the profits in periods."
                )
        if not projection.reaches_the_end:  # the last reserves shown rest on later years
            longer = period_projection(
                self._experienced,
                projection.start,
                self._terms.frequency,
                projection.horizon([projection.model]) + 1,
            )
            projection = replace(projection, marks=longer.marks)
        return one_period_values(projection, running_outgo(projection.model, self._experienced.kinds))

    def _paid_on_setting_up(self) -> float:
        """What a gross reserve at entry holds for setting up, on its own basis."""
        if self.reserves != "gross" or self._course.marks[0] > SAME_DATE:
            return 0.0
        start = self._course.start
        columns, reserved = [initial_expense(self._experienced.kinds), lambda _: ZERO], self._reserved
        paid = paid_while_staying(reserved.model, reserved.policies, columns, start, start.t + _MOMENT, False)
        return float(paid[0, 0])

    @cached_property
    def periods(self) -> "pl.DataFrame":
        """A row for each `t` at which a profit falls, for each policy in force at the period's start.

        `profit` is the profit vector, and `signature` is that times `in_force`.
        """
        import polars as pl

        in_force = np.append(1, self._course.in_force[:-1])
        columns = {name: figures / in_force + 0.0 for name, figures in self._signature.rows.items()}
        totals = {"signature": self._signature.profits, "npv": np.cumsum(self._signature.discounted)}
        return pl.DataFrame({"t": self._course.marks, "in_force": in_force, **columns, **totals})

    @cached_property
    def by_state(self) -> "pl.DataFrame":
        """For a policy in each state at a period's start: its opening reserve, and its profit at the end."""
        import polars as pl

        projection = self._course
        with locate_errors(self._policy.spec):
            one_period = self._one_period
            reserves = (
                one_period.zeroised() if self.reserves == "zeroised" else self._reserves_by_state(one_period)
            )
            discounts = projection.discounts()
        profits = one_period.profits(reserves)[:, : len(discounts) - 1] * discounts[:-1] / discounts[1:]
        period, place = np.nonzero(~np.isnan(profits).T)
        return pl.DataFrame(
            {
                "t": projection.marks[period + 1],
                "state": [projection.model.states[one_period.states[number]] for number in place.tolist()],
                "probability": projection.probabilities[one_period.states][place, period],
                "opening": reserves[place, period] * self._experienced.factor,
                "profit": profits[place, period] * self._experienced.factor,
            }
        )

    def _reserves_by_state(self, one_period: OnePeriodValues) -> Floats:
        projection = self._course
        reserves = np.zeros((len(one_period.states), one_period.outgo.shape[1] + 1))
        if self._reserving is not None:
            place, mark = np.nonzero(~np.isnan(one_period.outgo[:, : len(projection.marks)]))
            state, entered = np.array(one_period.states)[place], float(projection.start.entered[0])
            starts = Queries.of(np.zeros_like(mark), projection.marks[mark], state, entered)
            reserves[place, mark] = reserves_at(self._reserving, self._reserved.policies, starts)
            reserves[:, 0] -= self._paid_on_setting_up()
        return reserves

    @property
    def margin(self) -> float:
        """The NPV as a share of the premiums' expected present value at the risk discount rate."""
        if self._signature.premiums <= 0:
            raise ThieleError("no premiums are to come, so there is no margin on them. Use the NPV.")
        return self.npv / self._signature.premiums

    @property
    def irr(self) -> float:
        """The annual rate at which the NPV is 0."""
        return only_rate(self._signature.rates_of_return())

    @property
    def payback(self) -> float:
        """The first `t` from which the discounted profits so far are never negative again."""
        if (time := self._signature.payback()) is None:
            raise ThieleError("the NPV is negative, so the policy never pays back. Try a higher premium.")
        return time

    def premium_for(self, margin: float, field: str | None = None) -> float:
        """The premium that gives this margin. All that reads it follows, such as commission and reserves.

        `field` is the policy field to vary: by default the one to which the premiums are proportional.
        """
        policy, target = self._policy, finite(margin, "margin")
        short_by = (self.margin - target) * self._signature.premiums

        def shortfall(varied: PricedPolicy) -> tuple[float, float]:
            test = ProfitTest(varied, self._terms)
            return test.npv - target * test._signature.premiums, test._signature.premiums

        return find_premium(policy, field, shortfall, short_by, f"a margin of {show(target)}")


def profit_test(
    policy: PricedPolicy,
    risk_discount: float,
    reserves: str,
    zillmer: float,
    reserving: str | None,
    experience: str | None,
    frequency: float,
) -> ProfitTest:
    """Carry out `Valuation.profit_test`."""
    with locate_errors(policy.spec):
        check_options(risk_discount, reserves, zillmer)
    return ProfitTest(
        policy, ProfitOptions(float(risk_discount), reserves, zillmer, reserving, experience, frequency)
    )


def check_options(risk_discount: float, reserves: str, zillmer: float) -> None:
    """Refuse a risk discount rate out of range, an unknown kind of reserves, or a misplaced `zillmer`."""
    if not -1 < finite(risk_discount, "risk_discount") <= 1:
        raise ThieleError(
            f"risk_discount = {show(risk_discount)} is out of range. Give 0.1 for 10%, up to 1."
        )
    if reserves not in RESERVES:
        raise ThieleError(f"no reserves {show(reserves)}. {suggest(str(reserves), RESERVES, 'Choices')}")
    if finite(zillmer, "zillmer") and reserves != "net":
        raise ThieleError('zillmer lowers a net reserve. Choose the reserves "net", or leave it out.')


def only_rate(rates: list[float]) -> float:
    """Give the internal rate of return from the rates at which the NPV is 0, of which there must be one."""
    if not rates:
        raise ThieleError("no rate makes the NPV 0, so there is no internal rate of return. Use the NPV.")
    if len(rates) > 1:
        listed = " and ".join(f"{rate:.4%}" for rate in rates)
        raise ThieleError(f"the NPV is 0 at {listed}, so no one rate is the return. Use the NPV.")
    return rates[0]


def check_accounts(
    experienced: ValuationPlan, reserved: ValuationPlan, policies: Policies, rows: Indices, times: Floats
) -> None:
    """Refuse an account whose balance differs between two bases, for the policies `rows` at these `times`.

    A reserve reads the balance that its own basis projects, which must be the one that comes true.
    """
    if experienced.basis == reserved.basis:
        return
    points = MeshEvaluator(policies, rows, times)
    scopes = [plan.resolution.scope(plan.basis) for plan in (experienced, reserved)]
    for name, meaning in scopes[0].meanings.items():
        if isinstance(meaning, NamedAccount):
            balances = [scope.quantity(name, meaning.key) for scope in scopes]
            if balances[0] is balances[1]:
                continue
            actual, assumed = map(points.full, balances)
            if (apart := np.abs(actual - assumed) > _SAME_BALANCE * np.abs(actual)).any():
                at = int(apart.argmax())
                raise ThieleError(
                    f"at t = {show(times[at])} this is {actual[at]:,.6g} on the experience basis, but "
                    f"the reserve would be held for {assumed[at]:,.6g}. Let it grow alike on the "
                    'reserving basis, or choose the reserves "zeroised" or "none".',
                    key=meaning.key,
                )
