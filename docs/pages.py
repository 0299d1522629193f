"""A Sphinx extension: a page for each public name, and mathematics that needs no network."""

import inspect
from pathlib import Path
from types import ModuleType
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

import jams

_FOLDER = Path(__file__).parent / "api"


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("builder-inited", _write_pages)
    return {"parallel_read_safe": True}


def _as_mathml(translator: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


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
