"""Random products in the general form, and books of policies for them, no two alike."""

import numpy as np
import polars as pl

STATES = ["a", "b", "c", "dead"]
YEARLY = [round(0.0004 * 1.075**k, 6) for k in range(100)]
FRACTIONAL = ["uniform", "constant-force", "balducci"]
FORCES = [
    "0.03 * level",
    "level * 2e-5 * 1.1 ** age",
    "0.02 + 0.01 * abs(t - 3 * level)",
    "0.4 * level if t < 2.3 else 0.05",
    "max(0.1 - 0.002 * level * t ** 2, 0.01)",
    "0.01 * floor(sqrt(level * age))",
    "0.05 * grade(age) * level",
    "0.1 * level / (1 + log(1 + t))",
]
AMOUNTS = [
    "size",
    "size * 1.03 ** t",
    "size * 1.02 ** (policy_year - 1)",
    "size * (1 - t / (term + 1))",
    "max(size - 70 * t, 100)",
    "round(size * 1.013 ** elapsed, 2)",
    "size if age < 52.5 else -0.3 * size",
    "size * min(exp(0.04 * t), 1.25)",
    "size * slope(age)",
    "size * floor(4 * t) + ceil(age)",
]
INTERESTS = [
    "3%",
    {"force": "0.02 * level"},
    -0.005,
    "0.01 + 0.002 * min(policy_year, 6)",
    {"force": "0.04 - 0.02 * exp(-0.2 * t)"},
    {"curve": "curve.csv", "beyond": "repeat"},
    {"curve": "curve.csv", "between": "step", "beyond": "repeat"},
]
CURVE = "maturity,spot\n0.5,0.01\n1,0.015\n2,0.02\n3.25,0.018\n7,0.03\n12,0.031\n"
PAID = ["immediately", "end-of-year", "start-of-month", "middle-of-quarter", "end-of-month"]
RATES_BY_STAY = [
    {"force": "0.8 * level * exp(-stay)"},
    {"force": "0.5 if stay < 1 else 0.1 * level"},
    {"q": [0.3, 0.2, 0.1], "clock": "stay", "beyond": "repeat", "fractional": "constant-force"},
]
SHARES_OF_RESERVE = [
    "0.9 * reserve",
    "max(reserve + size, 0)",
    "max(-reserve, 2 * size)",
    "size if reserve > -size else 0.1 * size",
    "reserve * min(t / 5, 1)",
]
CHANGES = ["size", "size * 1.03 ** t - 0.01 * fund", "size - min(0.02 * fund, 60)", "size - 1e-6 * fund ** 2"]


def _rate(pick, stepped):
    by_age = {"q": YEARLY, "from_age": 15, "scale": "level"}
    by_year = {"q": "max(0.12 - 0.02 * level * policy_year, 0.01)"}
    if stepped:
        return pick.choice([by_age, by_year]) | {"fractional": "constant-force"}
    return pick.choice(
        [
            {"force": pick.choice(FORCES)},
            {"force": pick.choice(FORCES)},
            pick.choice([by_age, by_year]) | {"fractional": pick.choice(FRACTIONAL)},
            {"law": "k2013", "risk": "death", "scale": "level"},
        ]
    )


def _window(pick):
    return pick.choice([{}, {}, {"start": "level"}, {"end": {"age": 58}}, {"start": 1, "end": "4.4 * level"}])


def _transition(pick, move, frequency):
    """With a `frequency`, nothing moves between dates."""
    kind = pick.choice(
        ["rate", "rate", "periodic", "single"] if frequency else ["force"] * 4 + ["rate", "single"]
    )
    dates = {"frequency": pick.choice([frequency or 4, frequency or 2, 1])} | _window(pick)
    dates |= pick.choice([{}, {}, {}, {"timing": "middle"}])
    if kind == "force":
        keys = {"rate": _rate(pick, False)} | _window(pick)
    elif kind == "rate":
        keys = {"rate": _rate(pick, pick.random() < 0.8)} | dates
    elif kind == "periodic":
        keys = {"probability": pick.choice(["0.02 * level", "0.002 * t", "0.03 * grade(age)"])} | dates
    else:
        keys = {"probability": "0.1 * level", "at": pick.choice([3, "2 * level", {"age": 55}])}
    return {"move": move} | keys | pick.choice([{}, {}, {}, {"factor": "0.5 + 0.02 * t"}])


def _payment(pick, moves, frequency):
    kind = pick.choice(["instalments", "instalments", "claim", "claim", "once"])
    if kind == "claim":
        keys = {"on": pick.choice([*moves, "* -> dead"]), "paid": pick.choice(PAID)} | _window(pick)
    elif kind == "once":
        keys = {"at": pick.choice([0, 3, "term", {"age": 55}])}
    elif not frequency and pick.random() < 0.5:
        keys = {"frequency": "continuous"} | _window(pick)
    else:
        keys = {"frequency": pick.choice([frequency or 12, frequency or 4, 1])} | _window(pick)
        timings = [{}, {}, {"timing": "arrears"}, {"timing": "middle"}]
        keys |= pick.choice([*timings, {"timing": "arrears", "before_moves": True}])
    where = {} if kind == "claim" else {"state": pick.choice(["a", "b", ["a", "c"], "dead"])}
    return {"amount": pick.choice(AMOUNTS)} | keys | where


def random_spec(pick):
    """`pick` is a `random.Random`. The spec may read `CURVE` from curve.csv."""
    frequency = pick.choice([None, None, None, 12, 12, 4])
    moves = ["a -> dead", "a -> b", *pick.sample(["b -> a", "b -> dead", "b -> c", "a -> c", "c -> dead"], 2)]
    transitions = [_transition(pick, move, frequency) for move in moves]
    payments = [{"state": "a", "amount": "size * level", "kind": "premium", "frequency": frequency or 1}]
    payments += [_payment(pick, moves, frequency) for _ in range(3)]
    if any("frequency" in each or "at" in each for each in transitions[:2]) and pick.random() < 0.4:
        payments.append({"on": "a -> a", "amount": pick.choice(AMOUNTS)})
    return {
        "product": "multi-state",
        "states": STATES,
        "policy": {"sex": "female", "entry_year": 2020.4},
        "basis": {"interest": pick.choice(INTERESTS)},
        "tables": {
            "grade": {"values": {"0": 1, "41": 1.5, "47.5": 0.7, "60": 2}, "between": "step"},
            "slope": {"values": {"0": 1, "45": 2, "50": 1.2, "120": 3}, "between": "linear"},
        },
        "transition": transitions,
        "payment": [{"name": f"p{place}"} | payment for place, payment in enumerate(payments)],
    }


def _read_the_stay(pick, spec):
    for transition in spec["transition"]:
        if transition["move"][0] != "a" and "at" not in transition and pick.random() < 0.5:
            transition.pop("probability", None)
            transition["rate"] = pick.choice(RATES_BY_STAY)
        if transition["move"][0] != "a" and pick.random() < 0.3:
            transition["keep_stay"] = True
    on_its_clock = pick.choice(
        [
            {"frequency": "continuous", "start": 0.25, "end": "2 * level"},
            {"frequency": 4},
            {"frequency": 2, "timing": "arrears", "end": 3},
            {"at": pick.choice([0, 1])},
        ]
    )
    state = pick.choice(["b", "b", ["b", "c"], ["b", "dead"]])
    amount = pick.choice(["size", "size * 1.03 ** floor(stay)", "size * 1.02 ** entered"])
    spec["payment"].append({"name": "own", "state": state, "amount": amount, "clock": "stay"} | on_its_clock)


def _read_a_reserve(pick, spec):
    named = pick.choice(["reserve", "reserve", "reserve('pricing')"])
    if "pricing" in named:
        spec["bases"] = {"pricing": {"interest": "1.5%"}}
    amount = pick.choice(SHARES_OF_RESERVE).replace("reserve", named)
    move = pick.choice(spec["transition"])
    claim = {
        "name": "surrender",
        "on": move["move"],
        "amount": amount,
        "paid": pick.choice([*PAID, *PAID[:2]]),
    }
    spec["payment"].append(claim)
    if pick.random() < 0.3:
        spec["transition"][1]["factor"] = f"min(abs({named}) / (5 * size), 1)"


def _read_an_account(pick, spec):
    fund = {"opening": "size", "growth": pick.choice(["4%", "0.01 * level * policy_year"])}
    fund |= {"change": pick.choice(CHANGES), "frequency": pick.choice([12, 1, "continuous"])}
    fund |= {"timing": "arrears"} if fund["frequency"] == 12 and pick.random() < 0.5 else {}
    spec["accounts"] = {"fund": fund | pick.choice([{}, {"end": 5}])}
    amount = pick.choice(["fund", "max(fund, 2 * size)"])
    spec["payment"].append({"name": "units", "on": pick.choice(["a -> dead", "a -> b"]), "amount": amount})


READERS = {"stay": _read_the_stay, "reserve": _read_a_reserve, "account": _read_an_account}


def spec_that_reads(pick, what):
    """`what` lists keys of `READERS`."""
    spec = random_spec(pick)
    for payment in spec["payment"]:  # a jump at every cent would cut the grids of entry very fine
        payment["amount"] = payment["amount"].replace(AMOUNTS[5], AMOUNTS[1])
    for each in what:
        READERS[each](pick, spec)
    return spec


def random_book(seed, size):
    """Whole and monthly times, which fall on dates and jumps, mixed with times that fall between."""
    draw = np.random.default_rng(seed)

    def times(low, high):
        x, grain = draw.uniform(low, high, size), draw.choice([1, 12, 1e12], size)
        return np.round(x * grain) / grain

    term = times(1, 14)
    return pl.DataFrame(
        {
            "entry_age": times(35, 60),
            "term": term,
            "duration": np.minimum(times(-2, 7), term),
            "state": draw.choice(["a", "a", "a", "b"], size),
            "state_duration": times(0, 1.5),
            "factor": np.ones(size),
            "level": times(0.6, 2),
            "size": draw.uniform(200, 2000, size),
        }
    )
