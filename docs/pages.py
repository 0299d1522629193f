"""A Sphinx extension: a page for each public name, and mathematics that needs no network."""

import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util import logging

import jams

_FOLDER = Path(__file__).parent / "api"


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.add_lexer("output", TextLexer)
    app.connect("builder-inited", _write_pages)
    app.connect("doctree-read", _link_names)
    return {"parallel_read_safe": True}


def _as_mathml(translator: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """A name such as `jams.run` leads to its page, if it has one."""
    for node in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(jams\.[\w.]+)(\(.*\))?", node.astext())
        if found and not isinstance(node.parent, nodes.reference | nodes.title | pending_xref):
            link = pending_xref("", node.deepcopy(), refdomain="py", reftype="obj")
            link["reftarget"] = found[1]
            node.replace_self(link)


def _write_pages(app: Sphinx) -> None:
    pages = _pages_of(jams, "jams")
    _FOLDER.mkdir(exist_ok=True)
    for file in _FOLDER.glob("*.rst"):
        if file.stem not in pages:
            file.unlink()
    for name, text in pages.items():
        if not (file := _FOLDER / f"{name}.rst").exists() or file.read_text("utf-8") != text:
            file.write_text(text, "utf-8")


def _pages_of(module: ModuleType, path: str) -> dict[str, str]:
    pages, entries = {}, []
    names = [name for name in module.__all__ if not name.startswith("_")]
    for name in sorted(
        names, key=lambda x: (inspect.ismodule(getattr(module, x)), x[0].isupper(), x)
    ):
        value, full = getattr(module, name), f"{path}.{name}"
        if not (value.__doc__ or "").strip() or value.__doc__.startswith(f"{name}("):
            logging.getLogger(__name__).warning("%s has no docstring", full)
        if inspect.ismodule(value):
            pages |= _pages_of(value, full)
            entries.append(full)
            continue
        # On some file systems, a class and a function whose names differ by case would collide.
        page = f"{full}-class" if inspect.isclass(value) else full
        directive = (
            f"autoclass:: {full}\n   :members:" if page != full else f"autofunction:: {full}"
        )
        pages[page] = f"{_title(full)}.. {directive}\n"
        entries.append(f"{name} <{page}>")
    listed = "".join(f"   {entry}\n" for entry in entries)
    top = _title("Functions and classes" if module is jams else path)
    return pages | {
        path: f"{top}.. automodule:: {path}\n\n.. toctree::\n   :maxdepth: 1\n\n{listed}"
    }


def _title(text: str) -> str:
    return f"{text}\n{'=' * len(text)}\n\n"
