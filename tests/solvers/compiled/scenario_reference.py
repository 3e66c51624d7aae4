"""The figures of a book over scenarios, beside those that NumPy gives one scenario at a time."""

import numpy as np
from both_ways import compiling

import thiele
from thiele.solvers import engine


def cohort_of(book):
    """The model, policies, queries and weights of a book that has one cohort, as the engine takes them."""
    ((_, cohort),) = book._held._chunks[0].cohorts
    return cohort.model, cohort.policies, cohort.queries, cohort.weights


def one_at_a_time(spec, policies, count, frequency):
    """Present values by (scenario, policy, payment), and cash flows by (payment, scenario, period)."""
    values, flows = [], np.zeros((1, 1, 0))
    for number in range(count):
        with compiling("never"):
            book = thiele.value_portfolio(spec, policies, scenario=number + 1)
            assert book.rejected.is_empty(), book.rejected.rows()
            names = [name.removeprefix("pv_") for name in book.policies.select("^pv_.*$").columns]
            own = book.cashflows(frequency).select(names).to_numpy().T
        values.append(book.policies.select("^pv_.*$").to_numpy())
        part = np.zeros((len(own), count, own.shape[1]))
        part[:, number] = own
        flows = engine.added(flows, part) if number else part
    return np.array(values), flows


def gap(ours, theirs):
    """The largest difference, relative to the largest figure. The last axes may differ in length."""
    return np.abs(engine.added(ours, -theirs)).max() / np.abs(theirs).max()


def gaps_to_the_reference(spec, policies, frequency=4):
    """The gaps in means, totals, mean cash flows and cash flows by scenario; and the book's `stats`."""
    with compiling("always"):
        book = thiele.value_portfolio(spec, policies)
        assert book.rejected.is_empty(), book.rejected.rows()
        model, *_ = cohort = cohort_of(book)
        mean_flows = book.cashflows(frequency).select(model.payments).to_numpy().T
        totals = engine.values_by_scenario(*cohort)[1].values
        flows = engine.project_by_scenario(*cohort, frequency)[2]
    weights = model.scenarios.weights
    values, their_flows = one_at_a_time(spec, policies, len(weights), frequency)
    means = zip(book.policies.select("^pv_.*$").to_numpy(), np.tensordot(weights, values, 1), strict=True)
    gaps = [max(gap(ours, theirs) for ours, theirs in means), gap(totals, values.sum(axis=1).T)]
    return [
        *gaps,
        gap(mean_flows, np.einsum("psk,s->pk", their_flows, weights)),
        gap(flows, their_flows),
    ], book.stats
