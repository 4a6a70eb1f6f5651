"""Sphinx's settings, for jobs/site.sh. The source folder is the checkout, so links work as in plain Markdown."""

import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

from parcm import __version__

sys.path.insert(0, str(Path(__file__).parent))

# The sidebar. A page of docs/ that is missing here draws a warning.
SECTIONS = {
    "First steps": ["tutorial", "examples"],
    "Topics": ["plates", "meshes", "library", "forms", "clusters"],
    "Reference": ["options", "reference"],
    "Background": ["method", "accuracy", "performance"],
    "Development": ["contributing", "architecture"],
}

project = "parcm"
release = __version__
extensions = ["myst_parser", "formulas", "gallery", "reference"]
nitpicky = True

root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown", ".toml": "markdown"}  # `gallery` turns examples into Markdown
include_patterns = ["README.md", "docs/*.md", "examples/**"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # they would turn the two hyphens of an option into a dash
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 110

html_theme = "furo"
html_title = f"parcm {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_domain_indices = False


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, names in SECTIONS.items():
            entries = "\n".join(f"docs/{name}" for name in names)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def add_index(app: Sphinx, failure: Exception | None) -> None:
    if failure is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", add_index)
