"""How Sphinx builds the manual."""

import ctw_jax

project = "ctw_jax"
author = "The ctw_jax authors"
project_copyright = f"2026, {author}"
version = release = ctw_jax.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "code"  # The docstrings quote code as Markdown does.
autodoc_typehints = "none"
autodoc_member_order = "bysource"  # Only the members that api.md names are shown.
napoleon_use_ivar = True
