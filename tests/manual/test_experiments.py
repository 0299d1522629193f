"""The quadrature, the biased versions, and the reproduction's command."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest

import jams
from experiments import pages, quadrature
from experiments.__main__ import main
from experiments.benchmarks import __main__ as bench
from experiments.benchmarks import buffers
from experiments.paper import biased
from experiments.paper.lab import Lab, verdict
from tests.helpers import KEY, assert_mean, made_up

pytestmark = pytest.mark.long


def test_quadrature_gives_the_reference_values():
    """`python -m experiments.quadrature` checks the rest of them."""
    for (name, *parameters), value in list(quadrature.REFERENCE.items())[:6]:
        assert quadrature.solve(name, *parameters) == pytest.approx(value, rel=5e-5)


@pytest.mark.parametrize(("version", "mean"), [(1, 6.03e-4), (2, 1.75e-4)])
def test_the_biased_versions_have_the_means_of_an_independent_program(version, mean):
    assert_mean(biased.estimates(np.random.default_rng(0), version, 100, 8, 600), mean, power=0.15)


@pytest.mark.unoptimized
def test_an_experiment_writes_its_table_and_figure_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(Lab, "size", lambda self, name, in_paper, floor: 4)
    monkeypatch.setattr("experiments.paper.lognormal.SIZES", (4,))
    command = ["--scale", "1e-5", "--out", str(tmp_path), "--only", "lognormal"]
    main(command)
    table = (tmp_path / "lognormal.md").read_text()
    assert table.count("\n") == 4 and (tmp_path / "figures/lognormal.png").stat().st_size > 5000
    assert table in (tmp_path / "report.md").read_text()

    monkeypatch.setattr("jams.backends.threads.Worker", None)
    main(command)
    assert (tmp_path / "lognormal.md").read_text() == table


def test_sizes_follow_the_scale_down_to_a_floor(tmp_path):
    lab = Lab(tmp_path, 1e-3, {"drift-*-k1": 1})
    assert lab.size("drift-beta8-k1", 6e6, 200) == 6_000_000
    assert lab.size("drift-beta8-k10", 6e6, 200) == 6000
    assert lab.size("other", 1e5, 200) == 200


def test_the_path_buffer_version_that_we_time_is_a_correct_one():
    sample = functools.partial(buffers.one_run, jams.models.drift(3), 4, 128)
    p, _ = jax.jit(jax.vmap(sample))(jax.random.split(KEY, 4000))
    assert_mean(p, quadrature.drift(3), power=0.15)


@pytest.mark.parametrize(
    ("log_p", "true", "expected"),
    [
        (np.log([1, 3] * 200), 2, "agrees"),
        (np.log([1, 3] * 200), 2.2, "misses"),
        ([0.0] * 99 + [5.0], 2, "N too small (covers)"),
        ([-np.inf] * 100, 2, "N too small (misses)"),
    ],
)
def test_a_row_that_is_too_small_says_so(log_p, true, expected):
    assert verdict(jams.summarize(made_up(log_p)), true) == expected


def test_a_run_of_the_benchmarks_replaces_every_table_of_speed():
    page = bench.PAGE.read_text()
    names = bench.names_in(page)
    outputs = {name: f"\n| new {name} \\1 |\n" for name in ["machine", *names]}
    new = bench.filled(page, outputs)
    assert len(names) > 10 and all(new.count(text) == 1 for text in outputs.values())
    assert bench.filled(new, outputs) == new and "ns per step" not in new
    assert all(Path(bench.__file__).with_name(f"{name}.py").exists() for name in names)


def test_a_page_gets_the_output_and_the_picture_of_its_examples(tmp_path):
    first = "```python\nx = 6\nprint(x)\n```"
    second = "```python\nimport matplotlib.pyplot as plt\nplt.plot([x, 7])\n```\n\n![A line](a.png)"
    (page := tmp_path / "page.md").write_text(f"{first}\n\n```output\nstale\n```\n\n{second}")
    assert pages.refreshed(page) == f"{first}\n\n```output\n6\n```\n\n{second}"
    assert (tmp_path / "a.png").stat().st_size > 1000
