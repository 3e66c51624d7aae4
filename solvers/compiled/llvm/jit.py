"""From a kernel's text to a function, through a cache of machine code on disk."""

import ctypes
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from ...common.run_stats import record_compiling
from ...lowering.actions import Uncompilable

Kernel = Callable[[int, int, int, int, int, int], None]

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, ctypes.c_int64)
_OLDEST_LLVM = 20
_MOST_FILES = 500
# The whole optimiser gains about a tenth and doubles the wait, so only a short text gets it.
_SHORT = 6000  # lines
_lock = threading.Lock()
_loaded: dict[str, tuple[Kernel, object]] = {}  # each with the engine that owns its memory
_failures: dict[str, str] = {}  # the reason for each kernel that could not be had, so that it is tried once


class CompilerFailure(Uncompilable):
    """A kernel cannot be compiled or loaded on this machine."""


@cache
def compiler() -> Any:
    """The module of llvmlite that compiles; None if it is missing, too old, or cannot start here."""
    try:
        import llvmlite.binding as llvm  # type: ignore[import-untyped]

        if llvm.llvm_version_info[0] < _OLDEST_LLVM:
            return None
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError):
        return None
    return llvm


@cache
def _processor() -> tuple[str, str, str]:
    llvm, features = compiler(), ""
    with suppress(RuntimeError):  # not every system tells
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def vector_width() -> int:
    """The lanes of a kernel: two of the processor's widest registers with AVX-512, and otherwise four."""
    return 16 if compiler() is not None and "+avx512f" in _processor()[2] else 4


@lru_cache(maxsize=64)  # hashing a long text takes milliseconds
def _name(text: str) -> str:
    """Machines may share a home folder, so the processor and the compiler are part of the name."""
    return sha256(repr((compiler().llvm_version_info, _processor(), text)).encode()).hexdigest()


def _folder() -> Path | None:
    """The cache, unless it cannot be made or another user could put code in it."""
    try:
        if chosen := os.environ.get("THIELE_CACHE"):
            root = Path(chosen)
        else:
            base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
            root = (
                Path(base or Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache"))
                / "thiele"
            )
        (folder := root / "kernels").mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return (
        folder
        if sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        else None
    )


def _seal(name: str, machine_code: bytes) -> bytes:
    return sha256(name.encode() + machine_code).digest()


def _read(name: str) -> bytes | None:
    with suppress(OSError):
        if (folder := _folder()) is not None:
            stored = (folder / name).read_bytes()
            return stored[32:] if stored[:32] == _seal(name, stored[32:]) else None
    return None


def _write(name: str, machine_code: bytes) -> None:
    """A file appears whole or not at all. Failing to keep it costs only the next run's time."""
    if (folder := _folder()) is None:
        return
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(name, machine_code) + machine_code)
            os.replace(draft, folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)
        for oldest in sorted(folder.iterdir(), key=os.path.getmtime)[:-_MOST_FILES]:
            oldest.unlink()


def _target() -> Any:
    triple, name, features = _processor()
    return compiler().Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)


def _compile(text: str) -> bytes:
    llvm, target = compiler(), _target()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(target, options)
    if text.count("\n") <= _SHORT:
        passes = builder.getModulePassManager()
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_dead_code_elimination_pass()
    passes.run(module, builder)
    return bytes(target.emit_object(module))


def is_ready(text: str) -> bool:
    """Whether the kernel can be had without compiling."""
    name = _name(text)
    return name in _loaded or _read(name) is not None


def _link(name: str, text: str) -> tuple[Kernel, object]:
    llvm = compiler()
    llvm.check_jit_execution()  # some systems forbid memory that can be run, and would end the process
    if (machine_code := _read(name)) is None:
        began = time.perf_counter()
        _write(name, machine_code := _compile(text))
        record_compiling(time.perf_counter() - began)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    if not (address := engine.get_function_address("kernel")):
        raise RuntimeError("the machine code has no entry point")
    return _SIGNATURE(address), engine


def load(text: str) -> Kernel:
    """Give the kernel with this text: from this process, from the cache on disk, or compiled now.

    Raises `CompilerFailure` if this machine cannot compile or load it.
    """
    name = _name(text)
    with _lock:
        if name not in _loaded and name not in _failures:
            try:
                _loaded[name] = _link(name, text)
            except Exception as error:  # whatever went wrong, NumPy can still give the figures
                _failures[name] = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
    if name in _failures:
        raise CompilerFailure(f"compiling failed on this machine: {_failures[name]}")
    return _loaded[name][0]
