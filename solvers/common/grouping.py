"""Finding the rows of a table that are equal."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from ...specs.arrays import Floats, Indices

_BLOCK = 32_768


def in_blocks(work: Callable[[slice], None], size: int) -> None:
    """Call `work` on slices that cover `size` rows, in parallel, each small enough to stay in cache."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, size, _BLOCK)]
    if len(blocks) == 1:
        work(blocks[0])
        return
    with ThreadPoolExecutor(min(len(blocks), os.cpu_count() or 1, 8)) as pool:
        list(pool.map(work, blocks))


def _digest(keys: Sequence[NDArray[np.uint64]], rows: Indices | slice, size: int) -> NDArray[np.uint64]:
    digest = np.zeros(size, dtype=np.uint64)
    for key in keys:
        digest ^= key[rows]
        digest ^= digest >> np.uint64(32)
        digest *= np.uint64(0x9E3779B97F4A7C15)
    return digest


def _keys(columns: Iterable[Floats | Indices]) -> list[NDArray[np.uint64]]:
    return [np.asarray(column, float).view(np.uint64) for column in columns]


def _mostly_distinct(columns: Sequence[Floats | Indices]) -> bool:
    """Whether a sample shows that fewer than a tenth of the rows repeat another."""
    size = len(columns[0])
    # If a tenth did, a sample of this size would hold 25 repeats or more on average, and under 8 very rarely.
    sample = np.unique(np.random.default_rng(0).integers(size, size=16 * int(size**0.5)))
    digests = np.sort(_digest(_keys(column[sample] for column in columns), slice(None), len(sample)))
    return bool(np.count_nonzero(digests[1:] == digests[:-1]) < 8)


def group_rows(columns: Sequence[Floats | Indices]) -> tuple[Indices, Indices] | None:
    """Return one row of each group of equal rows, and each row's group; None if grouping saves under a
    tenth.

    This hashes the rows, so it suits millions of them. The groups are in no particular order, and equal rows
    may on rare occasions be left apart. `distinct_rows` is exact.
    """
    size = len(columns[0])
    if size > _BLOCK and _mostly_distinct(columns):
        return None
    keys = _keys(key for key in columns if key.strides[0] and (key != key[0]).any())
    # With the row in its low bits, a plain sort orders the rows too, and is far quicker than an argsort.
    low = np.uint64((1 << size.bit_length()) - 1)
    ordered = np.arange(size, dtype=np.uint64)

    def label(rows: slice) -> None:
        ordered[rows] |= _digest(keys, rows, len(ordered[rows])) & ~low

    in_blocks(label, size)
    ordered.sort()
    rows = (ordered & low).view(np.intp)
    new = np.concatenate([[True], (ordered[1:] ^ ordered[:-1]) > low])
    first, group_of = rows[new], np.empty(size, dtype=np.intp)
    group_of[rows] = np.repeat(np.arange(len(first)), np.diff(np.flatnonzero(new), append=size))
    # Equal digests prove nothing; a row that differs from its set's first stands alone.
    differs, leading = np.zeros(size, dtype=bool), [key[first] for key in keys]

    def compare(rows: slice) -> None:
        for key, leading_key in zip(keys, leading, strict=True):
            differs[rows] |= key[rows] != leading_key.take(group_of[rows])

    in_blocks(compare, size)
    strays = np.flatnonzero(differs)
    group_of[strays] = len(first) + np.arange(len(strays))
    first = np.concatenate([first, strays])
    return (first, group_of) if len(first) <= 0.9 * size else None


def distinct_rows(columns: list[Floats]) -> tuple[Indices, Indices]:
    """Return the first row of each group of equal rows, in sorted order, and each row's group.

    NaN equals NaN.
    """
    order = np.lexsort(columns[::-1])
    rows = np.array(columns, dtype=float)[:, order]
    same = (rows[:, 1:] == rows[:, :-1]) | (np.isnan(rows[:, 1:]) & np.isnan(rows[:, :-1]))
    new, group_of = np.append(True, ~same.all(axis=0))[: len(order)], np.empty(len(order), dtype=np.intp)
    group_of[order] = np.cumsum(new) - 1
    return order[new], group_of
