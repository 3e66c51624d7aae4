"""Markov chains and counting processes.

A spec has finitely many states, so a walk or a count without bound is cut where the cut cannot be felt.
"""

import numpy as np
from casebook import Casebook, covariance, force, slope, value

import thiele

case = Casebook("chains")
STAY_PUT = [[1, 0], [0, 1]]


@case.each_value
def test_value(case_id, row):
    case.check(case_id, row)


def chain(states, matrix, interest=0, payments=(), **policy):
    rest = {"states": list(states), "payment": payments}
    return value("markov-chain", {"interest": interest}, rest, matrix=matrix, **policy)


def walk(low, high, up, **policy):
    """Steps of 1 either way, until `low` or `high`."""
    size = high - low + 1
    matrix = up * np.eye(size, k=1) + (1 - up) * np.eye(size, k=-1)
    matrix[[0, -1]] = np.eye(size)[[0, -1]]
    return chain(range(low, high + 1), matrix, **policy)


def continuous(states, forces, payments=(), term="life"):
    transitions = [{"move": move, "rate": force(mu)} for move, mu in forces.items()]
    rest = {"states": list(states), "transition": transitions, "payment": payments}
    return value("multi-state", {"interest": 0}, rest, term=term)


def poisson(rate, most, payments=()):
    """The last state stands for that many events or more."""
    return continuous(range(most + 1), {f"{n} -> {n + 1}": rate for n in range(most)}, payments)


def weight(counts):
    """What an event adds to a sum of counts, given as {time: multiple}."""
    return " + ".join(f"({multiple}) * (t <= {time})" for time, multiple in counts.items())


def poisson_sum(rate, counts):
    """Two states that swap at each event can count any number of them."""
    payment = {"name": "events", "on": "* -> *", "amount": weight(counts)}
    return continuous(["even", "odd"], {"even -> odd": rate, "odd -> even": rate}, [payment], max(counts))


@case("path-probabilities-from-initial-mix")
def _():
    first = [[0.2, 0.3, 0.5], [0.3, 0.5, 0.2], [0.1, 0.1, 0.8]]
    second = [[0.1, 0.1, 0.8], [0.3, 0.5, 0.2], [0.3, 0.5, 0.2]]
    v, mix = chain([0, 1, 2], [first, second], term=2), {0: 0.3, 1: 0.4, 2: 0.3}
    yield v.probabilities(1, start=mix)["1"]
    yield from v.probabilities(2, start=mix).values()
    for path in ({0: 1, 1: 2}, {0: 1, 1: 0}, {0: 1, 1: 2, 2: 2}, {0: 2, 1: 1, 2: 0}, {0: 1, 2: 2}):
        yield v.path_probability(path, start=mix)


@case("reject-invalid-transition-matrices")
def _():
    for matrix in ([[-1, 2], [0.5, 0.5]], [[0.3, 0.7], [0.4, 0.7]], [[0.3, 0.7], [0.4, 0.6]]):
        try:
            chain([1, 2], matrix)
        except thiele.ThieleError:
            yield 0
        else:
            yield 1


@case("first-visit-and-later-starts")
def _():
    a = chain([1, 2], [[[0.5, 0.5], [0.3, 0.7]], [[0.2, 0.8], [0.6, 0.4]]], term=2)
    yield a.first_visit(2, by=2) - a.first_visit(2, by=1)
    yield a.probability(2, 2)
    b = chain(
        [1, 2], [STAY_PUT] * 3 + [[[0.6, 0.4], [0.3, 0.7]], [[0.2, 0.8], [0.7, 0.3]]], term=5, duration=3
    )
    for path in ({3: 2, 4: 1}, {3: 1, 4: 1, 5: 2}, {5: 2}):
        yield b.path_probability(path, start={1: 0.2, 2: 0.8})
    for path in ({4: 2}, {4: 2, 5: 1}, {5: 1}):
        yield b.path_probability(path, start=1)
    # The cases leave the earlier matrices open: any will do under which what is given can happen.
    third = [[0.4, 0.3, 0.3], [0.1, 0.2, 0.7], [0.3, 0.1, 0.6]]
    fourth = [[0.2, 0.3, 0.5], [0.3, 0.2, 0.5], [0.5, 0.1, 0.4]]
    c = chain([1, 2, 3], [[["1/3"] * 3] * 3] * 2 + [third, fourth], term=4)
    yield c.path_probability({3: 3, 4: 2}, given={1: 3, 2: 1}, start=2)
    d = chain([1, 2], [[["50%"] * 2] * 2] * 7 + [[[0.4, 0.6], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]]], term=9)
    yield d.path_probability({9: 1}, given={5: 2, 7: 1})


@case("homogeneous-chain-multi-step")
def _():
    v = chain([1, 2, 3], [["1/3", "2/3", 0], ["1/2", 0, "1/2"], ["1/4", "1/4", "1/2"]])
    mix = {1: 1 / 2, 2: 1 / 3, 3: 1 / 6}
    for start in (1, 2, 3):
        yield from v.probabilities(3, start=start).values()
    yield v.probabilities(2, start=mix)["2"]
    yield v.path_probability({0: 1, 3: 3}, start=mix)
    yield v.path_probability({1: 2, 2: 3, 3: 1})
    yield v.path_probability({12: 1}, given={5: 3, 10: 1}, start=mix)
    yield v.path_probability({3: 3, 5: 1})


@case("disability-chain-with-recovery")
def _():
    def cover(**policy):
        matrices = [
            [[0.8, 0.1, 0.1], [0.7, 0.1, 0.2], [0, 0, 1]],
            [[0.4, 0.2, 0.4], [0.5, 0.2, 0.3], [0, 0, 1]],
            [[0.2, 0.3, 0.5], [0.1, 0.1, 0.8], [0, 0, 1]],
            [[0, 0, 1]] * 3,
        ]
        benefit = {"healthy -> disabled": 5000}
        return chain(["healthy", "disabled", "gone"], matrices, "6%", move_payments=benefit, **policy)

    v = cover(state_payments={"healthy": 10_000})
    yield from v.probability([2, 3], "healthy")
    yield from v.present_values.values()
    yield cover(premium="solve", premium_states="healthy").solved["premium"]
    yield cover(premium="solve", premium_states="healthy", premium_term=3).solved["premium"]


@case("simple-random-walk")
def _():
    def positions(counts):
        payments = [
            {
                "name": name,
                "on": [f"{n} -> {n + step}" for n in range(-15, 16)],
                "amount": f"{step} * ({weight(counts)})",
            }
            for name, step in (("up", 1), ("down", -1))
        ]
        return walk(-16, 16, 0.55, payments=payments, state=0, term=16)

    v = positions({4: 1})
    yield from (v.probability(4, -2), v.reserve(), v.variance())
    yield v.path_probability({3: -1, 6: 2})
    yield v.path_probability({5: 1, 10: 4, 16: 2})
    yield covariance(*(positions(counts).variance() for counts in ({3: 1, 10: 1}, {3: 1}, {10: 1})))
    yield positions({4: 3, 5: -2, 10: 4}).variance()
    ups = [[0.45, 0.55, 0, 0], [0, 0.45, 0.55, 0], [0, 0, 0.45, 0.55], [0, 0, 0, 1]]
    yield chain(range(4), ups).absorption_time().mean


@case("absorption-on-a-grid")
def _():
    neighbours = {1: [2, 4], 2: [1, 3, 5], 3: [3], 4: [1, 5], 5: [2, 4, 6], 6: [6]}
    v = chain(
        neighbours, [[(cell in near) / len(near) for cell in neighbours] for near in neighbours.values()]
    )
    return [v.absorption(start=cell)["6"] for cell in (1, 2, 4, 5)]


@case("bold-versus-steady-betting")
def _():
    bold = [[1, 0, 0, 0], ["10/19", 0, "9/19", 0], ["10/19", 0, 0, "9/19"], [0, 0, 0, 1]]
    return chain([0, 100, 200, 400], bold, state=100).first_visit(400), walk(
        0, 8, 9 / 19, state=2
    ).first_visit(8)


@case("gamblers-ruin")
def _():
    yield from (walk(0, 15, up, state=5).absorption()["15"] for up in (0.55, 0.5))
    yield 1 - walk(0, 200, 0.55, state=5).first_visit(0)  # from 200, ruin has a chance of 4e-18


def failures(*means):
    """A state for each set of lives that are left, as a number with a bit for each; all are left at first."""
    states = range(2 ** len(means) - 1, -1, -1)
    forces = {
        f"{left} -> {left - 2**n}": 1 / mean for left in states for n, mean in enumerate(means) if left & 2**n
    }
    return continuous(states, forces)


@case("first-and-last-failure-of-several")
def _():
    a, b, c, d = failures(2, 3, 4, 10), failures(20, 30, 50), failures(20, 15), failures(2, 2)
    yield a.absorption_time(a.states[1:]).mean
    yield b.absorption_time().mean
    yield from (c.absorption_time([1, 2]).mean, c.absorption_time().mean, c.absorption([1, 2])["2"])
    yield slope(lambda t: d.first_visit([1, 2], by=t), 1)
    yield from (d.absorption_time([1, 2]).variance, d.absorption_time().mean, d.absorption_time().variance)


@case("first-failure-with-pareto-lives")
def _():
    yield (
        continuous(["working", "failed"], {"working -> failed": "3 * 6 / t if t > 1 else 0"})
        .absorption_time()
        .mean
    )


@case("four-exponential-stages")
def _():
    v = poisson(0.5, 4)
    return 1 - v.first_visit(4, by=10), v.absorption_time().mean, v.absorption_time().variance


@case("poisson-counts")
def _():
    v = poisson(2, 16)
    yield v.probability(5, 4)
    yield v.path_probability({5: 4, 6: 9, 10: 15})
    # The count starts afresh at any time, whatever went before.
    yield v.probabilities(5, since=2, start=0)["3"] * v.probabilities(7, since=6, start=0)["4"]
    yield sum(v.path_probability({2: n, 5: 4 - n}) for n in range(5))
    for counts in ({3: 2, 5: -4}, {5: 1, 6: -2, 10: 3}):
        yield from (poisson_sum(2, counts).reserve(), poisson_sum(2, counts).variance())
    yield covariance(*(poisson_sum(2, c).variance() for c in ({5: 1, 6: -2, 10: 3}, {5: 1, 6: -2}, {10: 3})))


@case("poisson-given-past-or-future")
def _():
    v, later = poisson(3, 8), poisson_sum(3, {5: 2, 7: -3})
    yield v.path_probability({5: 7}, given={3: 2})
    yield from ((2 - 3) * 2 + later.reserve(3), later.variance(3), poisson_sum(3, {5: 1}).variance(2))
    counts = np.arange(3)
    chances = np.array([v.path_probability({1: n}, given={3: 2}) for n in counts])
    mean = chances @ counts
    yield from (mean, chances @ (counts - mean) ** 2, 2 * mean - 3 * 2 + poisson_sum(3, {7: -3}).reserve(3))
    yield poisson(2 / 3, 4).path_probability({5: 0}, given={15: 3})


@case("poisson-arrival-times")
def _():
    def waits(*arrivals):
        """Pays the sum of these arrival times."""
        paying = [
            {"name": f"S{n}", "state": list(map(str, range(n))), "amount": 1, "frequency": "continuous"}
            for n in arrivals
        ]
        return poisson(3, 9, paying).variance()

    v = poisson(3, 9)
    third, sixth_gap = v.absorption_time(3), v.absorption_time(6, start=5)
    yield from (v.path_probability({5: range(3)}), third.mean, third.variance)
    yield v.path_probability({3: range(2), 7: range(5)})
    yield from (sixth_gap.mean, sixth_gap.variance, covariance(waits(2, 9), waits(2), waits(9)))
    yield v.path_probability({7: range(3)}, given={4: 1})
    # The integral of P(S2 > t), a cubic, for which Simpson's rule is exact.
    yield np.dot([1, 4, 1], [v.path_probability({t: range(2)}, given={4: 3}) for t in (0, 2, 4)]) * 4 / 6
    yield 4 + v.absorption_time(3, start=1, since=4).mean
    long_gap = {"name": "long", "state": "2", "amount": 1, "at": 5, "clock": "stay"}
    yield poisson(3, 3, [long_gap]).reserve(4, 1)
