"""Run the manual's examples, and put their output and their pictures into the pages.

An `output` block shows what the `python` block before it printed. If that block draws a picture,
the picture replaces the file of the next image on the page.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import textwrap
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
_EXAMPLE = re.compile(r"(```python\n(.*?)```)(\n\n```output\n.*?```)?", re.DOTALL)
_IMAGE = re.compile(r"!\[.*\]\((.*)\)")


def refreshed(page: Path) -> str:
    """The page's text with new output. Its examples run in the current folder."""
    text, names = page.read_text("utf-8"), dict[str, Any]()

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[2], page, "exec"), names)
        if plt.get_fignums():
            if (image := _IMAGE.search(text, example.end())) is None:
                raise ValueError(f"An example in {page} draws a picture. Put an image after it.")
            plt.savefig(page.parent / image[1], dpi=90, bbox_inches="tight")
            plt.close("all")
        lines = "".join(f"{_wrapped(line.rstrip())}\n" for line in printed.getvalue().splitlines())
        return example[1] + (f"\n\n```output\n{lines}```" if lines else "")

    return _EXAMPLE.sub(with_output, text)


def _wrapped(line: str) -> str:
    return textwrap.fill(line, 90) if line.startswith("Warning") else line


def main() -> None:
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=pages)
    plt.switch_backend("agg")
    for page in [x.absolute() for x in parser.parse_args().pages]:
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            shutil.copy(ROOT / "docs/burst.xml", folder)
            page.write_text(refreshed(page), "utf-8")
        print(f"{page.name}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
