"""The `jams` commands in the manual are understood, and run at a small size."""

import re
import shlex
import shutil
import sys

import pytest

from jams.cli import main
from jams.cli.parser import parse
from tests.pages import PAGES, ROOT

MODEL = """
import jams

step = jams.dynamics.overdamped_langevin(lambda x: (x * x - 1) ** 2, beta=5, dt=0.02)
problem = jams.Problem(step, -0.8, lambda x: x, lambda x: x < -0.9, lambda x: x > 0.9)
"""
SMALLER = {"--runs": "8", "--target-error": "0.2", "--chunk": "1", "--shard": "3/16"}


def commands_of(page):
    blocks = re.findall(r"```bash\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    lines = re.findall(r"(?m)^jams (.*)", "".join(blocks).replace("\\\n", ""))
    return [shlex.split(x.replace("$SLURM_ARRAY_TASK_ID", "3"), comments=True) for x in lines]


@pytest.fixture(autouse=True)
def in_a_folder_with_models(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    shutil.copytree(ROOT / "notebooks", "notebooks")
    shutil.copy(ROOT / "docs/burst.xml", tmp_path)
    for name in ("model.py", "my_model.py"):
        (tmp_path / name).write_text(MODEL)


def test_the_commands_are_understood():
    commands = [words for page in PAGES for words in commands_of(page)]
    assert len(commands) > 15
    assert [parse(words).command for words in commands] == [words[0] for words in commands]


# The molecule's command makes the same call as notebook 7, whose test takes two minutes.
@pytest.mark.quickly_compiled
@pytest.mark.filterwarnings("ignore:.*(not converged|level is probably poor|No level was learned)")
@pytest.mark.parametrize("page", [x for x in PAGES if commands_of(x) and "molecules" not in x])
@pytest.mark.long
def test_the_commands_of_a_page_run(page, capsys):
    for words in commands_of(page):
        small = [SMALLER.get(flag, x) for flag, x in zip(["", *words], words, strict=False)]
        small += {"learn": ["--rounds", "2"], "bench": ["--runs", "8"]}.get(words[0], [])
        status, said = main(small), capsys.readouterr()
        assert status == 0 and said.out, said.err
