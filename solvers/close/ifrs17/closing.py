"""The close of all the groups of a book, and their balances when the accounts begin on a book in force."""

from collections.abc import Mapping
from dataclasses import replace

from ....specs.errors import ThieleError, show
from .allocation import close_by_allocation
from .groups import Estimate, Group, GroupData
from .margin import close_with_margin
from .period import GroupClose, Period, empty_group
from .recovery import Recovery, recovery, share_recovered


def close_groups(
    opening: Mapping[str, Group], data: Mapping[str, GroupData], years: float
) -> dict[str, GroupClose]:
    """Carry each group of `data` through a period of so many years, by its name and in that order.

    One that is not in `opening` starts in the period. Recognition is a period of 0 years.
    """
    closes: dict[str, GroupClose] = {}
    for name in sorted(data, key=lambda name: data[name].method.held):
        own = data[name]
        period = Period(opening.get(name) or empty_group(own, years), own, years)
        recovered = Recovery()
        if own.method.held:
            covered = [each for each in own.method.covers if each in data]
            share = share_recovered(own, [data[each] for each in covered])
            recovered = recovery(period.opening.loss_component, share, [closes[each] for each in covered])
        close = close_by_allocation if own.method.approach == "premium-allocation" else close_with_margin
        try:
            closes[name] = close(period, recovered)
        except ThieleError as error:
            raise ThieleError(f"group {show(name)}: {error.message}", key="actuals") from None
    return {name: closes[name] for name in data}


def carried_in(
    data: Mapping[str, GroupData], balances: Mapping[str, Mapping[str, float]]
) -> tuple[dict[str, Group], dict[str, GroupData]]:
    """Open the groups that have `balances`, by the names of a `Group`'s fields, without recognising them.

    This gives those groups, and the data with which a period of 0 years closes all. Reinsurance held that is
    given no loss component has its share of those that it covers.
    """
    groups = {
        name: replace(Group(data[name].method, data[name].closing, data[name].curve), **given)  # type: ignore[arg-type]
        for name, given in balances.items()
    }
    for name, group in groups.items():
        if group.method.approach == "premium-allocation" and not group.method.held:
            shortfall = group.estimate.pv + group.estimate.ra - group.remaining_coverage
            groups[name] = replace(group, loss_component=max(shortfall, 0.0))
    for name, group in groups.items():
        if group.method.held and "loss_component" not in balances[name]:
            covered = [each for each in group.method.covers if each in groups]
            share = share_recovered(data[name], [data[each] for each in covered])
            groups[name] = replace(
                group, loss_component=-share * sum(groups[n].loss_component for n in covered)
            )
    return groups, {
        name: replace(own, joining=Estimate()) if name in groups else own for name, own in data.items()
    }
