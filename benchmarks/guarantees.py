"""Unit-linked policies with guarantees and dynamic lapses, over 1,024 scenarios: as a spec, and as a loop.

Each month begins with the premium, and a charge of 0.1% of the fund plus 3. At its end, deaths get a top-up
to the guarantee, and then a share of the survivors lapse, which is smaller the more the guarantee is worth.
Those left at the term get the top-up too. Every policy is valued on one of its monthly dates.
"""

import numpy as np
import polars as pl
from numba import njit, prange

SCENARIOS, MONTHS = 1024, 360
_LANES, _POLICIES_TOGETHER = 128, 250

_AGES = np.arange(121)
DEATH = np.round(-np.expm1(-3e-4 - 1.2e-5 * 1.105**_AGES), 6)
LAPSE = np.maximum(0.1 - 0.01 * np.arange(MONTHS // 12), 0.03)


def paths(scenarios=SCENARIOS):
    """Each month's interest and the fund's return, effective for the month, by (scenario, month)."""
    draw = np.random.default_rng(16)
    forces = (0.03 + 0.002 * draw.standard_normal((scenarios, MONTHS)).cumsum(axis=1)) / 12
    shocks = draw.normal(-(0.16**2) / 24, 0.16 / 12**0.5, forces.shape)
    return np.expm1(forces), np.expm1(forces + shocks)


def spec(interest, returns):
    """The product, on these paths."""
    return {
        "product": "multi-state",
        "states": ["in force", "dead", "lapsed"],
        "scenarios": {"frequency": 12},
        "basis": {
            "interest": {"paths": interest, "holds": "return"},
            "equity": {"paths": returns, "holds": "return"},
            "mortality": {"q": DEATH.tolist(), "from_age": 0, "fractional": "constant-force"},
        },
        "formulas": {
            "charge": "min(0.001 * (fund + premium) + 3, fund + premium)",
            "top_up": "max(guarantee - fund, 0)",
            "usual_lapses": "1 - (1 - max(0.1 - 0.01 * (ceil(t) - 1), 0.03)) ** (1 / 12)",
            "urge": "min(1, max(0.5, 1 - 1.25 * (guarantee / max(fund, 1) - 1.1)))",
        },
        "accounts": {"fund": {"opening": "fund_today", "growth": "equity"}},
        "update": [{"frequency": 12, "set": "fund = fund + premium - charge"}],
        "transition": [
            {"move": "in force -> dead", "rate": "mortality", "frequency": 12},
            {"move": "in force -> lapsed", "probability": "usual_lapses * urge", "frequency": 12},
        ],
        "payment": [
            {
                "name": "charges",
                "kind": "premium",
                "state": "in force",
                "amount": "12 * charge",
                "frequency": 12,
            },
            {"name": "death", "on": "in force -> dead", "amount": "top_up"},
            {"name": "maturity", "state": "in force", "at": "term", "amount": "top_up"},
        ],
    }


def generated_spec():
    """The product on generated paths, with its charges in the basis, so that inputs move the fund."""
    written = spec(None, None)
    written["scenarios"] |= {"count": SCENARIOS, "years": 31, "correlations": {"interest.equity": 0.2}}
    written["basis"] |= {
        "interest": {"model": "hull-white", "curve": 0.03, "reversion": 0.1, "volatility": 0.01},
        "equity": {"model": "lognormal", "volatility": 0.16},
        "fund_charge": 0.001,
        "fee": 3,
    }
    written["formulas"]["charge"] = "min(fund_charge * (fund + premium) + fee, fund + premium)"
    return written


def holders(draw, size):
    """A frame of so many policies, from a random generator."""
    term, fund = draw.choice([10, 15, 20, 25, 30], size), draw.uniform(5e3, 2e5, size)
    return pl.DataFrame(
        {
            "entry_age": draw.integers(25, 66, size),
            "term": term,
            "duration": draw.integers(0, 6 * term) / 12,
            "fund_today": fund,
            "guarantee": fund * draw.uniform(0.7, 1.5, size),
            "premium": draw.choice([0.0, 100.0, 250.0], size),
        }
    )


@njit(parallel=True, error_model="numpy", fastmath={"contract"})
def _project(age, first, last, fund_today, guarantee, premium, dying, lapsing, growth, discount):
    sums = np.zeros((len(age), 3))
    for batch in prange(-(-len(age) // _POLICIES_TOGETHER)):
        fund, lives, charges, claims = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
        for block in range(len(growth)):
            for i in range(batch * _POLICIES_TOGETHER, min((batch + 1) * _POLICIES_TOGETHER, len(age))):
                fund[:], lives[:], charges[:], claims[:] = fund_today[i], 1.0, 0.0, 0.0
                promised, paid_in = guarantee[i], premium[i]
                for month in range(first[i], last[i]):
                    q, usual, step = dying[age[i] + month // 12], lapsing[month // 12], month - first[i]
                    rise, opening, closing = (
                        growth[block, step],
                        discount[block, step],
                        discount[block, step + 1],
                    )
                    for k in range(_LANES):
                        charge = min(0.001 * (fund[k] + paid_in) + 3.0, fund[k] + paid_in)
                        balance = (fund[k] + paid_in - charge) * rise[k]
                        charges[k] += lives[k] * charge * opening[k]
                        claims[k] += lives[k] * q * max(promised - balance, 0.0) * closing[k]
                        urge = min(1.0, max(0.5, 2.375 - 1.25 * promised / max(balance, 1.0)))
                        fund[k], lives[k] = balance, lives[k] * (1.0 - q) * (1.0 - usual * urge)
                for k in range(_LANES):
                    sums[i, 0] += charges[k]
                    sums[i, 1] += claims[k]
                    sums[i, 2] += (
                        lives[k] * max(promised - fund[k], 0.0) * discount[block, last[i] - first[i], k]
                    )
    return sums


def _in_blocks(by_scenario):
    return np.ascontiguousarray(by_scenario.reshape(-1, _LANES, by_scenario.shape[1]).transpose(0, 2, 1))


def value(book, interest, returns):
    """Each policy's mean present values. The scenarios must be a multiple of 128."""
    discount = np.cumprod(np.column_stack([np.ones(len(interest)), 1 / (1 + interest)]), axis=1)
    sums = _project(
        book["entry_age"].to_numpy(),
        *(np.rint(12 * book[name].to_numpy()).astype(int) for name in ("duration", "term")),
        *(book[name].to_numpy() for name in ("fund_today", "guarantee", "premium")),
        *(1 - (1 - yearly) ** (1 / 12) for yearly in (DEATH, LAPSE)),
        _in_blocks(1 + returns),
        _in_blocks(discount),
    )
    return pl.DataFrame(sums / len(interest), schema=["charges", "death", "maturity"])
