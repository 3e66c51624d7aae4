"""The risk adjustment as a cost of capital, from the run-off of a regime's capital requirement."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....solvers.close import run_off
from ....solvers.close.ifrs17.expected_risk import MONTHS_AHEAD
from ....specs.errors import ThieleError, at_key, show
from ...policy.cohort import locate_errors
from ..capital.call import find_regime
from ..capital.run import MARGIN, CapitalOptions, CapitalRun
from ..dated_books import DatedBook
from .chunk_sums import GivenRisk
from .plans import AccountsRequest


def written_rate(written: object, key: str, lowest: float = 0) -> float:
    """Read a rate such as 0.05 or "5%", which must lie above `lowest` and below 100%."""
    text = str(written).strip()
    try:
        rate = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        rate = lowest
    if not lowest < rate < 1:
        raise ThieleError(
            f'{show(written)} is not a rate above {lowest:.0%} and below 100%. Write 0.05 or "5%".', key=key
        )
    return rate


def cost_of_capital(
    book: DatedBook, requests: Mapping[str, AccountsRequest], notes: list[str]
) -> dict[str, GivenRisk]:
    """Give the risk adjustment of each spec that names a regime, by its label, and add to the `notes`.

    Specs with the same regime and cost are stressed together, and so share the benefit of diversification.
    """
    together: dict[tuple[str, float | None], list[str]] = {}
    for label, request in requests.items():
        if (adjustment := request.terms.risk_adjustment) and adjustment.regime is not None:
            home = request.spec.origin("ifrs17.risk_adjustment.regime")[0]
            path = (home.parent if home else Path()) / adjustment.regime
            with locate_errors(request.spec):
                cost = (
                    None
                    if adjustment.cost is None
                    else written_rate(adjustment.cost, "ifrs17.risk_adjustment.cost")
                )
            together.setdefault((str(path) if path.is_file() else adjustment.regime, cost), []).append(label)
    given: dict[str, GivenRisk] = {}
    for (source, cost), labels in together.items():
        with locate_errors(requests[labels[0]].spec), at_key("ifrs17.risk_adjustment.regime"):
            regime = find_regime(source)
            if regime.margin is None:
                raise ThieleError("this regime has no [margin], so it has no cost of capital. Add one.")
        if cost is not None:
            regime = regime.model_copy(update={"margin": regime.margin.model_copy(update={"cost": cost})})
        gross = {label: book.specs[label].model_copy(update={"treaties": ()}) for label in labels}
        given |= dict.fromkeys(
            labels,
            _risk_margin(CapitalRun(replace(book, specs=gross), CapitalOptions(regime, margin_only=True))),
        )
        notes.append(
            f"The risk adjustment is the risk margin of {regime.name}, gross of reinsurance. It is shared "
            "between policies by the size of their losses in its stresses, and runs off as the book's does."
        )
    return given


def _risk_margin(run: CapitalRun) -> GivenRisk:
    import polars as pl

    capital, margin, curve = run.result(), run.margin, run.interest.curve
    if capital.risk_margin is None or capital.run_off is None or margin is None or curve is None:
        raise ThieleError(
            f"there is no cost of capital: {run.impossible[MARGIN]}", key="ifrs17.risk_adjustment"
        )
    total, losses = capital.risk_margin, capital.policies
    stresses = [name for name in run.held if name in run.names and name in losses.columns]
    sizes = np.zeros(len(losses))
    for name in stresses:
        sizes = np.hypot(sizes, np.maximum(losses[name].fill_null(0).to_numpy(), 0))
    sizes = sizes if sizes.any() else sizes + 1
    shares = losses.select("id").with_columns(ra=pl.Series(total * sizes / np.sum(sizes)))
    shares = shares.with_columns(pl.col("ra").mean().over("id"))  # the rows of one contract are in one group
    amounts = pl.concat([shares, capital.rejected.select("id", "cause")], how="diagonal").unique(
        "id", keep="first"
    )
    # A year on, the regime's weights count from that date, so the margin is not just today's less its cost.
    later = capital.run_off["scr"].to_numpy()[1:]
    weights = run.formulas.weights(np.arange(len(later), dtype=float))
    costs = (
        run_off.cost_of_capital(later, margin.cost, weights, curve.basic.rolled(1)) if later.any() else later
    )
    after_a_year = costs.sum() / total if total else 0.0
    return GivenRisk(amounts, np.maximum(1 + (after_a_year - 1) * np.arange(MONTHS_AHEAD + 1) / 12, 0))
