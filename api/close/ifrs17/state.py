"""What one close leaves for the next, and its file: JSON with a version, which every later release opens."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ....solvers.close.ifrs17.flows import Flows, Item
from ....solvers.close.ifrs17.groups import Estimate, Group, Method
from ....specs.errors import ThieleError, show
from ....specs.language.base import Frozen, validate
from ....specs.model.term_structure import TermStructure
from .membership import Membership, no_members

FORMAT, VERSION = "thiele-ifrs17-state", 1
_BALANCES = (
    "csm",
    "loss_component",
    "acquisition",
    "unearned",
    "outstanding",
    "outstanding_ra",
    "oci_balance",
)
_FLOW_COLUMNS = ("amount", "start", "end", "paid", "in_arrears")


@dataclass(frozen=True)
class CloseState:
    """The `groups` at a close that is `elapsed` years after the first, on the date `day` or None.

    `by` has the names that the groups were made from, and `products` those of the specs. Both are empty if
    the close was of a table of cash flows.
    """

    groups: Mapping[str, Group] = field(default_factory=dict)
    membership: Membership = field(default_factory=Membership)
    elapsed: float = 0.0
    day: date | None = None
    by: tuple[str, ...] = ()
    products: tuple[str, ...] = ()


class _Columns(Frozen):
    """A table as a list for each column."""

    @model_validator(mode="after")
    def _same_length(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("its lists differ in length.")
        return self


class _SavedFlows(_Columns):
    amount: list[float]
    start: list[float]
    end: list[float]
    paid: list[float]
    in_arrears: list[bool]


class _SavedRisk(_Columns):
    t: Annotated[list[float], Field(min_length=1)]
    ra: list[float]


class _SavedMembers(_Columns):
    id: list[str]
    group: list[str]
    entry: list[float]


class _SavedGroup(Frozen):
    method: Method
    pv: float
    ra: float
    csm: float
    loss_component: float
    acquisition: float
    unearned: float
    outstanding: float
    outstanding_ra: float
    oci_balance: float
    cover_end: float | None
    locked_in: dict[str, Any]
    expected_ra: _SavedRisk
    expected: dict[
        Literal["premium", "acquisition", "expense", "claim", "investment_component", "coverage_units"],
        _SavedFlows,
    ]


class _SavedState(Frozen):
    format: str
    version: int
    valuation_date: date | None
    first_date: date | None
    elapsed: float
    by: tuple[str, ...]
    products: tuple[str, ...]
    opened: dict[str, float]
    groups: dict[str, _SavedGroup]
    members: _SavedMembers
    checksum: str | None = None

    @model_validator(mode="after")
    def _members_fit(self) -> Self:
        if len(set(self.members.id)) < len(self.members.id):
            raise ValueError("a member is listed twice.")
        if lacking := set(self.members.group) - self.groups.keys():
            raise ValueError(f"the group {show(min(lacking))} has members, but no balances.")
        return self


def state_as_json(state: CloseState) -> bytes:
    """Write a state as JSON, in which every number reads back exactly."""
    began = state.membership.began
    data = {
        "format": FORMAT,
        "version": VERSION,
        "valuation_date": state.day and state.day.isoformat(),
        "first_date": began and began.isoformat(),
        "elapsed": state.elapsed,
        "by": state.by,
        "products": state.products,
        "opened": dict(state.membership.opened),
        "groups": {name: _group_as_data(group) for name, group in state.groups.items()},
        "members": state.membership.members.to_dict(as_series=False),
    }
    data["checksum"] = _checksum(json.dumps(data))
    return json.dumps(data, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _checksum(text: str | bytes) -> str:
    """Digest the data of a JSON object, less any checksum, whatever its layout and the order of its keys."""
    data = json.loads(text, parse_int=float)
    data.pop("checksum", None)
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _group_as_data(group: Group) -> dict[str, Any]:
    estimate, flows = group.estimate, group.estimate.flows
    return {
        "method": asdict(group.method),
        "pv": estimate.pv,
        "ra": estimate.ra,
        **{name: getattr(group, name) for name in _BALANCES},
        "cover_end": estimate.cover_end if np.isfinite(estimate.cover_end) else None,
        "locked_in": group.locked.to_data(),
        "expected_ra": {"t": estimate.later_times.tolist(), "ra": estimate.later_ra.tolist()},
        "expected": {
            item.name.lower(): {
                name: getattr(flows, name)[flows.item == item].tolist() for name in _FLOW_COLUMNS
            }
            for item in Item
        },
    }


def read_state(path: Path) -> CloseState:
    """Read a saved state, or raise an error that names the file and says what is wrong with it."""
    import polars as pl

    way_out = "Give the file that the last close saved, as it was written."
    try:
        data = json.loads(content := path.read_bytes())
    except OSError as error:
        raise ThieleError(f"cannot be read: {error.strerror or error}. {way_out}", file=path) from None
    except (ValueError, RecursionError):
        raise ThieleError(f"this is not a saved close, or it is cut short. {way_out}", file=path) from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ThieleError(
            f"this is not a saved close. Results that --out wrote are not one. {way_out}", file=path
        )
    if data.get("version") != VERSION:
        message = (
            f"this has the format's version {show(data.get('version'))}, and this release reads {VERSION}."
        )
        is_newer = isinstance(data.get("version"), int) and data["version"] > VERSION
        raise ThieleError(f"{message} {'Upgrade Thiele.' if is_newer else way_out}", file=path)
    try:
        saved = validate(_SavedState, data)
        groups = {name: _group(group) for name, group in saved.groups.items()}
    except ThieleError as error:
        fault = ": ".join(filter(None, (error.key, error.message.split(". ")[0].rstrip("."))))
        raise ThieleError(f"the saved close is damaged ({fault}). {way_out}", file=path) from None
    if saved.checksum is not None and saved.checksum != _checksum(content):
        message = f"this has been changed since it was saved. {way_out}"
        raise ThieleError(f"{message} If the change was meant, remove the key checksum.", file=path)
    members = pl.DataFrame(dict(saved.members), schema=no_members().schema)
    membership = Membership(members, saved.opened, saved.first_date)
    return CloseState(groups, membership, saved.elapsed, saved.valuation_date, saved.by, saved.products)


def _group(saved: _SavedGroup) -> Group:
    flows = Flows.joined(
        Flows(
            np.full(len(columns.amount), int(Item[name.upper()])),
            *(
                np.array(getattr(columns, f.name), bool if f.name == "in_arrears" else float)
                for f in fields(Flows)[1:]
            ),
        )
        for name, columns in saved.expected.items()
    )
    later = np.array(saved.expected_ra.t), np.array(saved.expected_ra.ra)
    estimate = Estimate(
        flows, saved.pv, saved.ra, *later, -np.inf if saved.cover_end is None else saved.cover_end
    )
    balances = {name: getattr(saved, name) for name in _BALANCES}
    return Group(saved.method, estimate, TermStructure.from_data(saved.locked_in), **balances)
