"""For Sphinx, which `make docs` runs."""

project = "bayestf"
root_doc = "contents"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Headings get the anchors that GitHub gives them, so that one link serves both.
myst_heading_anchors = 3

default_role = "code"
autodoc_default_options = {"members": True, "inherited-members": "BaseException,Warning"}
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "bayestf"
html_show_copyright = False
html_copy_source = False
