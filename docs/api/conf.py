"""Settings of the API reference. `make reference` builds it."""

project = "rppg-torch"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "py:obj"
autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_use_unqualified_type_names = True
html_theme = "nature"
html_show_copyright = False
