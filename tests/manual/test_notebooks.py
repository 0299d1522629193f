"""The notebooks run from top to bottom at a small size, and are committed with their pictures."""

import json
import re
import shutil

import jax
import matplotlib.pyplot as plt
import pytest

from tests.helpers import tune
from tests.pages import ROOT

pytestmark = pytest.mark.long

# The smallest size at which each still has a few runs.
SIZES = {"1": 0.004, "2": 0.001, "3": 0.004, "4": 0.004, "5": 0.006, "6": 0.001, "7": 0.1}
IN_SOLVENT = 118  # In ps, by direct simulation. See docs/evidence/estimates.md.
SHORT_TRAINING = {
    "shooting": {
        **{"n_crossings": 256, "climb_looks": 16, "cooling": 1, "classifier_updates": 320},
        **{"basin_looks": 32, "heated_looks": 128},
    },
    "sizing": {"first_after_shooting": (64, 8)},
}

# In three of them, even a few runs take too many steps for unoptimized code.
QUICK, QUICKEST = pytest.mark.quickly_compiled, pytest.mark.unoptimized
FILES = [
    pytest.param(file, id=file.stem, marks=QUICK if file.name[0] in "247" else QUICKEST)
    for file in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


@pytest.mark.filterwarnings("ignore:.*(not converged|level is probably poor)")
@pytest.mark.parametrize("file", FILES)
def test_notebook(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "notebooks/dipeptide.pdb", tmp_path)
    cells = [cell for cell in json.loads(file.read_bytes())["cells"] if cell["cell_type"] == "code"]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    code, n_sizes = re.subn(r"(?m)^SIZE = 1 ", f"SIZE = {SIZES[file.name[0]]} ", code)
    assert n_sizes == 1
    # At 800 K, direct simulation can check the molecule's time. That check needs a smaller error.
    code = code.replace("temperature=300", "temperature=800")
    code, names = code.replace("target_error=0.2)", "target_error=0.15)"), {"__name__": __name__}
    for section, numbers in SHORT_TRAINING.items():
        tune(monkeypatch, section, **numbers)
    try:
        exec(compile(code, file.name, "exec"), names)
        if file.name[0] == "7":
            answer, paths = names["answer"], names["paths"]
            assert abs(answer.time / IN_SOLVENT - 1) < 4 * answer.relative_error < 1
            assert answer.learned and len(names["states"]) and (tmp_path / "paths.dcd").exists()
            assert all(names["level"](jax.tree.map(lambda x: x[-1], x)) > 160 for x in paths)
        figures = [plt.figure(number) for number in plt.get_fignums()]
        for figure in figures:
            figure.draw_without_rendering()
    finally:
        plt.close("all")

    outputs = [output for cell in cells for output in cell["outputs"]]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == len(figures) > 0
    assert not any(output.get("name") == "stderr" or "ename" in output for output in outputs)
