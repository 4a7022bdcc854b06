"""Which genes vary across a tissue, beyond depth and cell density, and what does the pattern look like?"""

from importlib.metadata import version as _version

from vrmle import datasets, get, io, pl, pp, tl
from vrmle._core.icar.result import IcarFit
from vrmle._run.fit_icar import fit_icar

__version__ = _version("vrmle")
__all__ = ["IcarFit", "datasets", "fit_icar", "get", "io", "pl", "pp", "tl"]
