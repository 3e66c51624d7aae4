"""Random products that read scenario paths, and books of their policies."""

import numpy as np
import polars as pl

YEARLY = [round(0.0004 * 1.075**k, 6) for k in range(100)]
GROWTHS = [
    "equity",
    "equity",
    "equity - 0.015",
    "(1 + equity) * (1 - 0.01 * level) - 1",
    "0.6 * level * equity",
]
GROWTHS += ["0.5 * equity + 0.5 * interest", "0.01 * policy_year + equity"]
UPDATES = [
    ["fund = fund + size / 50 - min(0.001 * fund + 3, fund)"],
    ["fund = fund - 0.004 * base", "base = max(base, fund)"],
    ["base = base * 1.01 if fund < base else fund", "fund = max(fund - size / 40, 0)"],
    ["base = base + 0.002 * pv('pricing', 'premium') + 0.01 * slope(fund / size)"],
]
AMOUNTS = [
    "size",
    "size * 1.02 ** t",
    "fund",
    "max(base - fund, 0)",
    "max(fund, size) * min(0.9 + 0.02 * t, 1)",
]
AMOUNTS += ["fund(t - min(1, elapsed))", "size * (1 + wage)", "size if fund > size else 0.3 * fund"]
AMOUNTS += ["max(-reserve('pricing'), 0.1 * fund)"]
SMOOTH_AMOUNTS = [
    *AMOUNTS[:5],
    "max(size * 1.02 ** t, fund, 1.1 * size)",
    "abs(fund - base)",
    "min(fund, base)",
]
FORCES = [
    {"force": "0.03 * level"},
    {"force": "level * 2e-5 * 1.1 ** age"},
    {"q": YEARLY, "from_age": 15, "scale": "level"},
    {"q": YEARLY, "from_age": 15, "fractional": "constant-force"},
    {"q": YEARLY, "from_age": 15, "scale": "1 + wage"},
    {"force": "(1 + wage) * 2e-5 * 1.1 ** age"},
    "longevity",
    "longevity",
]
SHARES = ["0.02 * level", "0.03 * min(1, max(0.5, 2 - base / max(fund, 1)))", "0.01 + 0.1 * abs(wage)"]
LEE_CARTER = {"model": "lee-carter", "a": "-9.5 + 0.095 * age", "b": 0.02, "drift": -1.2, "volatility": 3}


def _transition(pick, move, frequency, continuous):
    if continuous:
        return {"move": move, "rate": pick.choice(FORCES)} | pick.choice([{}, {}, {}, {"start": "level"}])
    dates = {"frequency": pick.choice([frequency, frequency, 1])} | pick.choice(
        [{}, {}, {"end": "6 * level"}]
    )
    keys = pick.choice(
        [
            {"rate": pick.choice(FORCES)} | dates,
            {"probability": pick.choice(SHARES)} | dates,
            {"probability": pick.choice(SHARES), "at": pick.choice([3, "2 * level"])},
        ]
    )
    return {"move": move} | keys | pick.choice([{}, {}, {}, {"factor": "min(fund / size, 1.5)"}])


def _payment(pick, dated_moves, frequency):
    kind, amount = pick.choice(["instalments", "claim", "once"]), pick.choice(AMOUNTS)
    if kind == "claim" and dated_moves:
        return {"on": pick.choice(dated_moves), "amount": amount}
    if kind == "once":
        return {"state": pick.choice(["a", "b"]), "at": pick.choice([3, "term"]), "amount": amount}
    timing = pick.choice([{}, {"timing": "arrears"}, {"timing": "middle"}])
    dates = {"frequency": pick.choice([frequency, 1])} | timing
    return {"state": pick.choice(["a", "b", ["a", "b"]]), "amount": amount} | dates


def random_scenario_spec(pick, count=5, smooth=False):
    """`pick` is a `random.Random`. If `smooth`, some amounts that read the paths are paid at any moment."""
    frequency, steps = pick.choice([12, 4, 1]), pick.choice([12, 4, 1])
    draw = np.random.default_rng(pick.randrange(1000))
    continuous = pick.random() < 0.4 or smooth
    moves = ["a -> b", *pick.choice([[], ["b -> a"]])]
    transitions = [_transition(pick, move, frequency, False) for move in moves]
    death = _transition(pick, "a -> dead", frequency, continuous)
    payments = [
        {"name": "premium", "state": "a", "amount": "size / 9", "kind": "premium", "frequency": frequency}
    ]
    payments += [
        {"name": f"p{k}"} | _payment(pick, moves + [death["move"]] * (not continuous), frequency)
        for k in range(3)
    ]
    if continuous:
        paid = pick.choice(["end-of-year", "end-of-month", "middle-of-quarter"])
        payments.append({"name": "death", "on": "* -> dead", "amount": "size", "paid": paid})
    if smooth:
        at_any_moment = [{"on": "* -> dead"}, {"state": "a", "frequency": "continuous"}]
        at_any_moment.append({"on": "a -> dead", "paid": "end-of-month"})
        for name in ("q0", "q1"):
            payments.append(
                {"name": name, "amount": pick.choice(SMOOTH_AMOUNTS)} | pick.choice(at_any_moment)
            )
    interests = [{"paths": draw.normal(0.03, 0.02, (count, 14 * steps)), "holds": "rate"}, 0.02]
    interests.append({"model": "hull-white", "curve": 0.03, "reversion": 0.1, "volatility": 0.01})
    for payment in payments:  # the pricing basis has no paths, so what it pays reads no account
        payment["amount"] = (
            payment["amount"] if payment["name"] == "premium" else f"real * ({payment['amount']})"
        )
    fund = {"opening": "size", "growth": pick.choice(GROWTHS)}
    fund |= pick.choice([{}, {}, {"change": "size / 10 - 0.01 * fund", "frequency": frequency}])
    updates = [
        {"set": pick.choice(UPDATES), "frequency": pick.choice([frequency, 1])}
        | pick.choice([{}, {"timing": "arrears"}])
        for _ in range(pick.randrange(3))
    ]
    text = repr([updates, payments])
    reads_accounts = "fund" in repr([transitions, death])
    if "pricing" in text and (reads_accounts or ("reserve" in text and "pv" in text)):
        return random_scenario_spec(pick, count, smooth)
    pricing = {"interest": 0.015, "equity": 0.04, "wage": 0.01, "longevity": {"force": 0.01}, "real": 0}
    return {
        "product": "multi-state",
        "states": ["a", "b", "dead"],
        "scenarios": {
            "frequency": steps,
            "count": count,
            "years": 14,
            "weights": list(draw.dirichlet([3] * count)),
        },
        "basis": {
            "interest": pick.choice(interests),
            "equity": {"model": "lognormal", "volatility": 0.15, "drift": 0.04},
            "wage": {
                "paths": draw.normal(0, 0.1, (count, 14 * steps + 1)),
                "holds": "level",
                "count_from": 0,
            },
            "longevity": LEE_CARTER,
            "real": 1,
        },
        "bases": {"pricing": pricing} if "pricing" in text else {},
        "tables": {"slope": {"values": {"-9": 0, "1": 50, "99": 70}, "between": "linear"}},
        "accounts": {"fund": fund, "base": {"opening": "1.1 * size", "growth": pick.choice([0, 0.02])}},
        "update": updates,
        "transition": [*transitions, death, death | {"move": "b -> dead"}],
        "payment": payments,
    }


def random_scenario_book(seed, size=6):
    """Some policies are valued on a monthly date, some between dates, and one before its entry."""
    draw = np.random.default_rng(seed)
    duration = np.where(np.arange(size) % 2, draw.uniform(0, 4, size), draw.integers(0, 48, size) / 12)
    duration[-1] = -0.4
    return pl.DataFrame(
        {
            "entry_age": np.where(
                np.arange(size) % 3, draw.uniform(30, 70, size), draw.integers(30, 70, size)
            ),
            "term": draw.choice([5, 7.5, 9], size),
            "duration": duration,
            "size": draw.uniform(500, 5000, size),
            "level": draw.uniform(0.7, 1.4, size),
            "count": draw.integers(1, 4, size),
        }
    )
