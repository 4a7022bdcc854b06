"""The ``vrmle`` command."""

from vrmle.cli._main import main

__all__ = ["main"]
