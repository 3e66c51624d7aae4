"""What a worker of a cluster is sent, and what it does with it."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn
from uuid import uuid4

from ...registry.plugins import Plugin, Registry, default_registry
from ...solvers.engine import RunStats, recording, working_on
from ...specs.errors import ThieleError, ThieleWarning, show
from ...specs.files import PolicyFile, PolicyRows, Reader
from ...specs.files.policies.policy_file import OutOfReach
from ...specs.language.law import Law
from ...specs.language.sources import FileOptions
from ...specs.language.spec import Spec
from ...specs.resolve.resources import Resources
from ..policy.request import ValuationRequest
from .chunk_values import BookOutputs, ChunkResults, value_chunk
from .chunks import SpecsByLabel
from .reserve_floors import FlooredRequest
from .run import BookRun

if TYPE_CHECKING:
    import polars as pl


class FileNotShared(Exception):
    """The worker has no policy file at the caller's path, or has a different one."""


class _PluginMismatch(Exception):
    """A worker's plugins differ from the caller's. A ThieleError would be blamed on the spec or a row."""


@dataclass(frozen=True)
class PackedJob:
    """A pickled `_BookJob`, which a worker opens only once for each `name`."""

    name: str
    content: bytes


class PieceTask(NamedTuple):
    """The piece of the file that a worker is to value, with the causes for its repeated ids."""

    start: int
    size: int
    batch: "pl.DataFrame | None"  # None: the worker reads the rows itself
    repeats: dict[int, str]


@dataclass(frozen=True)
class _BookJob:
    """All that the pieces of a run share: the specs, the tables already read, and how to read the file."""

    requests: dict[str, tuple[Spec, Callable[[], FlooredRequest]]]
    tables: dict[str, dict[str, Any]]
    suppliers: dict[tuple[str, str], Plugin]  # of each product and law, on the caller's machine
    file: PolicyFile
    path: Path | None
    stamp: object
    options: FileOptions
    spec_column: str | None
    outputs: BookOutputs


def pack_job(run: BookRun) -> PackedJob:
    """Pack what a worker needs of a run, with the tables that have been read so far."""
    path = run.file.path.absolute() if run.file.path and run.file.height is not None else None
    job = _BookJob(
        {label: (request.spec, _recipe(request)) for label, request in run.requests.items()},
        {label: request.resources._read for label, request in run.requests.items()},
        _suppliers(default_registry()),
        *(run.file.detached(), path, path and _stamp(path), run.options, run.specs.spec_column, run.outputs),
    )
    return PackedJob(uuid4().hex, pickle.dumps(job))


def _recipe(request: ValuationRequest) -> Callable[[], FlooredRequest]:
    # A subclass may resolve more of each plan, and so read more columns.
    if isinstance(request, FlooredRequest):
        return request.recipe()
    return partial(FlooredRequest, request.spec, request.basis, request.keywords)


def _suppliers(registry: Registry) -> dict[tuple[str, str], Plugin]:
    kinds: dict[str, Any] = {"product": registry.products, "law": registry.laws}
    return {(noun, kind.name): registry.owner(kind) for noun, listed in kinds.items() for kind in listed}


def _stamp(path: Path) -> object:
    """Give a file's size, time and a hash of its end, to detect a stale copy; None if it is unreadable."""
    try:
        status = path.stat()
        with path.open("rb") as file:
            file.seek(max(0, status.st_size - 2**16))
            return status.st_size, int(status.st_mtime), sha256(file.read()).digest()
    except OSError:
        return None


class _MatchingRegistry(Registry):
    """The worker's own plugins, each of which is refused unless it is the caller's too."""

    def __init__(self, suppliers: dict[tuple[str, str], Plugin]) -> None:
        installed = default_registry()
        vars(self).update(vars(installed))
        self._theirs, self._ours = suppliers, _suppliers(installed)

    def law(self, name: str) -> type[Law]:
        self.require("law", name)
        return super().law(name)

    def require(self, noun: str, name: str) -> None:
        theirs, ours = self._theirs.get((noun, name)), self._ours.get((noun, name))
        if theirs is not None and ours is None:
            way_out = "Install that on" if theirs.version else "Call thiele.register on"
            raise _PluginMismatch(
                f"lacks the {noun} {show(name)} of the plugin {theirs}. {way_out} every worker."
            )
        if theirs is not None and ours != theirs:
            raise _PluginMismatch(
                f"has the {noun} {show(name)} from {ours}, not from {theirs}. Give every worker the same."
            )


class _SentResources(Resources):
    """The tables that came with a job."""

    @property
    def reader(self) -> NoReturn:
        """Refuse to read a file, since one of the same name on this machine need not be the same table."""
        raise OutOfReach


class _OpenJob:
    """A job that a worker has unpacked, ready for its pieces."""

    def __init__(self, job: _BookJob) -> None:
        self.order, registry, requests = job, _MatchingRegistry(job.suppliers), {}
        for label, (spec, recipe) in job.requests.items():
            registry.require("product", spec.product)
            request = requests[label] = recipe()
            request.resources = _SentResources(spec, registry)
            request.resources._read = job.tables[label]
        self.specs = SpecsByLabel(requests, job.file, job.spec_column)
        self._file: PolicyFile | None = None

    def value(self, task: PieceTask) -> ChunkResults:
        job = self.order
        if task.batch is not None:
            rows = PolicyRows(job.file, task.batch)
        elif job.path is None or _stamp(job.path) != job.stamp:
            raise FileNotShared
        else:
            self._file = self._file or Reader(default_registry().formats).policies(job.path, job.options)
            rows = self._file.part(task.start, task.size)
        with recording(stats := RunStats()):
            with working_on("solved"):
                chunk = self.specs.chunk(rows, task.repeats)
            results = value_chunk(self.specs, chunk, job.outputs)
        results.stats = stats
        return results


# The engine's caches and the filters of warnings belong to a process, so its threads take turns.
_process_lock = Lock()
_open_jobs: dict[str, _OpenJob] = {}


def value_piece(job: PackedJob, task: bytes) -> tuple[ChunkResults | Exception, list[str]]:
    """Value a pickled `PieceTask` on a worker. Give its results or the exception, and any warnings."""
    from distributed import get_worker

    answer: ChunkResults | Exception
    with _process_lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ThieleWarning)
        try:
            if job.name not in _open_jobs:
                _open_jobs.clear()
                _open_jobs[job.name] = _OpenJob(pickle.loads(job.content))
            answer = _open_jobs[job.name].value(pickle.loads(task))
        except _PluginMismatch as mismatch:
            answer = ThieleError(f"the worker at {get_worker().address} {mismatch}", key="scheduler")
        except (ThieleError, OutOfReach, FileNotShared) as error:
            answer = error
    return answer, [str(warning.message) for warning in caught if warning.category is ThieleWarning]
