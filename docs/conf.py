"""Sphinx's settings. `make docs` builds the manual, and any warning fails it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent))

project = html_title = "msm_revfix"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxcontrib.katex",
    "reference_pages",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebook` saves the outputs

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": [], "trypsin": []}
html_static_path = html_css_files = ["style.css"]

# KaTeX's own layout needs a style sheet and fonts from the network. The browser's needs neither.
katex_options = "output: 'mathml'"
katex_css_path = "style.css"
