"""The code in a page of the manual, run once for all the tests that check its results."""

import contextlib
import functools
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
PAGES = ["README.md", *(str(x.relative_to(ROOT)) for x in sorted((ROOT / "docs").rglob("*.md")))]


@functools.cache
def run_page(page):
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(ROOT / "docs/burst.xml", folder)
        for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(compile(block, page, "exec"), names)
    plt.close("all")
    return names
