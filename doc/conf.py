"""Build with: python -m sphinx -W doc doc/_build"""

import skgrid

project, release, copyright = "skgrid", skgrid.__version__, "The skgrid developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns, templates_path = ["_build", "_templates"], ["_templates"]
default_role = "literal"

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme, html_title, html_show_sourcelink = "pydata_sphinx_theme", "skgrid", False
html_theme_options = {"show_prev_next": False, "navbar_align": "left"}
html_sidebars = {"getting_started": [], "benchmarks": [], "contributing": []}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
}


def unlinked(app, environment, node, text):
    """Inherited docstrings cite scikit-learn's own manual, which a build must not need to fetch."""
    return text if "docstring of sklearn" in str(node.source) else None


def setup(app):
    app.connect("missing-reference", unlinked)
