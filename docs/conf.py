"""The site's settings. `make docs` builds from the repository's root, for the notebooks' sake."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project, root_doc = "jams", "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "pages"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # They are committed with their pictures, and the tests run them.
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme, html_title = "furo", "jams"
html_static_path = html_css_files = ["output.css"]
html_math_renderer = "mathml"
html_extra_path = ["front/index.html"]
html_show_copyright = html_copy_source = False
