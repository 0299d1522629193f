"""The pictures show the data that they are given."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jams
from jams import plots
from jams.cli import main
from jams.result import Genealogy, History, Paths
from tests.helpers import made_up, walk
from tests.pages import ROOT


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()


def recorded(states, truncated=False):
    """One run of two replicas, of which the first reaches B. The second is its child."""
    cut = np.array([truncated])
    return dataclasses.replace(
        made_up([-1.0]),
        paths=Paths(states, np.array([[2, 1]]), np.zeros((1, 2)), np.array([[True, False]]), cut),
        genealogy=Genealogy(
            np.array([[-1, -1, 1, -1]]),
            np.zeros((1, 4)),
            np.array([[np.nan, np.nan, 1.2, np.nan]]),
            np.array([[2, 1]]),
            np.array([3]),
            cut,
        ),
        history=History(np.array([[1.2, 1.5, np.nan]]), np.array([[1, 1, 0]]), cut),
    )


LINE = np.array([[[1.0, 1.5, 2.0], [1.0, 0.0, 0.0]]])


def test_running_means_and_labels_that_stay_text(ax):
    cases = {r"$\broken{$": made_up(np.log([1, 3] * 50)), "_hidden": made_up([0.0] * 100)}
    assert plots.running_mean(cases, truth=2, ax=ax) is ax
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([2, 1, 2])
    assert [text.get_text() for text in ax.get_legend().texts] == [*cases, "true value"]
    assert len({line.get_color() for line in ax.lines}) == 3 and ax.get_xlabel() and ax.get_ylabel()


def test_estimates_count_zeros_and_do_not_underflow(ax):
    plots.estimates(made_up(np.array([-np.inf, 0, 0, np.log(6)]) - 2000), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.5, 0.75], [3, 0.25]], rtol=0.011)


@pytest.mark.parametrize("plot", [plots.running_mean, plots.estimates])
def test_runs_that_are_all_zero_or_failed(plot, ax):
    assert plot(made_up([-np.inf] * 5), ax=ax) is ax
    with pytest.raises(ValueError, match="NOT_FINITE"):
        plot(made_up([np.nan], [jams.Status.NOT_FINITE]), ax=ax)


def test_a_tail_curve(ax):
    p = np.array([0.5, 0.01, 0])
    curve = jams.TailCurve(np.arange(3), jams.analysis.Estimate(p, p, (p / 2, p * 2)), None, 9, ())
    plots.tail_curve(curve, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0.5, 0.01, np.nan])
    assert ax.get_yscale() == "log" and len(ax.collections) == 1


def test_paths_on_a_line(ax):
    plots.paths(recorded(LINE), walk(), ax=ax)
    drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert drawn == {"ended in A": [1, 0], "reached B": [1, 1.5, 2]}
    a, b = ax.texts
    assert (a.get_text(), b.get_text()) == ("A", "B") and a.xy[1] < 0.1 < 1.9 < b.xy[1]


def test_paths_of_a_pytree_over_a_potential(ax):
    states = {"x": LINE, "y": (3 * LINE).astype(int)}
    problem = walk(x0={"x": 1.0, "y": 3}, in_a=lambda s: s["y"] < 1, in_b=lambda s: s["x"] > 1.9)
    plots.paths(recorded(states), problem, potential=lambda s: s["x"] * s["y"], ax=ax)
    assert ax.lines[1].get_xydata().tolist() == [[1, 3], [1.5, 4], [2, 6]]
    assert len(ax.collections) == 3 and ax.texts[1].xy[0] > 1.9


def test_large_states_need_a_projection(ax):
    result = recorded(np.stack([LINE] * 3, axis=-1))
    with pytest.raises(ValueError, match=r"3 numbers.*Pass project"):
        plots.paths(result, ax=ax)
    assert plots.paths(result, project=jnp.sum, ax=ax).lines[1].get_ydata()[-1] == 6


def test_a_genealogy(ax):
    everyone, ancestors = (
        x.get_segments() for x in plots.genealogy(recorded(LINE), ax=ax).collections
    )
    assert (len(everyone), len(ancestors)) == (3, 2)
    parent, child = ancestors
    assert child[0].tolist() == [1.2, parent[-1, 1]] and child[-1, 1] != parent[-1, 1]


def test_levels_and_records_that_are_cut_or_missing(ax):
    with pytest.warns(UserWarning, match=r"raise Record\(history"):
        plots.levels(recorded(LINE, truncated=True), ax=ax)
    assert ax.lines[0].get_xydata()[:2].tolist() == [[1, 1.2], [2, 1.5]]
    for plot, name in ((plots.levels, "history"), (plots.paths, "paths")):
        with pytest.raises(ValueError, match=rf"record=jams.Record\({name}="):
            plot(made_up([0.0]), ax=ax)
    with pytest.raises(ValueError, match="run must be at most 0"):
        plots.genealogy(recorded(LINE), run=1, ax=ax)
    with pytest.raises(TypeError, match="ax must be"):
        plots.levels(recorded(LINE), ax=ax.figure)


def test_a_report_saves_its_figures(tmp_path):
    assert main(["report", str(ROOT / "tests/fixtures/study-v1"), "--figures", str(tmp_path)]) == 0
    kinds = {file.name: file.read_bytes()[1:4] for file in tmp_path.iterdir()}
    assert kinds == {"running_mean.png": b"PNG", "estimates.png": b"PNG"}


def test_a_sweep_shows_intervals_doubts_and_zeros(ax):
    log_p = np.log([[1.0, 3.0] * 50, [1e-3] * 99 + [1.0], [1.0] * 100])
    log_p[2] = -np.inf
    results = jax.tree.map(lambda x: x.reshape(3, 100), made_up(log_p.ravel()))
    sweep = jams.summarize(results, over={"$beta{": [2.0, 1.0, 3.0]})
    assert plots.sweep(sweep, ax=ax).get_yscale() == "log" and ax.get_xlabel() == "$beta{"
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 0.01099], [2, 2], [3, np.nan]])
    np.testing.assert_allclose(ax.collections[0].get_segments()[1][:, 1], sweep[0].interval)
    assert list(ax.lines[1].get_xdata()) == [3]
    with pytest.raises(TypeError, match=r"pass jams\.summarize"):
        plots.sweep(results, ax=ax)
