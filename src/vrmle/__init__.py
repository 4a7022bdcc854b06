"""Which genes vary across a tissue, beyond depth and cell density, and what does the pattern look like?"""

from importlib.metadata import version as _version

from vrmle import datasets, get, io, pl, pp, tl
from vrmle._icar.fit import fit_icar
from vrmle._icar.result import IcarFit

__version__ = _version("vrmle")
__all__ = ["IcarFit", "datasets", "fit_icar", "get", "io", "pl", "pp", "tl"]
