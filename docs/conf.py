"""Builds the manual as a site: `sphinx-build -W -c docs . build/manual`, from the checkout."""

import torchleo

project, release = "torchleo", torchleo.__version__
html_title, html_theme, html_show_copyright = f"torchleo {release}", "furo", False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The pages stay where they are read in the repository, so that one set of links serves both.
root_doc = "index"
include_patterns = ["index.md", "docs/*", "README.md", "*/README.md", "torchleo/scenario/channels/README.md"]
# The notebook takes its place, and shows the output.
exclude_patterns = ["docs/tutorial.md", ".*", "build"]

myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout = "force", 900
nb_execution_in_temp = nb_execution_raise_on_error = True

default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
