"""One policy valued three ways: backward, forward, and by following simulated lives."""

from ...solvers.analysis.cross_check import CrossCheck, cross_check
from ...specs.errors import ThieleError
from ..policy.cohort import locate_errors
from ..policy.distribution import generator, simulation_count
from ..policy.valuation import Valuation

FEWEST_SIMULATIONS = 1_000


def check(valuation: Valuation, simulations: int, seed: int) -> CrossCheck:
    """Compare a valuation's figures with those found forward, and with so many simulated lives."""
    count, random = simulation_count(simulations), generator(seed)
    if count < FEWEST_SIMULATIONS:
        raise ThieleError(
            f"{count} simulations are too few to judge by. Ask for {FEWEST_SIMULATIONS:,} or more."
        )
    policy = valuation._policy
    with locate_errors(policy.spec):
        policy.require_one_path("a check against simulated lives")
        return cross_check(
            policy.model,
            policy.policies,
            policy.cohort.today(),
            policy.values_today,
            policy.factor,
            count,
            random,
        )
