"""Builds the manual as a site: `sphinx-build -W -c docs . build/manual`, from the checkout."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import torchleo

project, release = "torchleo", torchleo.__version__
html_title, html_theme, html_show_copyright = f"torchleo {release}", "furo", False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The pages stay where they are in the repository, so that one set of links serves there and on the site.
root_doc = "README"
APPENDICES = ["docs/reference", "eval/README", "training/README", "torchleo/scenario/channels/README"]
include_patterns = ["README.md", "docs/*", "checkpoints/README.md", *(f"{page}.*" for page in APPENDICES)]
# The notebook takes its place, and shows the output.
exclude_patterns = ["docs/tutorial.md", ".*", "build"]

myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout = "force", 900
nb_execution_in_temp = nb_execution_raise_on_error = True

default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """List the pages in the order of the README's table. One that is missing there is a warning."""
    if page == root_doc:
        pages = re.findall(r"\]\((\S+)\.md\)", source[0].partition("## Manual")[2])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, *APPENDICES, "```"])


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if (front := Path(app.outdir) / f"{root_doc}.html").exists():
        shutil.copy(front, front.with_name("index.html"))


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
