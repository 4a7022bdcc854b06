"""Compile kernels. Private parts of numba make that quicker. Where one is missing or changed, it is done without."""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

_PUBLIC: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _known(**options: Any) -> dict[str, Any]:
    """Those that this numba has."""
    listed = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(listed, name)}


_OPTIONS = _PUBLIC | _known(no_cfunc_wrapper=True, no_rewrites=True, _nrt=False)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. Python cannot call it, which spares compiling a wrapper, and it is cached with its caller."""
    return numba.njit(function, **_known(no_cpython_wrapper=True), **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial kernel that releases the GIL, cached on disk wherever numba can write.

    A kernel allocates nothing: its caller passes the scratch. Without reference counts it compiles much sooner.
    """
    if numba.config.DISABLE_JIT:
        return _needs_the_compiler
    compiled = numba.njit(function, **_OPTIONS)
    # No folder may be writable, or numba may have changed. Its public cache is no way out: it would not notice a change
    # to a kernel that this one inlines.
    with suppress(Exception):
        from vrmle._core.linalg.kernel_cache import Cache

        compiled._cache = Cache(function)
    with suppress(AttributeError):
        compiled.compile = _without_collection(compiled.compile)
    return compiled


def awaits_compiling(compiled: Any) -> bool:
    """Whether a kernel has a cache on disk, which is still empty."""
    return bool(getattr(getattr(compiled, "_cache", None), "is_empty", False))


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
