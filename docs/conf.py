"""Sphinx's settings. ``make docs`` builds the manual, and needs no network."""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from dask_cpcode import __version__

project = "dask-cpcode"
version = release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "dask_sphinx_theme"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["fonts.css", "code.css"]
html_theme_options = {"navbar_persistent": []}  # The sidebar has a search field too.
highlight_language = "none"  # A block with no language is a drawing.

myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types.
numpydoc_show_class_members = False


def remove_tracker(app, exception):
    """The theme reports every visit to Dask's analytics, and has no switch for it."""
    tracker = re.compile(r"<!-- (Google Tag Manager[^>]*)-->.*?<!-- End \1-->", re.S)
    for page in Path(app.outdir).rglob("*.html"):
        page.write_text(tracker.sub("", page.read_text("utf-8")), "utf-8")


def setup(app):
    app.connect("build-finished", remove_tracker)
