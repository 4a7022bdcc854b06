"""Arrays that a thread uses again for each block of genes. Fresh ones of this size would each be faulted in."""

import threading
from typing import Any

import numpy as np

from vrmle._core.linalg.simd import aligned_empty


class Scratch(threading.local):
    """Each thread sees arrays of its own, which go when this object does."""

    def __init__(self) -> None:
        self._arrays: dict[Any, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, ()

    def get(self, name: Any, *shape: int) -> np.ndarray:
        """It holds whatever its last user left."""
        if name not in self._arrays or self._arrays[name].shape != shape:
            self._arrays[name] = aligned_empty(*shape)
        return self._arrays[name]
