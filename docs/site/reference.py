"""Fills docs/reference.md from the docstrings of the names in `__all__`, and warns of any that has none.

Docstrings are plain text with `code` and doctests. Sphinx's autodoc would read their formulas as reStructuredText.
"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util import logging

PAGE = "docs/reference"
MODULES = ["parcm", "parcm.element"]
# Other layers use these, so they have no underscore. But users are promised nothing about them.
INTERNAL = {
    "Condition": {"force_name", "orders"},
    "Element": {"dof_points", "face_dofs", "layers", "point_dofs", "raised", "star"},
    "Constant": {"ufl_domain"},
    "Function": {"__init__", "scalar", "ufl_domain"},
    "Mesh": {
        "__init__",
        "between_tags",
        "bisect",
        "curved",
        "cut",
        "entity_corners",
        "entity_vertices",
        "extent",
        "gradients",
        "marks",
        "offsets",
        "place",
        "true_points",
        "ufl_domain",
        "volumes",
    },
    "Modes": {"__init__"},
}


def markdown(docstring: str) -> str:
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraphs.append(f"```pycon\n{paragraph}\n```")
        else:
            paragraphs.append(re.sub(r"(`[^`]*`)|[*_<\[$\\]", lambda match: match[1] or "\\" + match[0], paragraph))
    return "\n\n".join(paragraphs)


def described(name: str, docstring: str | None) -> str:
    if not docstring:
        logging.getLogger(__name__).warning(f"the public name {name} has no docstring. Write one.")
    return markdown(docstring or "")


def parameters(function: object) -> str:
    """Without `self`, and without types, whose aliases mean nothing to a user."""
    given = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in given if parameter.name != "self"]
    return str(inspect.Signature(bare))


def directive(kind: str, heading: str, body: str, option: str = "") -> str:
    fence = "`````" if kind in ("class", "exception") else "````"  # longer than any fence inside it
    return f"{fence}{{py:{kind}}} {heading}\n{option}\n\n{body}\n{fence}"


def own_bases(cls: type) -> list[type]:
    """The class, and then those of parcm that it inherits from."""
    return [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "parcm"]


def attributes(cls: type) -> Iterator[str]:
    """Those with a comment that begins with `#:`."""
    comments = {}
    for base in reversed(own_bases(cls)):
        for (owner, name), lines in ModuleAnalyzer.for_module(base.__module__).find_attr_docs().items():
            if owner == base.__qualname__ and not name.startswith("_"):
                comments[name] = "\n".join(lines)
    for name, comment in comments.items():
        yield directive("attribute", name, markdown(comment))


def members(cls: type) -> Iterator[str]:
    """The methods and properties, inherited ones too, in the order of the source."""
    for name in dict.fromkeys(name for base in own_bases(cls) for name in vars(base)):
        if (name.startswith("_") and name != "__call__") or name in INTERNAL.get(cls.__name__, ()):
            continue
        member = getattr(cls, name)
        is_property = isinstance(member, property | cached_property)
        if not is_property and not inspect.isroutine(member):
            continue
        body = described(f"{cls.__name__}.{name}", inspect.getdoc(member))
        if is_property:
            yield directive("property", name, body)
        else:
            yield directive(
                "method", name + parameters(member), body, ":classmethod:" if inspect.ismethod(member) else ""
            )


def class_entry(name: str, cls: type) -> str:
    docstring = cls.__doc__
    if docstring and docstring.startswith(f"{cls.__name__}("):  # a dataclass without one is given its signature
        docstring = None
    body = "\n\n".join([described(name, docstring), *attributes(cls), *members(cls)])
    if issubclass(cls, Exception):
        return directive("exception", name, body)
    if "__init__" in INTERNAL.get(cls.__name__, ()):
        return directive("class", name, body)
    return directive("class", name + parameters(cls), body)


def entries() -> Iterator[str]:
    homes: dict[int, str] = {}
    for module_name in MODULES:
        module = import_module(module_name)
        yield f"## `{module_name}`\n\n```{{py:module}} {module_name}\n```\n\n{described(module_name, module.__doc__)}"
        for name in module.__all__:
            value = getattr(module, name)
            if id(value) in homes:
                yield directive(
                    "class" if inspect.isclass(value) else "data", name, f"See {{py:obj}}`{homes[id(value)]}`."
                )
            elif inspect.isclass(value):
                yield class_entry(name, value)
            elif callable(value):
                yield directive("function", name + parameters(value), described(name, value.__doc__))
            else:
                yield directive("data", name, "", f":value: {value!r}")
            homes.setdefault(id(value), f"{module_name}.{name}")


def add_entries(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        source[0] = "\n\n".join([source[0], *entries()])


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_entries)
