"""How a file is understood, for people to check before they put it in a spec."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

from ...errors import ThieleError, ThieleWarning
from ...language.base import validate
from ...language.basis import Ultimate
from ...language.sources import ColumnOptions, FileOptions, ImprovementHolds
from ..policies.policy_file import PolicyFile
from ..rates.labels import names_birth_year
from ..sheets.find_grids import find_grids
from ..sheets.sources import ChoiceNeeded, OpenedFile, repeat_warnings
from ..sheets.wording import names_age, names_policy_field
from .curve import CURVE_KEYS, declares_curve, describe_curve, looks_like_curve
from .description import PREVIEW, Description, FileKind, SpecKeys
from .rates import RATE_KEYS, describe_improvement, describe_rates


def column_options(keys: Mapping[str, Any]) -> ColumnOptions:
    """Those of `keys` that say where a file's figures are."""
    others = ("holds", *RATE_KEYS, *CURVE_KEYS)
    return validate(ColumnOptions, {key: value for key, value in keys.items() if key not in others})


def describe(
    source: OpenedFile, keys: SpecKeys, kind: FileKind | None, open_other: Callable[[Ultimate], OpenedFile]
) -> Description:
    """How `source` is read with `keys`. Where they leave a choice open, the first is taken and noted.

    `open_other` opens the file that holds a select table's ultimate rates.
    """
    keys = dict(keys)
    notes: list[str] = []
    describers: dict[FileKind, Callable[[OpenedFile, ColumnOptions, SpecKeys, list[str]], Description]] = {
        "rates": partial(describe_rates, open_other=open_other),
        "improvement": describe_improvement,
        "curve": describe_curve,
        "policies": _policies,
    }
    for _ in range(8):
        options = column_options(keys)
        try:
            with warnings.catch_warnings(action="ignore", category=ThieleWarning):
                taken_for = kind or _declared_kind(keys) or _guess(source, options)
            with warnings.catch_warnings(record=True, action="always") as caught:
                description = describers[taken_for](source, options, keys, notes)
        except ChoiceNeeded as choice:
            if choice.option == "where":
                keys["where"] = {**keys.get("where", {}), **choice.example}
            elif keys.get(choice.option) != choice.example:
                keys[choice.option] = choice.example
            else:
                raise
            notes.append(choice.message)
            continue
        repeat_warnings(messages := [warning.message for warning in caught])
        ours = tuple(dict.fromkeys(str(m) for m in messages if isinstance(m, ThieleWarning)))
        # What a policy file warns of is its rows, and no guess of its layout.
        return description if taken_for == "policies" else replace(description, warnings=ours)
    raise source.error("it leaves too many choices. Name the table with sheet and cells.")


def _declared_kind(keys: SpecKeys) -> FileKind | None:
    if keys.get("holds") in get_args(ImprovementHolds):
        return "improvement"
    if declares_curve(keys):
        return "curve"
    by_rate_axis = {keys.get("down"), keys.get("across")} & {"age", "birth-year"}
    return "rates" if keys.keys() & RATE_KEYS or (by_rate_axis and "holds" in keys) else None


def _guess(source: OpenedFile, options: ColumnOptions) -> FileKind:
    if about := source.sheets[0].catalogue:
        return "improvement" if about.content == "improvement" else "rates"
    try:
        columns = PolicyFile(source, FileOptions(**_file_keys(options, where={}))).columns
    except ThieleError:
        columns = ()
    declared = options.cells or options.down or options.across
    # A table of rates may have years of birth too, but as a further label beside its ages.
    generations = any(map(names_birth_year, columns))
    if not declared and any(
        names_policy_field(c) and not (generations and names_birth_year(c)) for c in columns
    ):
        return "policies"
    grid = find_grids(source, options)[0]
    said = " ".join((Path(source.name).name, grid.sheet.name, *grid.titles, *grid.names)).lower()
    improvement = re.search(r"improv|\bscale (mp|aa|bb|g2)", said)
    by_age = grid.first_column(names_age) is not None or "age" in (options.down, options.across)
    if by_age or improvement or re.search(r"\b(ages?|death|mortality)\b", said):
        return "improvement" if improvement else "rates"
    return "curve" if looks_like_curve(grid) else "rates"


def _file_keys(options: ColumnOptions, **changed: object) -> SpecKeys:
    return {**{key: getattr(options, key) for key in FileOptions.model_fields}, **changed}


def _policies(source: OpenedFile, options: ColumnOptions, keys: SpecKeys, notes: list[str]) -> Description:
    file = PolicyFile(source, FileOptions(**_file_keys(options)))
    preview, count = [list(file.columns)], 0
    for rows in file.chunks(200_000):
        if not count:
            columns = [rows.text(column).head(PREVIEW) for column in file.columns]
            preview += map(list, zip(*columns, strict=True))
        count += rows.size
    facts = {"Name": Path(source.name).name, "Holds": f"{count:,} {'policy' if count == 1 else 'policies'}"}
    keys = {key: value for key, value in keys.items() if key in FileOptions.model_fields}
    return Description("policies", facts | {"Columns": ", ".join(file.columns)}, preview, keys, notes)
