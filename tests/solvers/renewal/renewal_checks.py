"""Ways to value a book by renewal equations and without them, and to compare the two."""

import numpy as np
from without_renewal import without_renewal

import thiele

Q = [round(0.0004 * 1.08**k, 6) for k in range(100)] + [1]


def by_renewal(model, policies):
    """The present values by (policy, payment), having checked that renewal equations gave them all."""
    book = thiele.value_portfolio(model, policies)
    assert book.stats["values"]["renewal"] == len(policies)
    return book.policies.select("^pv_.*$").to_numpy()


def by_reference(model, policies, monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", "never")
    with without_renewal():
        book = thiele.value_portfolio(model, policies)
    assert book.stats["values"]["renewal"] == 0
    return book.policies.select("^pv_.*$").to_numpy()


def gap(ours, theirs):
    return (np.abs(ours - theirs).max(axis=1) / np.maximum(np.abs(theirs).max(axis=1), 1e-300)).max()


def flows_by_policy(model, policies, frequency, method):
    """The cash flows and reserves by policy, each as an array by (period, column)."""
    book = thiele.value_portfolio(model, policies)
    flows = book.cashflows(frequency, by="id")
    assert book.stats["cashflows"][method] == len(policies)
    return [part.drop("id", "t").to_numpy() for part in flows.partition_by("id")]


def flow_gap(ours, theirs):
    """The largest difference in any period, over the policy's largest total of a payment, or reserve."""
    gaps = []
    for one, other in zip(ours, theirs, strict=True):
        periods = max(len(one), len(other))
        one, other = (np.pad(flows, ((0, periods - len(flows)), (0, 0))) for flows in (one, other))
        gaps.append(np.abs(one - other).max() / max(other[:, :-1].sum(axis=0).max(), np.abs(other).max()))
    return max(gaps)
