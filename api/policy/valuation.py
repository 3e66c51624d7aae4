"""The valuation of one policy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from numpy.typing import ArrayLike

from ...specs.arrays import Floats
from ...specs.errors import ThieleError
from ...specs.language.spec import Spec
from ..display.description import ResultDocument
from ..display.notebook import DescribedResult
from ..display.periods import asked_dates
from ..provenance.recorded_warnings import recorded_warnings
from . import (
    at_risk,
    chains,
    explanation,
    funds,
    moments,
    profit,
    projections,
    risk,
)
from . import reinsurance as treaties
from . import reserves as net_reserves
from .at_risk import PremiumSplit
from .ceded import Reinsurance
from .chains import StartStates, StatePath, States
from .cohort import locate_errors
from .description import describe_policy, policy_context
from .distribution import Distribution
from .explanation import Explanation
from .figures import policy_figures
from .loading import load
from .policy_scenarios import policy_scenarios
from .priced_policy import PricedPolicy, StateKey, TimeArray
from .profit import ProfitTest
from .projections import Expectancy
from .request import ValuationRequest
from .risk import BAND_SIMULATIONS, SIMULATIONS
from .scenario_valuation import ScenarioValuation

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


class Valuation(DescribedResult):
    """One policy on one basis, as `value` gives it. Times are years since entry.

    A positive reserve is a liability. Where a method takes `t` and `state`, each defaults to the valuation's,
    and `t` may be an array, whose shape the result then has. `stay` is the years already spent in the state.
    A method that takes `start` looks forward from that state, or mix of states, at the time `since`; these
    too default to the valuation's.
    """

    def __init__(self, request: ValuationRequest) -> None:
        self._policy = policy = PricedPolicy(request)
        self._request, self._plan, self._model = request, policy.plan, policy.model
        self.product, self.plugin = request.product.name, request.plugin
        self.states, self.state = policy.states, policy.state  # all names, and that on the valuation date
        self.duration, self.term = policy.duration, policy.term  # in years; the term may be infinite
        self.solved = policy.solved  # the value of each field that was given as "solve"
        self.present_values = policy.present_values  # by payment, on the valuation date
        self.sources, self.notes = dict(request.resources.sources), policy.notes
        self._context = policy_context(policy)

    def __repr__(self) -> str:
        solved = "".join(f", {name}={figure:,.10g}" for name, figure in self.solved.items())
        return f"<Valuation of {self.product}{solved}, reserve={self.reserve():,.10g}>"

    @property
    def inputs(self) -> list[Path]:
        """The files that were read."""
        return self._request.resources.inputs

    @overload
    def reserve(
        self, t: float | None = None, state: StateKey | None = None, stay: float | None = None
    ) -> float: ...
    @overload
    def reserve(
        self, t: TimeArray, state: StateKey | None = None, stay: ArrayLike | None = None
    ) -> Floats: ...
    def reserve(self, t: Any = None, state: StateKey | None = None, stay: Any = None) -> Any:
        """The expected present value at `t` of benefits and expenses less premiums.

        It is read before that day's premium is paid.
        """
        return moments.moment(self._policy, 1, t, state, stay, central=False)

    @overload
    def variance(
        self, t: float | None = None, state: StateKey | None = None, stay: float | None = None
    ) -> float: ...
    @overload
    def variance(
        self, t: TimeArray, state: StateKey | None = None, stay: ArrayLike | None = None
    ) -> Floats: ...
    def variance(self, t: Any = None, state: StateKey | None = None, stay: Any = None) -> Any:
        """The variance of the present value whose mean is the reserve."""
        return moments.moment(self._policy, 2, t, state, stay, central=True)

    def moment(
        self,
        order: int,
        t: Any = None,
        state: StateKey | None = None,
        stay: Any = None,
        *,
        central: bool = False,
    ) -> Any:
        """A moment of the present value whose mean is the reserve: about 0, or about it if `central`."""
        return moments.moment(self._policy, order, t, state, stay, central)

    @cached_property
    def reinsurance(self) -> Reinsurance | None:
        """The reserve on the valuation date gross, ceded and net. None means that the spec has no treaty."""
        return treaties.reinsurance(self._policy)

    def ceded_reserve(self, t: Any = None, state: StateKey | None = None, stay: Any = None) -> Any:
        """The expected present value at `t` of reinsurers' recoveries and commission less their premiums."""
        return treaties.ceded_reserve(self._policy, t, state, stay)

    @cached_property
    def figures(self) -> dict[str, float]:
        """The results that the product or the spec names in `[figures]`, for this one policy."""
        return policy_figures(self._policy)

    @cached_property
    def scenarios(self) -> ScenarioValuation | None:
        """Standard errors, the time value, and the results by economic scenario. None if there are none."""
        return policy_scenarios(self._policy, self._context)

    @overload
    def probability(
        self, t: float | None = None, state: StateKey | Sequence[StateKey] | None = None
    ) -> float: ...
    @overload
    def probability(self, t: TimeArray, state: StateKey | Sequence[StateKey] | None = None) -> Floats: ...
    def probability(self, t: Any = None, state: StateKey | Sequence[StateKey] | None = None) -> Any:
        """The probability of being in the state, or any of a list, at `t`, seen from the valuation date."""
        return projections.probability(self._policy, t, state)

    def cashflows(self, frequency: float = 1, *, dates: bool = False) -> "pl.DataFrame":
        """A table of each payment's expected amount, undiscounted, with `frequency` rows a year.

        A row has what is paid from its `t` until just before the next. Treaties add columns of reinsurance.
        With `dates`, the column `date` has each period's first day, which needs a valuation date.
        """
        return asked_dates(treaties.cashflows(self._policy, frequency), dates, self._context.calendar)

    def moves(self, frequency: float = 1) -> "pl.DataFrame":
        """The probability of each state at `t`, and the expected number of each move in (`t`, next `t`]."""
        return projections.moves(self._policy, frequency)

    def expectancy(
        self,
        states: StateKey | Sequence[StateKey] | None = None,
        t: float | None = None,
        state: StateKey | None = None,
        stay: float | None = None,
        *,
        curtate: bool = False,
    ) -> Expectancy:
        """The years spent in `states` from `t` to the term; if `curtate`, the whole years that end there."""
        return projections.expectancy(self._policy, states, t, state, stay, curtate)

    def probabilities(
        self,
        t: float | TimeArray,
        *,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> dict[str, Any]:
        """The probability of being in each state at `t`, by the state's name."""
        return chains.probabilities(self._policy, t, start, since, stay)

    def path_probability(
        self,
        path: StatePath,
        *,
        given: StatePath | None = None,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> float:
        """The probability of being in these states at these times, as in `{1: "sick", 3: ["sick", "dead"]}`.

        `given` is another path, past or future, that is known to be taken.
        """
        return chains.path_probability(self._policy, path, given, start, since, stay)

    @overload
    def first_visit(
        self,
        states: States,
        by: float | None = None,
        *,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> float: ...
    @overload
    def first_visit(
        self,
        states: States,
        by: TimeArray,
        *,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> Floats: ...
    def first_visit(
        self,
        states: States,
        by: Any = None,
        *,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> Any:
        """The chance of having been in any of `states` by a time, by default the term. A start counts."""
        return chains.first_visit(self._policy, states, by, start, since, stay)

    def absorption(
        self,
        states: States | None = None,
        *,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> dict[str, float]:
        """For each of `states`, the probability that it is the first of them to be reached, by the term.

        They are by default the states that nothing leaves.
        """
        return chains.absorption(self._policy, states, start, since, stay)

    def absorption_time(
        self,
        states: States | None = None,
        *,
        start: StartStates = None,
        since: float | None = None,
        stay: float | None = None,
    ) -> Expectancy:
        """The years until one of `states` is reached or the term ends; infinite if neither is certain."""
        return chains.absorption_time(self._policy, states, start, since, stay)

    def net_reserve(
        self,
        t: Any = None,
        state: StateKey | None = None,
        stay: Any = None,
        *,
        zillmer: float = 0,
        preliminary_term: bool = False,
    ) -> Any:
        """Expected present value at `t` of benefits less net premiums, before that day's premium.

        With `zillmer`, the net premiums also repay this initial expense. With `preliminary_term`, those of
        the first year pay for its cover alone.
        """
        return net_reserves.net_reserve(self._policy, t, state, stay, zillmer, preliminary_term)

    def expense_reserve(self, t: Any = None, state: StateKey | None = None, stay: Any = None) -> Any:
        """The reserve less the net reserve: expenses, less what the premiums hold beyond the net premiums."""
        return self.reserve(t, state, stay) - self.net_reserve(t, state, stay)

    def net_premium(
        self,
        t: Any = None,
        state: StateKey | None = None,
        stay: Any = None,
        *,
        zillmer: float = 0,
        preliminary_term: bool = False,
    ) -> Any:
        """The sum of the net premiums in the year from `t`, for a life that stays in the state.

        They are the multiple of the premiums that pays for the benefits alone. The options are as for
        `net_reserve`.
        """
        return net_reserves.net_premium(self._policy, t, state, stay, zillmer, preliminary_term)

    def paid_up_factor(
        self, t: Any = None, state: StateKey | None = None, stay: Any = None, *, zillmer: float = 0
    ) -> Any:
        """The share of every benefit that the net reserve buys if premiums stop at `t`."""
        return net_reserves.paid_up_factor(self._policy, t, state, stay, zillmer)

    def asset_share(
        self, t: Any = None, *, opening: float | None = None, experience: str | None = None
    ) -> Any:
        """Past premiums less past benefits and expenses, with interest, for each policy in force at `t`.

        The fund starts empty at entry, or is `opening` on the valuation date, before that day's premium.
        `experience` names the basis: by default `[bases.experience]` if there is one, or else this one.
        """
        return funds.asset_share(self._policy, t, opening, experience)

    def retrospective_reserve(self, t: Any = None, state: StateKey | None = None) -> Any:
        """Premiums less benefits and expenses since entry, with interest, for each life in the state at `t`.

        Lives in other states have taken their reserves with them.
        """
        return funds.retrospective_reserve(self._policy, t, state)

    def initial_reserve(self, t: Any = None, state: StateKey | None = None, stay: Any = None) -> Any:
        """The reserve just after the premium, expenses and benefits due in advance at `t`."""
        return at_risk.initial_reserve(self._policy, t, state, stay)

    def amount_at_risk(
        self, t: Any, state: StateKey | None = None, stay: Any = None, *, to: StateKey | None = None
    ) -> Any:
        """What a move at `t` costs: its claims and the reserve of the state `to`, less the reserve it frees.

        On an anniversary the move belongs to the policy year that ends. `to` is needed if there are several.
        """
        return at_risk.amount_at_risk(self._policy, t, state, stay, to)

    def premium_split(self, t: Any = None, state: StateKey | None = None, stay: Any = None) -> PremiumSplit:
        """The premiums of the year from `t`, as expenses, savings premium and risk premium."""
        return at_risk.premium_split(self._policy, t, state, stay)

    def explain(
        self,
        t: float | None = None,
        state: StateKey | None = None,
        stay: float | None = None,
        *,
        frequency: float = 1,
    ) -> Explanation:
        """The reserve as the sum of its payments, and rolled forward through `frequency` periods a year."""
        return explanation.explain(self._policy, t, state, stay, frequency)

    def profit_test(
        self,
        risk_discount: float,
        *,
        reserves: str = "gross",
        zillmer: float = 0,
        reserving: str | None = None,
        experience: str | None = None,
        frequency: float = 1,
    ) -> ProfitTest:
        """The profits that emerge if `experience` comes true while `reserves` are held on `reserving`.

        Each names a basis: by default the one in `[bases]` of that name, or else this valuation's.
        `reserves` is "gross", "net" (with any `zillmer`), "preliminary-term", "zeroised" or "none".
        """
        return profit.profit_test(
            self._policy, risk_discount, reserves, zillmer, reserving, experience, frequency
        )

    def simulate(
        self,
        n: int,
        t: float | None = None,
        state: StateKey | None = None,
        stay: float | None = None,
        *,
        seed: int | None = None,
    ) -> Floats:
        """The present values of `n` simulated lives, whose mean tends to the reserve. A seed repeats them."""
        return risk.simulate(self._policy, n, t, state, stay, seed)

    def distribution(
        self,
        t: float | None = None,
        state: StateKey | None = None,
        stay: float | None = None,
        *,
        simulations: int = SIMULATIONS,
        seed: int | None = 0,
    ) -> Distribution:
        """The distribution of the present value whose mean is the reserve.

        It is exact if one time of exit settles the value, and otherwise comes from so many `simulations`.
        """
        return risk.distribution(self._policy, self._context, t, state, stay, simulations, seed)

    def bands(
        self,
        t: TimeArray | None = None,
        state: StateKey | None = None,
        stay: Any = None,
        *,
        level: float = 0.95,
        simulations: int = BAND_SIMULATIONS,
        seed: int | None = 0,
    ) -> "pl.DataFrame":
        """A table of the reserve and its spread for a life in the state at each `t`, by default yearly.

        `lower` and `upper` are the quantiles of the present value that leave half of `1 - level` below and
        half above.
        """
        return risk.bands(self._policy, t, state, stay, level, simulations, seed)

    def variance_by_year(self) -> "pl.DataFrame":
        """The variance of each policy year's loss, from `t` to the next `t`, as seen from the valuation date.

        `variance` is valued at the year's start; `discounted` sums to the whole variance (Hattendorff).
        """
        return risk.variance_by_year(self._policy)

    def gradient(self, of: str = "reserve", reprice: bool = False) -> "pl.DataFrame":
        """A table of the `derivative` of a result by each `input` and `key` of the spec, with its `value`.

        `of` is "reserve", a payment, a figure or the solved field. A solved field is held unless `reprice`
        is set. The derivative is null by an input that moves a date or stands on a threshold.
        """
        from .gradients import policy_gradients

        return policy_gradients(self._policy, of, reprice).gradient()

    def durations(
        self, of: str = "reserve", reprice: bool = False, *, rates: str | Sequence[str] | None = None
    ) -> "pl.DataFrame":
        """A table of the `duration` and `pv01` of a result, for interest, inflation or the named `rates`.

        The duration is minus the derivative by the rate, over the `value`. The PV01 is the fall in that value
        for a rise of 0.01%.
        """
        from .gradients import policy_gradients

        return policy_gradients(self._policy, of, reprice, rates).durations()

    def key_rate_durations(
        self, of: str = "reserve", reprice: bool = False, *, rates: str | Sequence[str] | None = None
    ) -> "pl.DataFrame":
        """The `durations` split by maturity, with a row for each point of a curve as it is written."""
        from .gradients import policy_gradients

        return policy_gradients(self._policy, of, reprice, rates).key_rate_durations()

    def plot(self) -> "Figure":
        """A matplotlib figure: reserves by state with their bands, cash flows and state probabilities."""
        from ..display.plots import plot
        from .charts import PolicyCharts

        return plot(lambda: PolicyCharts(self._policy).overview(self._context))

    def _document(self) -> ResultDocument:
        results = self.reserve(), self.figures, self.reinsurance, self.scenarios
        return describe_policy(self._policy, self._context, *results)


def value(
    spec: Spec | Mapping[str, Any] | str | PathLike[str], /, *, basis: str | None = None, **fields: Any
) -> Valuation:
    """Value one policy. Keywords replace policy fields, and `basis` picks one of the spec's `[bases]`."""
    loaded = load(spec)
    try:
        with recorded_warnings() as warned, locate_errors(loaded):
            valuation = Valuation(ValuationRequest(loaded, basis, fields))
        valuation._context = replace(valuation._context, warnings=warned())
        return valuation
    except ThieleError as error:
        for cause in (error, *error.others):
            if (cause.key or "").removeprefix("policy.") in fields:  # a keyword is on no line of the spec
                cause.line = None
        raise
