"""Times `thiele.value_portfolio` beside other ways of valuing the same freshly drawn policies.

    python benchmarks/speed.py [NAME ...] [--scale 0.1] [--cpu]

It needs Thiele's `test` extra and heavylight 1.0.11. Each comparison runs in a process of its own with an
empty cache, so that its first run pays for imports and compiling.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median
from unittest.mock import patch

import books
import numpy as np
import polars as pl

import thiele

AGREEMENT = 1e-9  # of each policy's largest present value


@dataclass
class Contest:
    peer_name: str
    size: int
    spec: thiele.Spec
    draw: Callable
    peer: Callable
    sample: int | None = None  # a peer that takes policies one by one is timed on so many, and scaled up
    warm_runs: int = 3


def _heavylight(folder):
    import term_in_heavylight

    peer = partial(term_in_heavylight.value, basis=books.assumptions())
    spec, draw = books.term_spec(folder, rated=False), partial(books.term_policies, rated=False)
    return Contest("heavylight, memory-optimised", 1_000_000, spec, draw, peer, warm_runs=1)


def _by_hand(folder):
    import term_by_hand

    peer = partial(term_by_hand.value, basis=books.assumptions())
    spec, draw = books.term_spec(folder, rated=True), partial(books.term_policies, rated=True)
    return Contest("Numba by hand", 1_000_000, spec, draw, peer, warm_runs=7)


def _scipy(_):
    from disability_in_scipy import value

    return Contest("SciPy's DOP853", 100_000, books.disability_spec(), books.disability_policies, value, 1000)


def _uncompiled(spec, draw, _, size=100_000, sample=1000):
    def peer(policies):
        with patch.dict(os.environ, THIELE_COMPILE="never"):
            return _figures(thiele.value_portfolio(spec(), policies))

    return Contest("Thiele without compiling", size, spec(), draw, peer, sample, warm_runs=1)


CONTESTS = {
    "term": _heavylight,
    "rated-term": _by_hand,
    "disability": _scipy,
    "exact-dates": partial(_uncompiled, books.dated_spec, books.dated_policies),
    "couples": partial(_uncompiled, books.couples_spec, books.couples),
    "surrenders": partial(_uncompiled, books.surrender_spec, books.dated_policies),
    "waiting": partial(_uncompiled, books.waiting_spec, books.disability_policies, size=10_000),
    # Members share work, so a sample would not scale up fairly.
    "scheme": partial(_uncompiled, books.scheme_spec, books.members, sample=None),
}


def _figures(book):
    if len(book.rejected):
        sys.exit(f"Policies were rejected: {book.rejected}")
    figures = book.policies.select(pl.col("^pv_.*$").name.map(lambda name: name.removeprefix("pv_")))
    if "maintenance" in figures.columns:
        figures = figures.with_columns(expenses=pl.col("acquisition") + pl.col("maintenance"))
    return figures


def _gap(book, theirs):
    ours, theirs = _figures(book).select(theirs.columns).head(len(theirs)).to_numpy(), theirs.to_numpy()
    return (np.abs(ours - theirs).max(axis=1) / np.maximum(np.abs(theirs).max(axis=1), 1e-300)).max()


def compare(name, scale, clock):
    def timed(function, *arguments):
        start = clock()
        return function(*arguments), clock() - start

    with tempfile.TemporaryDirectory() as folder:
        os.environ["THIELE_CACHE"] = folder
        contest = CONTESTS[name](folder)
        size, runs = round(contest.size * scale), []
        for seed in range(1 + contest.warm_runs):
            policies = contest.draw(size, seed)
            sample = policies.head(contest.sample or size)
            book, ours = timed(thiele.value_portfolio, contest.spec, policies)
            figures, theirs = timed(contest.peer, sample)
            if not (gap := _gap(book, figures)) <= AGREEMENT:
                sys.exit(f"{name}: the two sides differ by {gap:.1e}.")
            runs.append((ours, theirs * size / len(sample), gap))
    ours, theirs, gaps = zip(*runs, strict=True)
    print(f"{name}: {size:,} policies beside {contest.peer_name}; they agree to {max(gaps):.0e}")
    for label, own, other in (("first", ours[0], theirs[0]), ("warm", median(ours[1:]), median(theirs[1:]))):
        print(
            f"  {label:5}  Thiele {own:7.3f} s   other {other:8.3f} s   ratio {other / own:8.2f}", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CONTESTS)}")
    parser.add_argument("--scale", type=float, default=1, help="a share of each book's size")
    parser.add_argument("--cpu", action="store_true", help="count processor time, as on a busy machine")
    given = parser.parse_args()
    if unknown := set(given.names) - set(CONTESTS):
        parser.error(f"no comparison {', '.join(unknown)}")
    if len(given.names) == 1:
        compare(given.names[0], given.scale, time.process_time if given.cpu else time.perf_counter)
        return
    options = ["--scale", str(given.scale), *["--cpu"] * given.cpu]
    statuses = [subprocess.call([sys.executable, __file__, n, *options]) for n in given.names or CONTESTS]
    sys.exit(any(statuses))


if __name__ == "__main__":
    main()
