"""Builds the manual as a site: `sphinx-build -W -c docs . build/manual`, from the checkout."""

import functools
import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.ext.napoleon import GoogleDocstring

import torchleo

project, release = "torchleo", torchleo.__version__
html_title, html_theme, html_show_copyright = f"torchleo {release}", "furo", False
extensions = ["myst_nb", "sphinx.ext.autodoc"]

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
autodoc_default_options = {"members": True, "member-order": "bysource", "exclude-members": "model_config"}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
LISTED = set(
    re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", Path(__file__).with_name("api.md").read_text("utf-8"))))
)


def skip_helpers(app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """A method or property is public only if api.md lists it."""
    is_code = inspect.isroutine(member) or isinstance(member, property | functools.cached_property)
    return True if is_code and name not in LISTED else None


def read_sections(app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Read "Args:" and "Returns:". In a field's docstring, Napoleon would take the words before a colon for a type."""
    if kind not in ("attribute", "property"):
        lines[:] = GoogleDocstring(lines).lines()


def hide_constructors(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> tuple[str, None] | None:
    """Those with very many arguments, which nobody calls."""
    return ("", None) if kind == "class" and member.__name__ in ("Scenario", "Setup") else None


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
    app.connect("autodoc-skip-member", skip_helpers)
    app.connect("autodoc-process-docstring", read_sections)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
