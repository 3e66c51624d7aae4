"""The record of how a result was made, and the comparison of two of them."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import unified_diff
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from ...specs.errors import ThieleError, show
from .spec_values import cut_short

NOT_KNOWN = "not known, as the file changed after it was read"
_PARTS = ("versions", "specs", "settings", "inputs")
_MOST_LINES = 20  # of a spec that differs


@dataclass(frozen=True)
class ResultRecord:
    """How a result was made. Every result has one as its `record`.

    `versions` has the version of Thiele, of Python, of the numerical libraries and of any plugin that
    supplied a product. `specs` has each spec as TOML, after its includes and the run's settings, by its
    label. `settings` has the other arguments of the run. `inputs` has the SHA-256 of each file or frame, by
    its name, or None for a large file that changed before the record was first asked for.
    """

    versions: dict[str, str]
    specs: dict[str, str]
    settings: dict[str, str]
    inputs: dict[str, str | None]

    @property
    def fingerprint(self) -> str | None:
        """One SHA-256 of the specs, settings and inputs, or None if an input's is not known.

        It depends neither on the versions nor on the folder in which the files are.
        """
        if None in self.inputs.values():
            return None
        whole = json.dumps([self.specs, self.settings, list(self.inputs.values())], sort_keys=True)
        return hashlib.sha256(whole.encode()).hexdigest()

    def to_dict(self) -> dict[str, Any]:
        """Give the record as the plain data that a JSON file holds under "record"."""
        return {"fingerprint": self.fingerprint, **{part: dict(getattr(self, part)) for part in _PARTS}}

    def differences(self, other: "ResultRecord | str | PathLike[str]") -> list[str]:
        """Say in sentences how this record differs from another, or from that in a result's JSON file.

        The list is empty if both runs had the same versions, specs, settings and inputs.
        """
        other = other if isinstance(other, ResultRecord) else _read(other)
        return [
            *_changed_inputs(self.inputs, other.inputs),
            *_changed_specs(self.specs, other.specs),
            *_changed("The setting", self.settings, other.settings),
            *_changed("The version of", self.versions, other.versions),
        ]

    def rows(self) -> list[tuple[str, str | None, str]]:
        """List all but the specs as a kind, a name and a text."""
        return [
            ("software", "version", f"thiele {self.versions['thiele']}"),
            *(("software", name, text) for name, text in self.versions.items() if name != "thiele"),
            ("fingerprint", None, self.fingerprint or NOT_KNOWN),
            *(("sha256", name, digest or NOT_KNOWN) for name, digest in self.inputs.items()),
            *(("setting", name, cut_short(text)) for name, text in self.settings.items()),
        ]

    def __repr__(self) -> str:
        return f"<Record of {len(self.inputs)} inputs, fingerprint={self.fingerprint}>"

    def __str__(self) -> str:
        lines = (f"{' '.join(filter(None, (kind, name)))}: {text}" for kind, name, text in self.rows())
        return "\n".join([*lines, *(f"\n# {label}\n{text.strip()}" for label, text in self.specs.items())])


def _read(path: object) -> ResultRecord:
    if not isinstance(path, str | PathLike):
        raise ThieleError(f"{show(repr(path))} is no record. Give a result's record, or its JSON file.")
    try:
        data = json.loads(Path(path).read_bytes())["record"]
        return ResultRecord(*(dict(data[part]) for part in _PARTS))
    except OSError as error:
        raise ThieleError(f"cannot be read: {error.strerror}. Check its name.", file=path) from None
    except (ValueError, KeyError, TypeError):
        raise ThieleError(
            "this holds no record. Give a result that was written as .json.", file=path
        ) from None


def _changed(what: str, own: Mapping[str, str], other: Mapping[str, str]) -> Iterator[str]:
    for name in {**own, **other}:
        if own.get(name) != other.get(name):
            here, there = (cut_short(side.get(name, "not given")) for side in (own, other))
            yield f"{what} {name} is {here} here, and {there} in the other run."


def _changed_inputs(own: Mapping[str, str | None], other: Mapping[str, str | None]) -> Iterator[str]:
    """Compare inputs by name. One that has only been moved or renamed is the same input."""
    for name in {**own, **other}:
        if None in (own.get(name, ""), other.get(name, "")):
            yield f"The checksum of {name} is {NOT_KNOWN}."
        elif name in own and name in other and own[name] != other[name]:
            yield f"The input {name} differs."
    if list(own.values()) == list(other.values()):
        return
    lone = [(side, name) for side, rest in ((own, other), (other, own)) for name in side if name not in rest]
    unmatched = [(side, n) for side, n in lone if side[n] not in (other if side is own else own).values()]
    # If every checksum has its match and yet the lists differ, the same files were put to other uses.
    for side, name in unmatched or lone:
        yield f"Only {'this' if side is own else 'the other'} run read {name}."


def _changed_specs(own: Mapping[str, str], other: Mapping[str, str]) -> Iterator[str]:
    for label in {**own, **other}:
        lines = unified_diff(other.get(label, "").splitlines(), own.get(label, "").splitlines(), n=0)
        changed = (line for line in islice(lines, 2, None) if line[0] in "+-" and line[1:])
        for line in islice(changed, _MOST_LINES):
            whose = "this" if line[0] == "+" else "the other"
            yield f"Only {whose} run has in its {label}: {cut_short(line[1:])}"
