"""Which genes vary across a tissue, beyond depth and cell density, and what does the pattern look like?"""

import sys as _sys
from importlib.metadata import version as _version

from vrmle import datasets, export, get, io, pl, pp, tl
from vrmle._core.icar.result import IcarFit
from vrmle._fit_icar import fit_icar

# A pickled IcarFit names the module in which the first release defined it.
for _old, _new in (("vrmle._icar", "vrmle._core.icar"), ("vrmle._icar.result", IcarFit.__module__)):
    _sys.modules[_old] = _sys.modules[_new]

__version__ = _version("vrmle")
__all__ = ["IcarFit", "datasets", "export", "fit_icar", "get", "io", "pl", "pp", "tl"]
