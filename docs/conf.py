"""The site's settings. `make docs` builds it, with no network."""

import logging
import sys
from pathlib import Path

import traffic_gym

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

logging.getLogger("fontTools").setLevel(logging.WARNING)  # It logs every font of every PDF.

project = "traffic_gym"
release = traffic_gym.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "docs.tools.site",
]

myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only: the tables' quotes are Python's.
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"traffic_gym {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
