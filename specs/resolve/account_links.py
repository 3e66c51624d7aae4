"""Which accounts read which, and so which of them must be carried from date to date together."""

from collections.abc import Iterable, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

from ..errors import ThieleError, show, suggest
from ..language.updates import Update, assignments_of
from .fields import FieldFormula
from .names import BasisEntry, NamedAccount, NamedFormula, mentions
from .scope import Scope


def unknown_accounts(updates: Sequence[tuple[str, Update]], accounts: Sequence[str]) -> Iterator[ThieleError]:
    """Yield an error for each assignment to a name that is not among `accounts`."""
    for key, update in updates:
        for place, (name, _) in enumerate(assignments_of(update), 1):
            if name not in accounts:
                known = suggest(name, accounts, "Accounts") + " " if accounts else ""
                message = f"no account {show(name)}. {known}To open one, add {name} = {{}} to [accounts]."
                yield ThieleError(message, key=f"{key}.set[{place}]")


def accounts_read(scope: Scope, written: object) -> set[str]:
    """The accounts that the formulas in `written` name, even through other formulas, fields or the basis."""
    accounts, seen, waiting = set[str](), set[str](), [written]
    while waiting:
        for name in {name for name, _ in mentions(waiting.pop())} - seen:
            seen.add(name)
            meaning, setting = scope.meanings.get(name), scope.fields.settings.get(name)
            if isinstance(meaning, NamedAccount):
                accounts.add(name)
            elif isinstance(meaning, NamedFormula):
                waiting.append(meaning.body)
            elif isinstance(meaning, BasisEntry):
                waiting.append([meaning.entry, *(options for _, options in meaning.options)])
            elif isinstance(setting, FieldFormula):
                waiting.append(setting.source)
    return accounts


def updated_together(scope: Scope) -> list[str]:
    """The accounts that are carried together because of the updates, in the order in which they are defined.

    They are those that an update assigns, and of the accounts that read one of those, any that changes on
    dates or is read by the others in its turn.
    """
    accounts = {name: m.account for name, m in scope.meanings.items() if isinstance(m, NamedAccount)}
    updates = [update for _, update in scope.updates]
    members = {name for update in updates for name, _ in assignments_of(update)}
    read_by = {name: accounts_read(scope, [each.growth, each.change]) for name, each in accounts.items()}
    followers = set(members)
    while more := {name for name in accounts if read_by[name] & followers} - followers:
        followers |= more
    members |= followers & accounts_read(scope, updates)
    members |= {
        name for name in followers if accounts[name].change != 0 and accounts[name].frequency != "continuous"
    }
    while more := followers.intersection(n for name in members for n in read_by.get(name, ())) - members:
        members |= more
    return [name for name in accounts if name in members]


def read_first(read_by: dict[str, Iterable[str]], scope: Scope) -> list[str]:
    """Order accounts so that each comes after those that it reads, or refuse them if they form a circle."""
    try:
        return list(TopologicalSorter({name: sorted(read) for name, read in read_by.items()}).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise ThieleError(
            f"these are defined in a circle: {' -> '.join(circle)}. Write the change as an [[update]].",
            key=scope.meanings[circle[0]].key,
        ) from None
