"""The cost of a book's whole gradient beside that of its valuation: the table of docs/speed.md.

    python benchmarks/gradient.py [NAME ...] [--scale 0.1]

The books are those of speed.py, and one more whose inputs move a fund over generated scenarios. Times are CPU
time, all threads added, and the best of the runs after the first. Each side runs in a process of its own, so
that its peak memory can be read, once a small run has left the kernels on disk. It needs Linux or macOS.
"""

import argparse
import gc
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from dataclasses import replace
from functools import partial

BOOKS = (
    "annuity",
    "two-lives",
    "endowment",
    "priced",
    "universal-life",
    "scheme",
    "income",
    "guarantees",
    "generated",
    "term",
    "scipy",
)
_HEADER = """\
| Book | Policies | Derivatives | Valuation, µs a policy | Gradient | Ratio | Valuation, peak MB | Gradient |
| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |"""
# The shocks that check the derivatives. Few funds may cross a guarantee's kink within the second.
_STEP, _STEP_OVER_SCENARIOS = 1e-4, 1e-8
_WARMING = 0.01  # of a book, with which the kernels are compiled
_SAMPLE = 200  # policies that are shocked


def _seconds(function):
    gc.collect()  # what an earlier run has left is no part of this one's memory
    start = time.process_time()
    function()
    return time.process_time() - start


def _race(name):
    import guarantees
    from races import RACES

    import thiele

    if name != "generated":
        return RACES[name]()
    title = "The same, with its charges in the basis, and correlated generators"
    value = partial(thiele.value_portfolio, thiele.load(guarantees.generated_spec()))
    return replace(RACES["guarantees"](), title=title, by_thiele=value)


def _check(spec, policies, step):
    """Exit unless the derivative by a parallel shift of interest is what central differences give."""
    import thiele

    book = thiele.value_portfolio(spec, policies)
    exact = -book.durations(rates="interest")["pv01"].item() / 1e-4
    shocks = [f"interest {steps * step:+.10f}" for steps in (2, 1, -1, -2)]
    reserves = thiele.sensitivities(spec, policies, shocks=shocks).table["reserve"].to_numpy()[-4:]
    difference = reserves @ [-1, 8, -8, 1] / (12 * step)
    if not abs(exact / difference - 1) < 1e-6:
        sys.exit(f"the derivative by interest is {exact}, but differences give {difference}.")


def measure(name, scale, differentiating):
    """Print, as JSON, the time and the peak memory of one side."""
    import numpy as np

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        race = _race(name)
        policies = race.draw(np.random.default_rng(0), max(round(race.size * scale), 1))
        book = race.by_thiele(policies)
        rows = len(book.gradient()) if differentiating else 0
        work = book.gradient if differentiating else lambda: race.by_thiele(policies)
        seconds = min(_seconds(work) for _ in range(race.warm_runs))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        if differentiating and name != "guarantees":  # a shock cannot shift interest that has paths
            step = _STEP_OVER_SCENARIOS if name == "generated" else _STEP
            _check(race.by_thiele.args[0], policies.head(_SAMPLE), step)
    print(json.dumps([race.title, len(policies), rows, 1e6 * seconds / len(policies), peak / 1e6]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BOOKS)}")
    parser.add_argument("--scale", type=float, default=1, help="a share of each book's size")
    parser.add_argument("--side", choices=["valuation", "gradient"], help="measure one side in this process")
    given = parser.parse_args()
    if unknown := set(given.names) - set(BOOKS):
        parser.error(f"no book {', '.join(unknown)}. Choose from {', '.join(BOOKS)}.")
    if given.side:
        measure(given.names[0], given.scale, given.side == "gradient")
        return
    print(_HEADER, flush=True)
    for name in given.names or BOOKS:
        script, compiling = [sys.executable, __file__, name], os.environ | {"THIELE_COMPILE": "always"}
        subprocess.check_output([*script, "--scale", str(_WARMING), "--side", "gradient"], env=compiling)
        command = [*script, "--scale", str(given.scale), "--side"]
        (*_, valuing, memory), (title, size, rows, differentiating, peak) = (
            json.loads(subprocess.check_output([*command, side])) for side in ("valuation", "gradient")
        )
        times = f"{valuing:,.2f} | {differentiating:,.2f} | {differentiating / valuing:.1f}"
        print(f"| {title} | {size:,} | {rows:,} | {times} | {memory:.0f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
