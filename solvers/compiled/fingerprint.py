"""Recognising a model that has been resolved afresh as one that was met before."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from hashlib import sha256

import numpy as np

from ...specs.model.expression import Expr
from ...specs.model.paths import PathTable
from ...specs.model.resolved import Model


def fingerprint(model: Model) -> bytes | None:
    """A digest of every part, number and table of a model; None if it holds something that cannot be read."""
    digest, met = sha256(), dict[int, tuple[int, object]]()

    def note(*words: object) -> None:
        digest.update(repr(words).encode())

    def add(part: object) -> bool:
        if part is None or isinstance(part, str | int | float | np.number | np.bool_):
            note(part)
            return True
        if isinstance(part, np.ndarray):
            note(part.dtype.str, part.shape)
            digest.update(part.tobytes())
            return not part.dtype.hasobject
        if isinstance(part, tuple | list | Mapping):
            note(type(part).__name__, len(part))
            return all(map(add, part.items() if isinstance(part, Mapping) else part))
        if id(part) in met:
            note("again", met[id(part)][0])
            return True
        met[id(part)] = len(met), part
        if isinstance(part, PathTable):  # too large to hash for each cohort
            note(part.digest)
            return True
        if isinstance(part, Expr):
            note(part.op, sorted(part.reads), len(part.args))
            return add(part.data) and all(map(add, part.args))
        note("object", type(part).__name__)
        return is_dataclass(part) and all(add(getattr(part, each.name)) for each in fields(part))

    try:
        return digest.digest() if add(model) else None
    except RecursionError:
        return None
