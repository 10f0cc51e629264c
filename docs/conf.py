"""Sphinx builds the site from the README, these pages and the notebooks. `make docs` runs it.

The site loads nothing from the network, and works as plain files, search included.
"""

import sys
from pathlib import Path

from qdot_lightning import __version__

sys.path.insert(0, str(Path(__file__).parent))

project, release = "qdot-lightning", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "site_parts"]

# The source folder is the whole repository, so that a link works in the site as it does in a clone.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "runs", "tests"]
contents = {
    "Tutorials": ["notebooks/*"],
    "How to": [
        f"docs/how-to/{name}"
        for name in (
            "estimate", "read-files", "describe-a-system", "experiments", "clicks-and-jumps",
            "simulate", "train", "sweeps", "your-own-network", "your-own-physics",
        )
    ],
    "Reference": [
        f"docs/reference/{name}"
        for name in (
            "glossary", "codes", "output", "formats", "theory", "fit-method", "network-method",
            "commands", "config", "api",
        )
    ],
    "Results": [f"docs/results/{name}" for name in ("fit", "experiments", "networks", "universal", "speed")],
    "For contributors": ["docs/architecture", "CONTRIBUTING"],
}  # fmt: skip

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False

# A tutorial that raises, or writes to stderr, fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_output_stderr = "warn"
nb_merge_streams = True

default_role = "literal"  # Docstrings mark code with single backticks.
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = project
html_math_renderer = "svg"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # Summaries are fetched, which a browser forbids among plain files.
