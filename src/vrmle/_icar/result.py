"""Where the first release defined the class."""

from vrmle._core.icar.result import IcarFit

__all__ = ["IcarFit"]
