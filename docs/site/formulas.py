"""Typesets formulas while the site is built, so that a browser needs no script and no network for them.

TeX between dollar signs becomes MathML. In plain text, as in docstrings, C^m and g_0 get superscripts and subscripts.
"""

import re

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

CONVERTER = LatexToMathML(fancy_error=False)
RAISED = r"(?<=\S)\^(?:\((?P<raised_group>[^()]+)\)|(?P<raised>⊗?[^\W_]+))"
# Only a lone symbol takes a subscript, so that a name such as max_dofs stays whole.
LOWERED = r"(?<=[^\W_]|∇)(?<!\w\w)_(?:\{(?P<lowered_group>[^{}]+)\}|(?P<lowered>[^\W_]+))"
SCRIPT = re.compile(f"{RAISED}|{LOWERED}")


def mathml(formula: nodes.Element, displayed: bool) -> str:
    try:
        return CONVERTER.convert_with_local_state(formula.astext(), displaystyle=displayed)
    except LatexError as error:
        logging.getLogger(__name__).warning(f"cannot typeset {formula.astext()}: {error}", location=formula)
        return ""


def write_inline(writer: HTML5Translator, formula: nodes.math) -> None:
    writer.body.append(mathml(formula, displayed=False))
    raise nodes.SkipNode


def write_displayed(writer: HTML5Translator, formula: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{mathml(formula, displayed=True)}</div>')
    raise nodes.SkipNode


def with_scripts(text: str) -> list[nodes.Node]:
    parts: list[nodes.Node] = []
    done = 0
    for match in SCRIPT.finditer(text):
        kind = nodes.superscript if match[0].startswith("^") else nodes.subscript
        parts += [nodes.Text(text[done : match.start()]), kind(text=match[match.lastindex])]
        done = match.end()
    return [*parts, nodes.Text(text[done:])]


def set_scripts(app: Sphinx, page: nodes.document) -> None:
    for paragraph in page.findall(nodes.paragraph):
        for text in list(paragraph.findall(nodes.Text)):
            if not isinstance(text.parent, nodes.literal | nodes.math | nodes.raw):
                text.parent.replace(text, with_scripts(text.astext()))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_inline, None), (write_displayed, None))
    app.connect("doctree-read", set_scripts)
