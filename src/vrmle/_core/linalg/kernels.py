"""Compile kernels, and keep them on disk in a way that an array job can share."""

import gc
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from vrmle._core.log import logger

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. Python cannot call it, which spares compiling a wrapper, and it is cached with its caller."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial kernel that releases the GIL, cached on disk wherever numba can write.

    A kernel allocates nothing: its caller passes the scratch. Without reference counts it compiles much sooner.
    """
    if numba.config.DISABLE_JIT:
        return _needs_the_compiler
    compiled = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError, OSError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _Cache(function)
    compiled.compile = _without_collection(compiled.compile)
    return compiled


def _without_collection(compile_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The compiler makes so many objects that Python's cycle collector would take a tenth of its time."""

    def paused(signature: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return compile_for(signature)
        finally:
            if was_enabled:
                gc.enable()

    return paused


def _needs_the_compiler(*_: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but vrmle's kernels use vector instructions that exist only in compiled code. "
        "Unset it, and start Python again."
    )


@cache
def _release() -> str:
    """Kernels inline each other, so a change to any of them, or to numba, must outdate them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[2].glob("_*/**/*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or b"@intrinsic" in source:
            digest.update(source)
    return digest.hexdigest()[:12]


@cache
def _explain_the_wait() -> None:
    logger.info("Compiling for this processor. This happens once, and takes some seconds for each new step.")


class _Files:
    """One file for each signature, named after its content and put in place whole.

    numba's own cache numbers its files in a shared index, on which processes that start together can disagree.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{_release()}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load(self, key: Any) -> Any:
        return pickle.loads(self._path(key).read_bytes())

    def save(self, key: Any, data: Any) -> None:
        scratch = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            scratch.write_bytes(numba.core.serialize.dumps(data))
            os.replace(scratch, self._path(key))
        finally:
            scratch.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if _release() not in path.name:
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        """There is no index to clear."""


class _Cache(FunctionCache):
    """A missing, damaged or unwritable cache costs time, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module, python = function.__module__.rpartition(".")[2], self._impl.filename_base.rpartition(".")[2]
        self._cache_file = _Files(self._cache_path, f"{module}.{function.__name__}.{python}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(signature, context)
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)
