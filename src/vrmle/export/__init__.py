"""Results as files for other people and programs."""

from vrmle.export._explorer import xenium_explorer
from vrmle.export._report import report

__all__ = ["report", "xenium_explorer"]
