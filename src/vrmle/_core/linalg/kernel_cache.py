"""Keep compiled kernels on disk in a way that an array job can share. This stands on private parts of numba."""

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
        self._folder = Path(folder)
        self._name = name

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

    @property
    def is_empty(self) -> bool:
        return not any(self._folder.glob(f"{self._name}.{_release()}.*.nbc"))

    def flush(self) -> None:
        """There is no index to clear."""


class Cache(FunctionCache):
    """A missing, damaged or unwritable cache costs time, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module = function.__module__.rpartition(".")[2]
        python = self._impl.filename_base.rpartition(".")[2]
        self._cache_file = _Files(self._cache_path, f"{module}.{function.__name__}.{python}")

    @property
    def is_empty(self) -> bool:
        return self._cache_file.is_empty

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(signature, context)
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a numba that saves in another way
            super().save_overload(signature, data)
