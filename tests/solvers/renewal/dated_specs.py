"""Random specs in which a state that reads the stay is entered again on dates, and books for them."""

import numpy as np
import polars as pl

_DEATHS = [
    {"law": "sult", "scale": "9 * level"},
    {"q": (0.002 * 1.08 ** np.arange(60)).tolist(), "from_age": 20},
    {"q": [0.05] * 28 + [0.9, 1], "from_age": 20},
    {"force": 0.03},
]
_BY_STAY = [
    {"force": "0.1 + 2 * exp(-stay)"},
    {"force": "level if stay < 0.6 else 0.1"},
    {"q": [0.5, 0.2, 0.1], "clock": "stay", "beyond": "repeat"},
    {"force": "0.002 * age + level * exp(-2 * stay)"},
    {"force": "0.02 * age / (1 + stay)"},
    {"force": "0.02 * floor(age - stay) * exp(-stay)"},
    {"force": 0.7},
]
_INCOMES = [
    "size if stay >= 0.5 else 0",
    "size * 1.03 ** floor(stay)",
    "size * 1.02 ** entered * min(stay, 1)",
    "size * 1.04 ** t if stay < 2 * level else 0.5 * size",
    "size * min(stay, t / 3)",
]


def dated_spec(pick):
    """`pick` is a `random.Random`."""
    frequency = pick.choice([12, 4, 4, 2])

    def dated(rate, **more):
        options = [{}, {}, {}, {"frequency": 1}, {"competing": True}, {"end": 3}, {"timing": "middle"}]
        return {"rate": rate, "frequency": frequency} | pick.choice(options) | more

    def dying(rate):
        return pick.choice([{"rate": rate}, dated(rate)])

    death = dying(pick.choice(_DEATHS))
    transitions = [
        {"move": "a -> dead"} | death,
        {"move": "a -> b"} | dated({"force": "0.005 * age"}) | pick.choice([{}, {"factor": "1 - 0.02 * t"}]),
        {"move": "b -> dead"} | dying(pick.choice(_DEATHS + _BY_STAY)),
        {"move": "b -> a"}
        | dated(pick.choice(_BY_STAY))
        | pick.choice([{}, {}, {"factor": "1 / (1 + stay)"}]),
        {"move": "b -> c", "keep_stay": pick.random() < 0.5}
        | pick.choice(
            [
                dated(pick.choice(_BY_STAY)),
                {"probability": "0.1 * min(stay, 2)", "frequency": frequency},
                {"probability": 0.4, "at": 2},
                {"probability": 0.5, "at": "entered + 1"},
            ]
        ),
        {"move": pick.choice(["c -> a", "c -> b"])} | dated(pick.choice(_BY_STAY)),
    ]
    timings = [{}, {}, {"timing": "arrears"}, {"timing": "arrears", "before_moves": True}]
    clocks = [{}, {}, {"end": 3}, {"clock": "stay"}, {"clock": "stay", "start": 0.5, "end": 2}]
    income = {"frequency": frequency} | pick.choice(timings) | pick.choice(clocks)
    paid = pick.choice(["immediately", "end-of-year", "start-of-quarter"])
    payments = [
        {"state": "a", "kind": "premium", "amount": "0.2 * size", "frequency": pick.choice([1, frequency])},
        {"state": pick.choice(["b", ["b", "c"]]), "amount": pick.choice(_INCOMES)} | income,
        {"on": "b -> a", "amount": pick.choice(["size", "size * stay"]), "paid": paid},
        {"state": ["a", "c"], "amount": "size", "at": "term"},
    ]
    if "frequency" in death:
        payments.append({"on": "a -> dead", "amount": "3 * size"})
    return {
        "product": "multi-state",
        "states": ["a", "b", "c", "dead"],
        "basis": {"interest": pick.choice(["3%", {"force": "0.04 - 0.02 * exp(-0.2 * t)"}])},
        "transition": transitions,
        "payment": [{"name": f"p{place}"} | payment for place, payment in enumerate(payments)],
    }


def dated_book(seed, size):
    """Some policies are valued on one of their dates, and some end between two."""
    draw = np.random.default_rng(seed)
    duration = np.where(draw.random(size) < 0.4, draw.integers(0, 5, size) / 2, draw.uniform(0, 3, size))
    state = draw.choice(["a", "a", "b", "c"], size)
    return pl.DataFrame(
        {
            "entry_age": draw.uniform(35, 46, size),
            "term": np.where(draw.random(size) < 0.5, draw.integers(3, 6, size), draw.uniform(3, 5, size)),
            "duration": duration,
            "state": state,
            "state_duration": duration * draw.choice([0, 0.37, 1], size),
            "factor": np.ones(size),
            "level": draw.uniform(0.5, 1.5, size),
            "size": draw.uniform(100, 1000, size),
        }
    )
