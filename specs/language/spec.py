"""A whole spec, as frozen data."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PrivateAttr

from ..errors import ThieleError, shorten, show, together
from .base import Formula, Names
from .basis import Entry
from .contract import Terms
from .ifrs17 import Ifrs17Terms
from .lines import line_of
from .scenarios import ScenarioSettings
from .sources import FileOptions
from .treaty import Treaty

Origin = tuple[Path | None, str]


def _codes_as_text(codes: Any) -> Any:
    if not isinstance(codes, Mapping) or not codes:
        raise ValueError('give each code with its value, as in { 0 = "male", 1 = "female" }.')
    for code, value in codes.items():
        if not isinstance(value, str | int | float) or value != value:
            raise ValueError(
                f"the code {show(code)} should stand for one number or word. Quote 1.5 as a code."
            )
    return {show(code) if isinstance(code, bool) else str(code): value for code, value in codes.items()}


_Codes = Annotated[dict[str, bool | float | str], BeforeValidator(_codes_as_text)]


class PortfolioLayout(FileOptions):
    """How a policy file's columns map to policy fields."""

    id: str | None = Field(None, description="The column that identifies a policy.")
    columns: dict[str, str | Formula] = Field(
        {}, description="For each field, the column that gives it, or a formula of columns."
    )
    codes: dict[str, _Codes] = Field(
        {}, description="For each field, the value that each of the file's codes stands for."
    )
    unused: Names = Field(
        (), description='Columns that are left unused on purpose, or "*" for all that nothing reads.'
    )


class Spec(Terms):
    """A product, its policy and its assumptions. `thiele.load` makes one."""

    format: Literal[1] = 1
    product: str
    policy: dict[str, Any] = {}
    bases: dict[str, dict[str, Entry]] = {}
    treaties: tuple[Treaty, ...] = Field((), alias="treaty")
    portfolio: PortfolioLayout = PortfolioLayout()
    scenarios: ScenarioSettings = ScenarioSettings()
    ifrs17: Ifrs17Terms | None = None

    # By key, the file that it was read from and its key there; "" stands for the spec's own file.
    _origins: dict[str, Origin] = PrivateAttr(default_factory=dict)
    # The text of each file read, for the lines of errors; None stands for text that came from no file.
    _texts: dict[Path | None, str] = PrivateAttr(default_factory=dict)
    # The values that were set for one run in place of those in the files, by dotted key.
    _settings: dict[str, Any] = PrivateAttr(default_factory=dict)

    def __repr__(self) -> str:
        file, _ = self.origin("")
        bases = f", bases: {', '.join(self.bases)}" if self.bases else ""
        return f"<Spec of {self.product}{f' from {file.name}' if file else ''}{bases}>"

    def origin(self, key: str) -> Origin:
        """The file that holds `key`, as an absolute path, and the key as that file has it."""
        return find_origin(self._origins, key)

    def locate(self, error: ThieleError) -> ThieleError:
        """`error`, naming the file and line that hold its key."""
        return locate(self._origins, error, self._texts)

    def files(self) -> list[Path]:
        """The spec's own file and those that it includes."""
        return [path for path in self._texts if path is not None]


def find_origin(origins: Mapping[str, Origin], key: str) -> Origin:
    """The file that holds `key` and the key's spelling there, going by its longest prefix in `origins`.

    The file is None for what came from no file.
    """
    for stop in reversed([0, *(mark.start() for mark in re.finditer(r"[.\[]", key)), len(key)]):
        if origin := origins.get(key[:stop]):
            return origin[0], origin[1] + key[stop:]
    return None, key


def locate(
    origins: Mapping[str, Origin], error: ThieleError, texts: Mapping[Path | None, str]
) -> ThieleError:
    """Give each fault of `error` that has no place its file and line, and sort the faults by those."""
    faults = [error, *error.others]
    for fault in faults:
        if fault.file is None and fault.line is None:
            path, key = find_origin(origins, fault.key or "")
            fault.file, fault.key = None if path is None else shorten(path), key or None
            if key and path in texts:
                fault.line = line_of(texts[path], key)
    error.others = []
    return together(sorted(faults, key=lambda fault: (fault.file or "", fault.line or 0)))
