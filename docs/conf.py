"""Sphinx configuration: ``sphinx-build -W docs docs/_build``."""

import skdiffreg

project = "skdiffreg"
release = skdiffreg.__version__
copyright = "2026, the skdiffreg developers"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "special-members": "__call__",
    "inherited-members": "BaseEstimator,ClassifierMixin,RegressorMixin",
    # scikit-learn's manual has these.
    "exclude-members": "get_metadata_routing, set_fit_request, set_output, set_score_request, "
    "set_predict_request",
}
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": "quickstart",
    "within_subsection_order": "ExampleTitleSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}
