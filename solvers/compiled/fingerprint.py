"""Recognising a model that has been resolved afresh as one that was met before, or as one of its form."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from ...specs.model.expression import Expr, MissingReason
from ...specs.model.operators import Table
from ...specs.model.paths import PathTable
from ...specs.model.resolved import Model

_PLAIN = (str, int, float, type(None), np.number, np.bool_, frozenset)  # the only sets are of text
_KEYS = ("key", "factor_key")  # the fields that name a place in the spec


class ModelForm(NamedTuple):
    """A model, parted into its assumptions and a `digest` of all the rest.

    The assumptions are its `parameters` and its ordinary `tables`. Two models with the same digest differ
    only in the numbers that these hold, and list them in the same order. `wording` has the messages of its
    errors and the keys that they name, which change no figure.
    """

    digest: bytes
    parameters: tuple[Expr, ...]
    tables: tuple[Table, ...]
    wording: tuple[object, ...]


def model_form(model: Model) -> ModelForm | None:
    """Give the form of a model, or None if it holds something that cannot be read, such as a function."""
    reader = _FormReader()
    try:
        reader.read(model)
    except (_Unreadable, RecursionError):
        return None
    digest = sha256(repr(reader.words).encode()).digest()
    return ModelForm(digest, tuple(reader.parameters), tuple(reader.tables), tuple(reader.wording))


def fingerprint(model: Model) -> bytes | None:
    """Give a digest of every part, number and table of a model, or None if it has no `model_form`."""
    if (form := model_form(model)) is None:
        return None
    digest = sha256(repr((form.digest, form.wording, [each.constant for each in form.parameters])).encode())
    for table in form.tables:
        digest.update(table.values.tobytes())
    return digest.digest()


class _Unreadable(Exception):
    """A part of a model is of a kind whose contents cannot be listed."""


class _FormReader:
    """Spells out the parts of a model as `words`, and sets its assumptions and wording aside."""

    def __init__(self) -> None:
        self.words: list[object] = []
        self.parameters: list[Expr] = []
        self.tables: list[Table] = []
        self.wording: list[object] = []
        self._met: dict[int, tuple[int, object]] = {}  # each part is kept, so that its id is not used again

    def read(self, part: object) -> None:
        """Add the words for a part, and for all that it holds."""
        if (met := self._met.get(id(part))) is not None:
            self.words.append(("again", met[0]))
        elif isinstance(part, Expr):
            self._read_expression(part)
        elif isinstance(part, _PLAIN):
            self.words.append(part)
        elif isinstance(part, np.ndarray):
            if part.dtype.hasobject:
                raise _Unreadable
            self.words.append((part.dtype.str, part.shape, sha256(part.tobytes()).digest()))
        elif isinstance(part, MissingReason):
            self.words.append("reason")
            self.wording.append(part)
        elif isinstance(part, tuple | list | Mapping):
            self.words.append((type(part).__name__, len(part)))
            for item in part.items() if isinstance(part, Mapping) else part:
                self.read(item)
        else:
            self._read_object(part)

    def _read_expression(self, expr: Expr) -> None:
        self._met[id(expr)] = len(self._met), expr
        # What any other operation reads follows from its arguments and data.
        self.words.append((expr.op, len(expr.args) or sorted(expr.reads)))
        if expr.op == "parameter":
            self.words.append(expr.data.name)
            self.parameters.append(expr)
            return
        self.read(expr.data)
        for arg in expr.args:
            self.read(arg)

    def _read_object(self, part: object) -> None:
        self._met[id(part)] = len(self._met), part
        self.words.append(("object", type(part).__name__))
        if type(part) is Table:
            self.words.append((part.values.dtype.str, part.values.shape))
            self.tables.append(part)
        elif isinstance(part, PathTable):  # too large to hash for each cohort
            self.words.append(part.digest)
        elif not is_dataclass(part):
            raise _Unreadable
        else:
            for name in (each.name for each in fields(part)):
                (self.wording.append if name in _KEYS else self.read)(getattr(part, name))
