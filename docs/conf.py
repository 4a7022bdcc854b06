"""Sphinx settings. The build needs no network."""

from importlib.metadata import version as installed

project = "vrmle"
author = copyright = "The vrmle developers"
release = installed("vrmle")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs
autodoc_typehints = "none"
napoleon_custom_sections = [("Returns", "notes_style")]  # prose, with no type line
exclude_patterns = ["_build"]
html_theme = "furo"
