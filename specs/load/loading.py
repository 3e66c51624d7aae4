"""From TOML or a mapping to a validated spec that remembers where each key came from."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli

from .. import limits
from ..errors import ThieleError, shorten, show, together
from ..files import near_file, read_text
from ..language.base import validate
from ..language.spec import Spec, locate
from .includes import MergedSpec
from .table_names import with_named_tables

SpecSource = str | os.PathLike[str] | Mapping[str, Any] | Spec
MoreFaults = Callable[[Mapping[str, Any]], Iterable[ThieleError]]
"""What else is wrong with the data of a spec that has been found invalid."""


def load(source: SpecSource, more_faults: MoreFaults = lambda _: (), needs_product: bool = True) -> Spec:
    """The validated spec in a TOML file or a mapping, with its includes. A `Spec` is returned as it is.

    If the spec is invalid, the errors that `more_faults` finds in its data are reported with the first.
    Without `needs_product` the source may be a basis alone, whose product is then "".
    """
    if isinstance(source, Spec):
        return source
    reader = _SpecReader(more_faults, needs_product)
    if isinstance(source, Mapping):
        return reader.spec(source, None)
    if not isinstance(source, str | os.PathLike):
        raise ThieleError(f"{show(source)} is not a spec. Give the path of a TOML file, or a mapping.")
    if "\n" in os.fspath(source):
        raise ThieleError("this is the text of a spec, not a path. Read it with thiele.loads(text).")
    path = Path(os.path.expanduser(source)).absolute()
    return reader.spec(reader.read(path), path)


def loads(text: str, more_faults: MoreFaults = lambda _: ()) -> Spec:
    """The validated spec in TOML text, whose includes start at the working folder.

    `more_faults` is as for `load`.
    """
    if not isinstance(text, str):
        raise ThieleError(f"{show(text)} is not text. Read a file or a mapping with thiele.load.")
    reader = _SpecReader(more_faults)
    return reader.spec(reader.parse(text, None), None)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The data in a TOML file and its text, with the limits and the errors of a spec's file."""
    reader = _SpecReader(lambda _: ())
    return reader.read(path), reader.texts[path]


class _SpecReader:
    """Reads one spec and the files that it includes, each of them once."""

    def __init__(self, more_faults: MoreFaults, needs_product: bool = True) -> None:
        self.defaults = {} if needs_product else {"product": ""}
        self.more_faults = more_faults
        self.merged = MergedSpec()
        self.texts: dict[Path | None, str] = {}
        self.included: set[str] = set()

    def spec(self, data: Mapping[str, Any], path: Path | None) -> Spec:
        """Merge `data` over its includes, and validate the result."""
        self.merge(data, path, [] if path is None else [path])
        origins = self.merged.origins()
        try:
            spec = validate(Spec, with_named_tables({**self.defaults, **self.merged.data}))
        except ThieleError as error:
            faults = together([error, *self.more_faults(self.merged.data)])
            raise locate(origins, faults, self.texts) from None
        spec._origins, spec._texts = origins, self.texts
        return spec

    def merge(self, data: Mapping[str, Any], path: Path | None, chain: list[Path]) -> None:
        """Merge the files that `data` includes, and then `data`. `chain` lists the files that led here."""
        try:
            names = data.get("include", [])
            for name in names if isinstance(names, list | tuple) else [names]:
                self.include(name, chain)
            self.merged.add({key: value for key, value in data.items() if key != "include"}, path)
        except ThieleError as error:
            raise locate({"": (path, "")}, error, self.texts) from None

    def include(self, name: object, chain: list[Path]) -> None:
        """Merge the file `name`, unless it has been included already."""

        def refuse(message: str) -> ThieleError:
            return ThieleError(message, key="include")

        if not isinstance(name, str | os.PathLike) or "\0" in os.fspath(name):
            raise refuse(f'{show(name)} is not a file. Write include = ["basis.toml"].')
        path = (chain[-1].parent if chain else Path.cwd()) / os.path.expanduser(name)
        real = os.path.realpath(path)
        if real in map(os.path.realpath, chain):
            circle = " -> ".join(link.name for link in (*chain, path))
            raise refuse(f"the files include each other: {circle}. Remove one include.")
        if real in self.included:
            return
        if not os.path.exists(path):
            missing = f"no file {show(shorten(path))}. {near_file(path)}"
            raise refuse(f"{missing}A path is relative to the file that names it.")
        self.included.add(real)
        if len(self.included) > limits.INCLUDES:
            raise refuse(f"more than {limits.INCLUDES} files are included, which is the limit. Merge some.")
        self.merge(self.read(path), path, [*chain, path])

    def read(self, path: Path) -> dict[str, Any]:
        """The data in a TOML file."""
        try:
            if path.is_file():
                _check_size(path.stat().st_size, path)
                text = _decoded(path)
            else:  # a pipe can be read only once, and its size is not known
                with path.open(encoding="utf-8") as file:
                    text = file.read(limits.SPEC_BYTES + 1)
        except FileNotFoundError:
            message = f"no such file. {near_file(path)}Check its name and folder."
            raise ThieleError(message, file=shorten(path)) from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise ThieleError(f"cannot be read: {cause}. Give a TOML file.", file=shorten(path)) from None
        return self.parse(text, path)

    def parse(self, text: str, path: Path | None) -> dict[str, Any]:
        """The data in TOML text, which is kept so that errors can give their lines."""
        _check_size(len(text) + sum(map(len, self.texts.values())), path)
        text = self.texts[path] = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
        file = path and shorten(path)
        try:
            return tomli.loads(text)
        except tomli.TOMLDecodeError as error:
            line = text.split("\n")[error.lineno - 1].strip()
            message = f"not valid TOML: {error.msg}, at character {error.colno} of {show(line)}."
            raise ThieleError(message + _toml_hint(line, error.msg), file=file, line=error.lineno) from None
        except (RecursionError, ValueError):
            message = "a value nests too deep or has too many digits to be read. Write it more simply."
            raise ThieleError(message, file=file) from None


def _decoded(path: Path) -> str:
    path.open("rb").close()  # so that what is left to go wrong is the encoding
    try:
        return read_text(path)
    except ThieleError:
        message = "this is not text. A spec is a TOML file, best saved as UTF-8."
        raise ThieleError(message, file=shorten(path)) from None


def _check_size(size: int, path: Path | None) -> None:
    if size > limits.SPEC_BYTES:
        raise ThieleError(
            f"the spec is longer than the limit of {limits.SPEC_BYTES:,} bytes. Keep tables in files.",
            file=path and shorten(path),
        )


_TOML_HINTS = (
    ("[\u201c\u201d\u2018\u2019]", 'Use straight quotes (").'),
    (r'"[^"]*\\', "In a path, write / in place of \\."),
    (r"=\s*[-+]?[\d.,]+\s*%", 'Put a percentage in quotes: "3.5%".'),
    (r"=\s*[-+]?\d+[, ]\d", "Write decimals with a point, and thousands as 100_000."),
    (r"=\s*[-+]?\.\d", "Write a digit before the point: 0.5."),
    (r"=\s*([^\W\d]|\(|[\d.]+\s*[-+*/^])", "Put words and formulas in quotes."),
)


def _toml_hint(line: str, complaint: str) -> str:
    if complaint.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        if listed := re.fullmatch(r"\s*\[(payment|transition|check)\].*", line):
            return f" Write each as [[{listed[1]}]]."
        return " It is given twice; remove one."
    return next((f" {hint}" for pattern, hint in _TOML_HINTS if re.search(pattern, line)), "")
