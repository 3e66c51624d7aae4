"""The SHA-256 of files and frames, as they were when a run read them."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from ...specs.errors import ThieleError

_HASHED_AT_ONCE = 1_000_000  # bytes; a larger file is hashed only if a record is asked for


class Checksum(Protocol):
    """The checksum of an input, which may not have been worked out yet."""

    def digest(self) -> str | None:
        """Give the SHA-256 in hexadecimal, or None if the input has changed since it was read."""


class KnownChecksum:
    """The checksum of bytes that are at hand."""

    def __init__(self, content: bytes) -> None:
        self._digest = hashlib.sha256(content).hexdigest()

    def digest(self) -> str:
        """Give the SHA-256 in hexadecimal."""
        return self._digest


class FileChecksum:
    """The checksum of a file as it is today. A large file is hashed later, unless it is wanted `at_once`."""

    def __init__(self, path: Path, at_once: bool = False) -> None:
        self._path = path.absolute()
        self._digest: str | None = None
        self._stamp = self._current_stamp()
        if self._stamp and (at_once or self._stamp[0] <= _HASHED_AT_ONCE):
            self.digest()

    def _current_stamp(self) -> tuple[int, ...] | None:
        """The file's size, times of change and identity, or None if it is gone."""
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        # A copy can bring its own time of modification with it, but not its own `st_ctime`.
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino

    def digest(self) -> str | None:
        """Give the SHA-256 in hexadecimal, or None if the file changed before it could be hashed."""
        if self._digest is None and self._stamp == self._current_stamp():
            with suppress(OSError):
                digest = file_digest(self._path)
                self._digest = digest if self._stamp == self._current_stamp() else None
        return self._digest


class FrameChecksum:
    """The checksum of a polars or pandas frame as it is today, which is worked out when it is asked for."""

    def __init__(self, frame: Any) -> None:
        if hasattr(frame, "clone"):
            self._frame = frame.clone()
        else:
            import pandas  # type: ignore[import-untyped]

            # From version 3, pandas itself copies a column before it is changed.
            self._frame = frame.copy(deep=int(pandas.__version__.partition(".")[0]) < 3)

    def digest(self) -> str:
        """Give the SHA-256 of the frame, written as CSV."""
        return frame_digest(self._frame)


def spec_file_checksum(path: Path, text: str) -> Checksum:
    """Give the checksum of a spec's file, or that of the `text` it was loaded with if it has changed."""
    from ...specs.files import read_text

    with suppress(OSError, ThieleError):
        content = path.read_bytes()
        if content == text.encode(errors="replace") or read_text(path) == text:
            return KnownChecksum(content)
    return KnownChecksum(text.encode(errors="backslashreplace"))


def file_digest(path: Path) -> str:
    """Give the SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def frame_digest(frame: Any) -> str:
    """Give the SHA-256 of a polars or pandas frame or series, written as CSV."""
    if hasattr(frame, "to_csv"):
        text = frame.to_csv()
    else:
        from polars.exceptions import PolarsError

        whole = (frame if hasattr(frame, "lazy") else frame.to_frame()).lazy().collect()
        try:
            text = whole.write_csv()
        except PolarsError:  # CSV has no lists, durations or bytes
            text = repr((whole.columns, whole.rows()))
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
