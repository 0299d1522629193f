"""Studies that earlier releases stored: all open, and those since e0d454d are extended."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jams
from tests import released
from tests.helpers import assert_same
from tests.pages import ROOT

FIXTURES = ROOT / "tests/fixtures"

pytestmark = pytest.mark.unoptimized


EARLY = ["89c447a/spins", "89c447a/crossing"]
EARLY += [f"0370035/{name}" for name in ("spins", "crossing", "tail", "sound_tail", "tilted")]


@pytest.mark.parametrize("name", EARLY)
def test_an_early_study_opens_whole_and_is_not_extended(name, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / name, tmp_path / "study"))
    before, table = jams.load(folder), pd.read_parquet(folder)
    np.testing.assert_array_equal(before.log_p, table["log_p"])
    with pytest.raises(ValueError, match=r"cannot be extended.*still load"):
        getattr(released, Path(name).name)(folder, 40)
    assert len(before.p) == 20
    assert_same(jams.load(folder), before)


def test_a_transition_time_with_exits_of_version_1_is_extended(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "exits-v1/crossing", tmp_path / "study"))
    before = jams.load(folder)
    assert len(before.p) == 20
    if json.loads((folder / "_manifest.json").read_text())["libraries"]["jax"] != jax.__version__:
        pytest.skip("Another JAX traces the functions otherwise.")
    assert released.crossing(folder, 40).n_runs == len(jams.load(folder).p) == 40
    assert_same(jams.load(folder)[:20], before)


@pytest.mark.long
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
