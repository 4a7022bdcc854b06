"""On the first ever run, a second process compiles the larger kernels into the cache before they are called."""

import atexit
import importlib
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from numba import types

from vrmle._core.linalg.forward import FactorPanels
from vrmle._core.linalg.kernels import awaits_compiling
from vrmle._core.linalg.symbolic import Pattern

#: Those whose types do not depend on the user's data. A word is an array's type and its number of axes. The first are
#: slow to compile, and yet are not called at once. Then come a screen's last, and those of the later steps.
_KERNELS = {
    "linalg.substitution.solve_shared": "pattern f2 f2 long f2 f3",
    "linalg.selected_inverse.selected_inverse": "pattern f2 f2 f1 f1 l1",
    "linalg.substitution.solve_in_place": "pattern f2 f2",
    "icar.maximise.climb": "f2 f2 f1 f2",
    "icar.maximise.maximise": "f2 f2 f1 f2",
    "linalg.forward._forward_norms": "panels f2 f2 f3 f2 f2",
    "stats.pyramid._block_sums": "l1 l1 f3 f3 f2",
    "stats.strength._tile_sums": "i1 i1 f1 l1 f2 f3",
    "linalg.blocks.add_runs": "f2 l1 l2 f2 f2",
    "linalg.substitution.add_solutions": "pattern f2 f2 f2 long f2 f2",
    "linalg.blocks._transpose": "f2 l1 f2",
    "linalg.substitution.solve_each": "pattern f2 f2",
}


def _types(words: str) -> tuple[Any, ...]:
    elements = {"f": types.float64, "l": types.int64, "i": types.int32, "b": types.uint8}

    def of(word: str) -> Any:
        if word == "pattern":
            return types.NamedTuple(_types("l1 l1 i1 l1 l1 i1"), Pattern)
        if word == "panels":
            return types.NamedTuple(_types("l1 l1 i1 b1 i1"), FactorPanels)
        return types.int64 if word == "long" else types.Array(elements[word[0]], int(word[1]), "C")

    return tuple(map(of, words.split()))


def kernels_in_turn() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    for path, words in _KERNELS.items():
        module, _, name = path.rpartition(".")
        yield getattr(importlib.import_module(f"vrmle._core.{module}"), name), _types(words)


@cache
def compile_ahead() -> None:
    """Nothing waits for the second process. A kernel that it has not finished is compiled by its caller."""
    first, _ = next(kernels_in_turn())
    if not (awaits_compiling(first) and sys.executable):
        return
    same_code = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    silent = subprocess.DEVNULL
    with suppress(OSError):
        command = [sys.executable, "-P", "-m", __name__]
        process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent, env=same_code)
        atexit.register(process.wait)
        atexit.register(process.kill)  # the last to be registered is called first


if __name__ == "__main__":
    for kernel, signature in kernels_in_turn():
        kernel.compile(signature)
