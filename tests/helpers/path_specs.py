"""Four short paths, and small multi-state specs that read them."""

import thiele

RETURNS = [
    [0.12, 0.08, 0.15, 0.06, 0.1],
    [0.12, 0.08, -0.3, -0.05, 0.04],
    [-0.25, -0.15, 0.05, 0.2, -0.1],
    [0.02, 0.35, -0.08, -0.2, 0.03],
]
INTEREST = [
    [0.03, 0.035, 0.04, 0.05, 0.06],
    [0.03, 0.035, 0.04, 0.02, 0.005],
    [0.03, 0.015, 0.0, -0.005, 0.01],
    [0.03, 0.05, 0.07, 0.06, 0.04],
]
DEATHS = {"move": "alive -> dead", "probability": [0.01, 0.012, 0.015, 0.019, 0.024], "frequency": 1}
SPOTS = {1: 0.02, 2: 0.023, 3: 0.025, 5: 0.028, 10: 0.032, 20: 0.035, 30: 0.034, 60: 0.033}


def rates(paths, **keys):
    return {"paths": paths, "holds": "rate", **keys}


def certain(amount, at=5, /, **parts):
    """A spec that pays one amount for certain, with a fund of 1000 that earns `equity`."""
    return {
        "product": "multi-state",
        "states": ["alive"],
        "policy": {"term": at},
        "scenarios": {"frequency": 1},
        "accounts": {"fund": {"opening": 1000, "growth": "equity"}},
        "basis": {"interest": rates(INTEREST), "equity": rates(RETURNS)},
        "payment": [{"name": "paid", "state": "alive", "at": at, "amount": amount}],
        **parts,
    }


def by_path(spec, payment="paid", count=4, **fields):
    return [thiele.value(spec, scenario=k + 1, **fields).present_values[payment] for k in range(count)]


def spot_file(folder):
    path = folder / "spot.csv"
    path.write_text("maturity,spot\n" + "".join(f"{years},{rate}\n" for years, rate in SPOTS.items()))
    return str(path)


def series(spec, name, **fields):
    """One series of a spec's paths, by (scenario, date)."""
    made = thiele.scenarios(spec, **fields)
    return made.paths[name].to_numpy().reshape(made.count, -1)
