"""Execute the notebooks in place, so that they are committed with their pictures."""

import argparse
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"


def execute(file: Path) -> None:
    notebook = nbformat.read(file, as_version=4)
    NotebookClient(notebook, record_timing=False, timeout=None).execute(cwd=file.parent)
    for cell in notebook.cells:
        # Progress bars go to stderr, and what they leave behind is clutter.
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    for file in parser.parse_args().files:
        began = time.monotonic()
        execute(file)
        print(f"{file.name}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
