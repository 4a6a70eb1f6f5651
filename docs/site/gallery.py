"""Makes a page of each script and problem file in examples/: its opening words, its picture and its text.

The picture of an example NAME is docs/NAME.png, if there is one. The gallery, docs/examples.md, must link to them all.
"""

import ast
import re
from itertools import takewhile
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

GALLERY = "docs/examples"


def split_script(text: str) -> tuple[str, str]:
    """The docstring, and the code after it."""
    module = ast.parse(text)
    words = ast.get_docstring(module)
    if words is None:
        return "", text
    return words, "\n".join(text.splitlines()[module.body[0].end_lineno :])


def split_problem_file(text: str) -> tuple[str, str]:
    """The opening comment, and the settings after it."""
    lines = text.splitlines()
    comments = list(takewhile(lambda line: line.startswith("#"), lines))
    return "\n".join(line.lstrip("# ") for line in comments), "\n".join(lines[len(comments) :])


def example_page(root: Path, path: Path, text: str) -> str:
    is_script = path.suffix == ".py"
    words, code = split_script(text) if is_script else split_problem_file(text)
    if not words:
        logging.getLogger(__name__).warning(
            f"{path} does not say what it shows. Open it with a docstring or a comment."
        )
    words = re.sub(r"\s*\b(Usage|Needs): (.*)", r"\n\n\1: `\2`", words)
    words = re.sub(r"^mpirun .*", r"\n```sh\n\g<0>\n```", words, flags=re.M)
    parts = [f"# {path.name}", words]
    if (root / "docs" / f"{path.stem}.png").exists():
        parts.append(f"![The result of {path.name}](/docs/{path.stem}.png)")
    parts.append(f"```{'python' if is_script else 'toml'}\n{code.strip()}\n```")
    parts.append(f"Download {{download}}`{path.name}`.")
    return "\n\n".join(parts)


def with_contents(gallery: str) -> str:
    """The examples go into the sidebar as the gallery links to them, so Sphinx warns of any that it leaves out."""
    linked = dict.fromkeys(re.findall(r"\]\((\.\./examples/[^)]+)\.(?:py|toml)\)", gallery))
    return gallery + "\n```{toctree}\n:hidden:\n\n" + "\n".join(linked) + "\n```\n"


def rewrite(app: Sphinx, page: str, source: list[str]) -> None:
    if page == GALLERY:
        source[0] = with_contents(source[0])
    elif page.startswith("examples/"):
        source[0] = example_page(Path(app.srcdir), Path(app.env.doc2path(page, base=False)), source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", rewrite)
