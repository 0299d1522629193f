"""Studies that earlier releases stored: they open, and are extended unless a fault touched them."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jams
from tests import released
from tests.helpers import assert_same
from tests.pages import ROOT

FIXTURES = ROOT / "tests/fixtures"

pytestmark = pytest.mark.unoptimized


@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        ("89c447a/spins", None),
        ("0370035/spins", r"computed x\.at\[i\]\.apply\(f\) wrongly"),
        ("89c447a/crossing", None),
        ("0370035/crossing", None),
        ("exits-v1/crossing", None),
        ("0370035/tail", "counted the state in which a path enters A"),
        ("0370035/sound_tail", None),
        ("0370035/tilted", None),
    ],
)
def test_a_stored_study(name, refusal, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / name, tmp_path / "study"))
    before, call = jams.load(folder), getattr(released, Path(name).name)
    assert len(before.p) == 20
    if json.loads((folder / "_manifest.json").read_text())["libraries"]["jax"] != jax.__version__:
        pytest.skip("Another JAX traces the functions otherwise.")
    if refusal is None:
        call(folder, 40)
    else:
        with pytest.raises(ValueError, match=f"cannot be extended.*{refusal}.*still load"):
            call(folder, 40)
    assert len(jams.load(folder).p) == (20 if refusal else 40)
    assert_same(jams.load(folder)[:20], before)


def test_a_transition_time_of_few_runs_is_extended_to_what_one_call_gives(tmp_path):
    released.crossing(tmp_path, 20)
    extended, whole = released.crossing(tmp_path, 40), released.crossing(None, 40)
    np.testing.assert_allclose(extended.time.interval, whole.time.interval, rtol=1e-12)
    assert extended.n_steps == whole.n_steps
    (tmp_path / "_exits.zip").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"_exits\.zip cannot be read.*Move it out"):
        released.crossing(tmp_path, 40)


def test_an_external_checkpoint_of_version_1_is_resumed(tmp_path, monkeypatch):
    """Every release must pass this, with the fixture as it is. Its pickles name our modules."""
    folder = Path(shutil.copytree(FIXTURES / "external-checkpoint-v1", tmp_path / "study"))
    monkeypatch.setattr("jams.studies.driver.check_same", lambda *_, but: None)  # Any Python.
    whole = released.on_workers(None).result
    resumed = released.on_workers(folder, n_steps=whole.n_steps.sum() - 1000).result
    assert_same(resumed, whole)
