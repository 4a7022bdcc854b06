"""Files to cells."""

from vrmle.io._read import read
from vrmle.io._xenium import read_xenium

__all__ = ["read", "read_xenium"]
