"""Which genes vary across a tissue, beyond depth and cell density, and what does the pattern look like?"""

import importlib as _importlib
import typing as _typing
from importlib.metadata import version as _version

if _typing.TYPE_CHECKING:
    from vrmle import datasets, export, get, io, pl, pp, tl
    from vrmle._core.icar.result import IcarFit
    from vrmle._fit_icar import fit_icar

__version__ = _version("vrmle")
__all__ = ["IcarFit", "datasets", "export", "fit_icar", "get", "io", "pl", "pp", "tl"]

_DEFINED_IN = {"IcarFit": "vrmle._core.icar.result", "fit_icar": "vrmle._fit_icar"}


def __getattr__(name: str) -> _typing.Any:
    """Each part is imported on first use, so that ``vrmle --help`` need not wait for anndata and numba."""
    if name in _DEFINED_IN:
        return getattr(_importlib.import_module(_DEFINED_IN[name]), name)
    if name in __all__:
        return _importlib.import_module(f"vrmle.{name}")
    raise AttributeError(f"module 'vrmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
