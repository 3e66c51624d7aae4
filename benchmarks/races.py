"""The races that speed.py runs. Each is made in the folder that is to hold its tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import books
import disability_in_scipy
import guarantees
import numpy as np
import polars as pl
import term_by_hand
from office import annuities, assumptions, endowments, incomes, scheme, universal_life

import thiele


def _policy_gap(book, reserves):
    """The largest difference in a reserve, over that policy's largest present value."""
    sizes = np.abs(book.policies.select("^pv_.*$").to_numpy()).max(axis=1)
    return (np.abs(book.policies["reserve"].to_numpy() - reserves) / sizes).max()


def _payment_gap(book, theirs):
    """The largest difference in a present value, over that policy's largest."""
    ours = book.policies.select(pl.col("^pv_.*$").name.map(lambda name: name.removeprefix("pv_")))
    if "maintenance" in ours.columns:
        ours = ours.with_columns(expenses=pl.col("acquisition") + pl.col("maintenance"))
    ours, theirs = ours.select(theirs.columns).head(len(theirs)).to_numpy(), theirs.to_numpy()
    return (np.abs(ours - theirs).max(axis=1) / np.maximum(np.abs(theirs).max(axis=1), 1e-300)).max()


def _flow_gap(ours, theirs):
    """The largest difference in a month's payment, over that payment's largest month."""
    padded = {name: np.pad(ours[name], (0, len(flow) - len(ours))) for name, flow in theirs.items()}
    return np.max([np.abs(padded[name] - flow).max() / flow.max() for name, flow in theirs.items()])


def _total_gap(ours, theirs):
    return np.abs(ours.table["reserve"].to_numpy() / theirs - 1).max()


@dataclass
class Race:
    """Two ways to value a frame of policies. `draw` makes one from a random generator and a size."""

    title: str
    size: int
    draw: Callable
    by_thiele: Callable
    by_other: Callable
    gap: Callable = _policy_gap  # between the two results
    agreement: float = 1e-9
    other: str = "Numba"
    sample: int | None = None  # the other side is timed on only so many policies, if it takes them one by one
    warm_runs: int = 3


def _values(spec, policies, **options):
    book = thiele.value_portfolio(spec, policies, **options)
    if len(book.rejected):
        raise SystemExit(f"Policies were rejected: {book.rejected}")
    return book


def _monthly_flows(spec, policies):
    return _values(spec, policies, cashflows=12).cashflows(12)


def _shocks(spec, policies):
    return thiele.sensitivities(spec, policies, shocks=list(endowments.SHOCKS))


def _office(title, size, spec, draw, loop, by_thiele=_values, **options):
    def make():
        assumptions.write_files()
        return Race(title, size, draw, partial(by_thiele, thiele.load(spec)), loop, **options)

    return make


def _rated_term(title, spelling=None):
    spec = books.term_spec(".", rated=True, spelling=spelling)
    loop = partial(term_by_hand.value, basis=books.assumptions(), uniform=spelling == "uniform")
    draw = partial(books.term_policies, rated=True)
    return Race(title, 1_000_000, draw, partial(_values, spec), loop, _payment_gap)


def _guarantees():
    paths = guarantees.paths()
    return Race(
        f"Guarantees and dynamic lapses, over {guarantees.SCENARIOS:,} scenarios",
        5000,
        guarantees.holders,
        partial(_values, thiele.load(guarantees.spec(*paths))),
        lambda policies: guarantees.value(policies, *paths),
        _payment_gap,
    )


def _heavylight():
    import term_in_heavylight

    return Race(
        "BasicTerm_ME as lifelib has it",
        500_000,
        partial(books.term_policies, rated=False),
        partial(_values, books.term_spec(".", rated=False)),
        partial(term_in_heavylight.value, basis=books.assumptions()),
        _payment_gap,
        other="heavylight",
        warm_runs=1,
    )


def _scipy():
    return Race(
        "Disability with recovery, in continuous time",
        100_000,
        books.disability_policies,
        partial(_values, books.disability_spec()),
        disability_in_scipy.value,
        _payment_gap,
        other="SciPy",
        sample=500,
    )


def _capital(title, run_off, warm_runs):
    assumptions.write_files()
    spec = thiele.load(endowments.GIVEN)
    return Race(
        title,
        100_000,
        endowments.savers,
        lambda policies: thiele.capital(spec, policies, "solvency2-2016", run_off),
        partial(_values, spec),
        lambda capital, book: abs(capital.best_estimate / book.totals["reserve"] - 1),
        other="one valuation",
        warm_runs=warm_runs,
    )


_ANNUITIES = annuities.SINGLE, annuities.annuitants
_ENDOWMENTS = endowments.GIVEN, endowments.savers
RACES = {
    "annuity": _office("Annuities in payment", 300_000, *_ANNUITIES, annuities.value_single),
    "two-lives": _office(
        "Annuities on two lives", 200_000, annuities.JOINT, annuities.couples, annuities.value_joint
    ),
    "endowment": _office("Endowments with lapses and expenses", 300_000, *_ENDOWMENTS, endowments.value),
    "priced": _office(
        "The same, priced, with surrenders from the pricing reserve",
        100_000,
        endowments.PRICED,
        endowments.unpriced_savers,
        endowments.value,
    ),
    "universal-life": _office(
        "Universal life", 100_000, universal_life.SPEC, universal_life.holders, universal_life.value
    ),
    "scheme": _office(
        "A final-salary scheme", 20_000, scheme.SPEC, scheme.members, scheme.value, warm_runs=2
    ),
    "income": _office(
        "Income protection, with recovery by duration",
        2000,
        incomes.SPEC,
        incomes.earners,
        incomes.value,
        agreement=1e-3,
        warm_runs=1,
    ),
    "annuity-flows": _office(
        "The annuities, with monthly cash flows",
        200_000,
        *_ANNUITIES,
        annuities.project_single,
        _monthly_flows,
        gap=_flow_gap,
    ),
    "endowment-flows": _office(
        "The endowments, with monthly cash flows",
        200_000,
        *_ENDOWMENTS,
        endowments.project,
        _monthly_flows,
        gap=_flow_gap,
    ),
    "shocks": _office(
        "The endowments, with ten shocks",
        100_000,
        *_ENDOWMENTS,
        endowments.shock,
        _shocks,
        gap=_total_gap,
        warm_runs=2,
    ),
    "capital": partial(_capital, "The endowments' capital, with a proportional margin", "proportional", 3),
    "capital-exact": partial(_capital, "The same, with the exact margin", "exact", 2),
    "guarantees": _guarantees,
    "term": partial(_rated_term, "lifelib's BasicTerm_ME, with a rating for each policy"),
    "term-continuous": partial(_rated_term, "The same, with death as a continuous rate", "continuous"),
    "term-uniform": partial(_rated_term, "The same, with `fractional` left at its default", "uniform"),
    "heavylight": _heavylight,
    "scipy": _scipy,
}
