"""Ids that occur more than once in a policy file, found in memory that grows only with their number."""

from collections.abc import Iterable
from tempfile import SpooledTemporaryFile
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..specs.errors import ThieleError, show

if TYPE_CHECKING:
    import polars as pl

    from ..registry.reading import PolicyRows

Digests = NDArray[np.uint64]

HELD = 2_000_000  # digests in memory at a time
_RANGES = 4096


class Repeats:
    """A first pass sorts digests of all the ids, on disk if they are many; `among` then names the rows."""

    def __init__(self, column: str, ids: "Iterable[pl.Series]") -> None:
        self._column = column
        try:
            self._suspects = _repeated(_digests(_keys(part).drop_nulls(), 0) for part in ids)
        except OSError as error:
            raise ThieleError(
                f"the ids cannot be sorted in the temporary folder: {error.strerror}. Make room there."
            ) from None
        self._first = np.full(len(self._suspects), -1)  # the row of each suspect's first occurrence
        self._check = np.zeros(len(self._suspects), dtype=np.uint64)
        self._strays: dict[object, int] = {}

    def __bool__(self) -> bool:
        return bool(len(self._suspects))

    def among(self, rows: "PolicyRows") -> dict[int, str]:
        """The cause for each place whose id an earlier row has. To be asked of every chunk, in order."""
        if not self:
            return {}
        keys = _keys(rows.raw(self._column))
        digests = _digests(keys, 0)
        slots = np.minimum(np.searchsorted(self._suspects, digests), len(self._suspects) - 1)
        suspect = (self._suspects[slots] == digests) & keys.is_not_null().to_numpy()
        suspect[list(rows.faults)] = False  # its cells may have slipped
        places = np.flatnonzero(suspect)
        keys, slots, lines = keys.gather(places), slots[places], rows.lines[places]
        checks = _digests(keys, 1)
        met, earliest = np.unique(slots, return_index=True)
        new = self._first[met] < 0
        self._first[met[new]], self._check[met[new]] = lines[earliest[new]], checks[earliest[new]]
        first = self._first[slots]
        for n in np.flatnonzero(self._check[slots] != checks).tolist():  # another id with the same digest
            first[n] = self._strays.setdefault(keys[n], int(lines[n]))
        way_out = "Remove one of them, or name a column that tells them apart as id in [portfolio]."
        later = np.flatnonzero(first != lines)
        return {
            place: f"{self._column}: {show(str(key))} is the id of row {row} too. {way_out}"
            for place, key, row in zip(
                places[later].tolist(), keys[later], first[later].tolist(), strict=True
            )
        }


def _keys(cells: "pl.Series") -> "pl.Series":
    """Null where a cell is empty."""
    from ..registry.reading import columns

    if cells.dtype.is_integer():
        return cells
    text = columns.text(cells)
    return text.set(empty, None) if (empty := text == "").any() else text


def _digests(keys: "pl.Series", seed: int) -> Digests:
    return keys.hash(seed).to_numpy()


def _repeated(parts: Iterable[Digests]) -> Digests:
    """Those that occur more than once, in order."""
    edges = np.arange(_RANGES, dtype=np.uint64) * np.uint64(2**64 // _RANGES)
    bounds, count = [], 0
    with SpooledTemporaryFile(8 * HELD) as file:
        for part in map(np.sort, parts):
            bounds.append(count + np.append(np.searchsorted(part, edges), len(part)))
            count += len(part)
            file.write(part.data)
        found = [np.zeros(0, dtype=np.uint64)]
        step = max(1, _RANGES * HELD // max(count, HELD))
        for low in range(0, _RANGES, step):
            pieces = []
            for bound in bounds:
                file.seek(8 * int(bound[low]))
                pieces.append(file.read(8 * int(bound[min(low + step, _RANGES)] - bound[low])))
            digests = np.frombuffer(b"".join(pieces), dtype=np.uint64)
            digests = np.sort(digests) if len(pieces) > 1 else digests
            found.append(np.unique(digests[1:][digests[1:] == digests[:-1]]))
    return np.concatenate(found)
