"""A file of observed histories, as spells. A history with a faulty row is left out whole."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ...registry.plugins import default_registry
from ...registry.reading import PolicyRows, Reader
from ...solvers.estimation.spells import CENSORED, Spells
from ...specs import limits
from ...specs.base import validate
from ...specs.dates import calendar_time, years_between
from ...specs.errors import ThieleError, ThieleWarning, show
from ...specs.spec import PortfolioLayout
from ...specs.tables import Column, Floats, Indices
from ..books.policy_file import Layout

if TYPE_CHECKING:
    import polars as pl

# Entry and exit are looked for in pairs, lest an age be set against a date or a duration.
_SPANS = [
    (first + ending, last + ending)
    for ending in ("", "_age", "_date", "_time")
    for first, last in (("entry", "exit"), ("start", "end"), ("start", "stop"))
]
HEADERS = {
    "id": ("id", "policy_id", "policy_number", "member_id", "life_id"),
    "state": ("state", "from_state", "from"),
    "entry": ("entry",),
    "exit": ("exit",),
    "next_state": ("next_state", "next", "to_state", "to"),
    "birth_date": ("birth_date", "date_of_birth", "dob"),
}
_NO_MOVE = ("", "censored", "na", "n/a", "nan", "null", "none", "-")
_DIGITS = 10  # of an age, so that one made by a formula still meets a birthday or the next spell


@contextmanager
def own_keys() -> Iterator[None]:
    """The layout is a portfolio's, but here the user wrote `columns`."""
    try:
        yield
    except ThieleError as error:
        error.key = error.key and error.key.removeprefix("portfolio.")
        raise


class Histories:
    def __init__(self, source: Any, keys: Mapping[str, Any], censored: str | int | None) -> None:
        options = validate(PortfolioLayout, keys)
        if options.id is not None:
            raise ThieleError("this goes in columns, as the other names do. Move it there.", key="id")
        reader = Reader(default_registry().formats)
        self.file = reader.policies(source, options)
        self.inputs = reader.opened
        self._faults: dict[int, str] = {}
        with own_keys():
            found = {name: self._source(name, options.columns) for name in HEADERS}
            columns = {
                **options.columns,
                **{name: source for name, source in found.items() if source is not None},
            }
            self.layout = Layout(self.file, options.model_copy(update={"columns": columns}), {})
            self.rows = self._rows()
            self._faults.update(self.rows.faults)
            self.born: Floats | None = None  # calendar time, if the file has dates
            entry, exit = self._ages()
            self._ids = self._words("id")
            life = self._lives()
            self.states, state, following = self._states(censored)
        spells = Spells(np.arange(self.rows.size), life, state, entry, exit, following)
        self._check(spells.select(np.delete(spells.row, list(self._faults))).in_order())
        faulty = sorted(self._faults)
        self.spells = spells.select(~np.isin(life, life[faulty])).in_order()
        self.left_out = len(np.unique(life[faulty]))
        self.rejected = self._rejected(faulty)
        if (count := self.file.find("count")) and (self.rows.cells(count).numbers != 1).any():
            message = (
                f"the column {show(count)} is not used: each row is one life. Give each life its own rows."
            )
            warnings.warn(f"{self.file.name}: {message}", ThieleWarning, stacklevel=4)
        if not len(self.spells):
            line, _, cause = self.rejected.row(0)
            raise ThieleError(f"{cause} No history is without a fault.", file=self.file.name, line=line)

    def _source(self, name: str, given: Mapping[str, str | float]) -> str | float | None:
        if name in given:
            return given[name]
        headers = HEADERS[name]
        if name in ("entry", "exit"):
            headers = (*(span[name == "exit"] for span in _SPANS if all(map(self.file.find, span))), name)
        found = next(filter(None, map(self.file.find, headers)), None)
        if found is None and name != "birth_date":
            raise ThieleError(
                f"no column {show(name)}. Columns: {', '.join(self.file.columns)}. Rename one, or name it "
                f'with columns={{"{name}": ...}} or --set columns.{name}=...',
                file=self.file.name,
            )
        return found

    def _rows(self) -> PolicyRows:
        for rows in self.file.chunks(2**31):  # a life's rows may lie anywhere
            return rows
        raise ThieleError(
            "there are no histories. Add a row for each spell under the header.", file=self.file.name
        )

    def header(self, name: str) -> str | None:
        source = self.layout.mapped.get(name)
        return self.file.find(source) if isinstance(source, str) else None

    def issue_ages(self) -> Floats | None:
        """By row, from a column `entry_date` that is not the spell's own."""
        issued, birth = self.file.find("entry_date"), self.header("birth_date")
        if issued is None or birth is None or issued == self.header("entry"):
            return None
        self.layout.used.add(issued)
        return np.round(years_between(*(self.rows.dates(name).numbers for name in (birth, issued))), _DIGITS)

    def _blame(self, rows: Indices, cause: str) -> None:
        for row in rows.tolist():
            self._faults.setdefault(row, cause)

    def _figures(self, name: str, column: Column, kind: str) -> Floats:
        for row in np.flatnonzero(~np.isfinite(column.numbers)).tolist():
            cell = column.cell(row)
            fault = "is empty. Fill it in." if cell == "" else f"{show(cell)} is not {kind}. Correct it."
            self._faults.setdefault(row, f"{self.header(name) or name} {fault}")
        return column.numbers

    def _ages(self) -> tuple[Floats, Floats]:
        header, has_births = self.header("entry"), "birth_date" in self.layout.mapped
        dated = header is not None and (has_births or np.isnan(self.rows.cells(header).numbers).all())
        if header is None or not dated or np.isnan(self.rows.dates(header).numbers).all():
            ages = [self._figures(n, self.layout.read(n, self.rows), "a number") for n in ("entry", "exit")]
        elif not has_births or self.header("exit") is None:
            raise ThieleError(
                f"{show(header)} holds dates, which need a column of exit dates and birth_date. Add them.",
                file=self.file.name,
            )
        else:
            birth, *days = (
                self._figures(name, self.rows.dates(self.header(name) or name), "a date")
                for name in ("birth_date", "entry", "exit")
            )
            self.born, ages = calendar_time(birth), [years_between(birth, day) for day in days]
        entry, exit = (np.round(age, _DIGITS) for age in ages)
        self._blame(np.flatnonzero(entry < 0), "the spell starts before age 0. Correct its entry.")
        way_out = "Give years, or dates and a column birth_date."
        self._blame(
            np.flatnonzero(exit > limits.TERM), f"the spell ends after age {limits.TERM:,}. {way_out}"
        )
        for row in np.flatnonzero(exit < entry).tolist():
            backward = f"it ends at {show(exit[row])}, before it starts at {show(entry[row])}"
            self._faults.setdefault(row, f"the spell runs backward: {backward}. Correct one of them.")
        return entry, exit

    def _words(self, name: str) -> "pl.Series":
        if (header := self.header(name)) is None:
            raise ThieleError("this must be a column of the file. Name one.", key=f"columns.{name}")
        return self.rows.text(header)

    def _lives(self) -> Indices:
        self._blame(np.flatnonzero((self._ids == "").to_numpy()), "the id is empty. Fill it in.")
        return self._ids.rank("dense").to_numpy().astype(np.intp)

    def _states(self, censored: str | int | None) -> tuple[tuple[str, ...], Indices, Indices]:
        """States are numbered as first met, whatever their case."""
        state, following = self._words("state"), self._words("next_state")
        self._blame(np.flatnonzero((state == "").to_numpy()), "the state is empty. Fill it in.")
        lived = {word.casefold() for word in state.unique()} - {""}
        no_move = set(_NO_MOVE) - lived | ({str(censored).casefold()} if censored is not None else set())
        spelt: dict[str, str] = {}
        for word in (*state.unique(maintain_order=True), *following.unique(maintain_order=True)):
            if word.casefold() in lived or word.casefold() not in no_move:
                spelt.setdefault(word.casefold(), word)
        numbers = {word: number for number, word in enumerate(spelt)}

        def numbered(words: "pl.Series", none: set[str]) -> Indices:
            known = {w: CENSORED if w.casefold() in none else numbers[w.casefold()] for w in words.unique()}
            return words.replace_strict(known).to_numpy().astype(np.intp)

        sources, targets = numbered(state, {""}), numbered(following, no_move)
        return tuple(spelt.values()), sources, np.where(targets == sources, CENSORED, targets)

    def _check(self, spells: Spells) -> None:
        lines = self.rows.lines[spells.row]
        for later, earlier in zip(*spells.overlaps(), strict=True):
            self._faults[int(spells.row[later])] = (
                f"the spell overlaps that of row {lines[earlier]}: it starts at {show(spells.entry[later])}, "
                f"and that one ends at {show(spells.exit[earlier])}. Correct one of them."
            )
        ended = spells.ends_in()
        for later in spells.breaks():
            self._faults.setdefault(
                int(spells.row[later]),
                f"the spell is in {show(self.states[spells.state[later]])}, but row {lines[later - 1]} "
                f"leaves the life in {show(self.states[ended[later - 1]])} at that age. "
                "Correct this state, or that next state.",
            )

    def _rejected(self, rows: list[int]) -> "pl.DataFrame":
        import polars as pl

        return pl.DataFrame(
            {
                "row": self.rows.lines[rows],
                "id": self._ids.gather(np.array(rows, dtype=np.intp)),
                "cause": [self._faults[row] for row in rows],
            },
            schema={"row": pl.Int64, "id": pl.String, "cause": pl.String},
        )
