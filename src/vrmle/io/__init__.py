"""Files to cells."""

from vrmle.io._xenium import read_xenium

__all__ = ["read_xenium"]
