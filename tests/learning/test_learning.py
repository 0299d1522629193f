"""Learned levels: close to an exact committor, harmless to the mean, and safe in a file."""

import dataclasses
import json
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jams
from experiments.quadrature import Line
from jams.cli import main
from jams.engine import make_plan
from jams.learning import losses
from jams.learning.network import untrained
from jams.learning.refiner import Refiner
from jams.learning.short_trials import Probes, probe
from tests.helpers import DRIFT_8, KEY, N, assert_mean, ladder, made_up
from tests.pages import ROOT, run_page

pytestmark = [pytest.mark.long, pytest.mark.quickly_compiled]

SMALL = {"n_rounds": 4, "n_runs": 8, "n_states": 512}
FIXTURE = ROOT / "tests/fixtures/drift-v1.level"
GRID = np.linspace(0.9, 1.8, 10)


@pytest.fixture
def learned():
    return run_page("docs/learning.md")["learned"]


def levels(learned):
    return np.asarray(jax.vmap(learned.problem.level)(GRID))


def exact_log_committor():
    line = Line(lambda x: x - 0.1, 0.025**0.5, 0.1, 1.9)
    return np.log([line.total(line.above, x) for x in GRID])


def test_the_level_is_the_log_of_the_committor(learned):
    exact = exact_log_committor()
    assert np.ptp(exact) > 6
    np.testing.assert_allclose(levels(learned), exact, atol=0.4)
    assert learned.warnings == ()
    assert all(len(column) == 4 for column in learned.history.values())
    assert learned.n_steps == learned.history["n_steps"].sum() > 4 * 512 * 1024


def test_the_estimate_is_unbiased_however_bad_the_network_is(learned):
    assert_mean(run_page("docs/learning.md")["study"].result.p, DRIFT_8, power=0.03)
    leaves, structure = jax.tree.flatten(learned.problem.level.network)
    rng = np.random.default_rng(0)
    noisy = structure.unflatten(x + rng.normal(0, 0.3, x.shape).astype("f") for x in leaves)
    easy = jams.models.drift(beta=3)
    level = dataclasses.replace(learned.problem.level, network=noisy)
    assert np.abs(jax.vmap(level)(GRID) - levels(learned)).max() > 3
    problem = dataclasses.replace(easy, level=level, z_max=learned.problem.z_max)
    line = Line(lambda x: x - 0.1, (0.2 / 3) ** 0.5, 0.1, 1.9)
    study = jams.study(KEY, problem, n_rep=100, n_runs=1000)
    assert_mean(study.result.p, line.total(line.above, 1.0), power=0.1)


@pytest.mark.unoptimized
def test_own_features_network_and_optimizer_on_a_finite_chain(tmp_path):
    """The chain's own level is upside down in the middle."""
    chain = ladder(levels=np.array([0, 1, 4, 3, 2, 5, 6, 7]))
    problem = chain.problem()

    def features(x):
        return jnp.arange(N) == x

    def network(seed):
        return eqx.nn.Linear(N, "scalar", key=jax.random.key(seed))

    own = {"features": features, "network": network(0)}
    learned = jams.learn_level(KEY, problem, optimizer=optax.adam(2e-3), n_rep=30, **own, **SMALL)
    inner = jnp.arange(1, N - 1)
    exact = [chain._replace(start=np.eye(N)[x]).exact()[0] for x in inner]
    found = jax.vmap(learned.problem.level)(inner)
    np.testing.assert_allclose(found, np.log(exact), atol=0.25)

    learned.save(file := tmp_path / "own")
    again = jams.load_level(file, problem, features=features, network=network(1))
    np.testing.assert_array_equal(jax.vmap(again.problem.level)(inner), found)
    for wrong, message in (
        ({"network": network(1)}, "your own features"),
        ({"features": features}, "your own network"),
        (own | {"features": lambda x: jnp.arange(N) == N - x}, "do not give the levels"),
        (own | {"network": eqx.nn.MLP(N, 1, 4, 1, key=KEY)}, "do not give the levels"),
    ):
        with pytest.raises(ValueError, match=message):
            jams.load_level(file, problem, **wrong)


def test_log_q_does_not_sink_where_every_trial_ends_in_a():
    learned = jams.learn_level(jax.random.key(101), jams.models.drift(beta=24.0), **SMALL)
    np.testing.assert_allclose(np.diff(levels(learned)[1:]), 2.4, atol=0.5)
    assert learned.problem.level(0.2) > np.log(1.2e-10) - 12 and learned.warnings == ()


@pytest.mark.unoptimized
def test_trials_also_spread_where_the_level_does_not_point():
    plan = make_plan(jams.models.drift(beta=24.0), n_rep=2)
    steep = untrained(None, plan.chain.point_like.state, None, Partial(jnp.dot, jnp.ones(1)))
    steep = dataclasses.replace(steep, scale=jnp.array(100.0))
    _, ends = probe(plan, KEY, steep, jnp.array([1.0] * 50 + [2.0]), None)
    moves = ends.state[ends.usable] - 1
    assert len(moves) == 400 and np.all(ends.state[400:] == 2)
    assert np.quantile(moves, 0.25) < -0.05 < 0.05 < np.quantile(moves, 0.75)


def test_it_says_when_b_is_never_seen_or_a_run_fails():
    with pytest.raises(ValueError, match=r"did not reach B.*better level"):
        jams.learn_level(KEY, jams.models.drift(mu=50), **SMALL)
    with pytest.raises(ValueError, match="PATH_TOO_LONG"):
        jams.learn_level(KEY, jams.models.drift(), max_path_length=3, **SMALL)
    with pytest.raises(ValueError, match="in A or B, so no level is needed"):
        jams.learn_level(KEY, jams.models.drift(x0=2), **SMALL)


def test_it_says_when_training_diverges():
    with pytest.raises(ValueError, match=r"diverged in its first round.*lower learning rate"):
        jams.learn_level(KEY, jams.models.drift(), optimizer=optax.sgd(100.0), **SMALL)


@pytest.mark.parametrize(
    ("change", "message", "n_kept"),
    [
        (KeyboardInterrupt, "interrupted", 1),
        ({"loss": np.nan}, "diverged; this is round 1's", 1),
        ({"predicted_log_p": -1.0}, "has not converged", 4),
    ],
)
def test_later_trouble_keeps_the_last_good_level(monkeypatch, change, message, n_kept):
    one_round, first = Refiner.one_round, []

    def troubled(refiner):
        if not first:
            first.extend([one_round(refiner), refiner.level])
            return first[0]
        refiner.level = dataclasses.replace(refiner.level)
        if change is KeyboardInterrupt:
            raise change
        refiner.history.append(first[0]._replace(**change))
        return refiner.history[-1]

    monkeypatch.setattr(Refiner, "one_round", troubled)
    with pytest.warns(UserWarning, match=message):
        learned = jams.learn_level(KEY, jams.models.drift(), **SMALL)
    assert len(learned.history["loss"]) == n_kept
    assert (learned.problem.level is first[1]) == (n_kept == 1)
    assert message in repr(learned)


def test_it_says_when_no_run_with_the_level_reaches_b(monkeypatch):
    monkeypatch.setattr("jams.learning.driver.run", lambda *_, **__: made_up([-np.inf] * 8))
    with pytest.warns(UserWarning, match="No run with the learned level reached B"):
        jams.learn_level(KEY, jams.models.drift(), **SMALL | {"n_rounds": 1})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"features": 3}, TypeError, "features must be a function"),
        ({"features": lambda x: x[5]}, TypeError, "features failed"),
        ({"features": lambda x: ()}, ValueError, "features must return at least one"),
        ({"network": lambda u: u[0]}, ValueError, "network has no parameters"),
        ({"network": eqx.nn.Linear(1, 2, key=KEY)}, ValueError, "network must return one number"),
        ({"network": eqx.nn.Linear(3, 1, key=KEY)}, TypeError, "network failed on the features"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be"),
        ({"n_rounds": 0}, ValueError, "n_rounds must be at least 1"),
        ({"n_states": 3}, ValueError, "n_states must be at least 8"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        jams.learn_level(KEY, jams.models.drift(), **arguments)


def test_the_command_line_learns_and_runs(learned, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "learn drift --rounds 4 --runs 8 --states 512 --out new/it"
    assert main(command.split()) == 0
    assert "p by the network" in capsys.readouterr().out
    saved = jams.load_level("new/it", jams.models.drift())
    np.testing.assert_array_equal(levels(saved), levels(learned))

    assert main(["run", "drift", "--level", "new/it", "--seed", "1", "--json"]) == 0
    untilted = run_page("docs/learning.md")["untilted"]
    expected = jams.study(jax.random.key(1), untilted, n_rep=100, n_runs=1000).summary.mean
    assert json.loads(capsys.readouterr().out)["mean"] == pytest.approx(expected, rel=1e-9)

    (tmp_path / "thesis.tex").write_text("years of work")
    assert main(["learn", "drift", "--out", "thesis.tex"]) == 1
    assert main(["run", "bichannel", "--level", "new/it"]) == 1
    errors = capsys.readouterr().err
    assert "is not replaced" in errors and "the problem that it was learned for" in errors
    assert (tmp_path / "thesis.tex").read_text() == "years of work"


@pytest.mark.parametrize("x64", [False, True])
def test_version_1_opens(x64, tmp_path):
    with jax.enable_x64(x64):
        old = jams.load_level(FIXTURE, jams.models.drift())
        np.testing.assert_allclose(levels(old), exact_log_committor(), atol=0.4)
        old.save(tmp_path / "again")
        again = jams.load_level(tmp_path / "again", jams.models.drift())
        np.testing.assert_array_equal(levels(again), levels(old))
    assert old.problem.z_max == np.log(0.25)
    assert repr(again) == repr(old) and len(old.history["log_p"]) == 4


def test_files_that_cannot_be_read(tmp_path):
    whole, file = FIXTURE.read_bytes(), tmp_path / "level.npz"
    with np.load(FIXTURE) as archive:
        arrays = dict(archive)

    def refused(message):
        with pytest.raises(ValueError, match=message):
            jams.load_level(file, jams.models.drift())

    with zipfile.ZipFile(FIXTURE) as archive:
        inside = archive.getinfo("network.1.npy").header_offset + 500
    for data in (b"", whole[:-100], whole[:inside] + b"rot" + whole[inside + 3 :]):
        file.write_bytes(data)
        refused("is damaged")
    np.savez(file, **arrays | {"scale": np.array([print], object)})
    refused("is damaged")
    newer = json.loads(str(arrays["header"])) | {"version": 4}
    np.savez(file, **arrays | {"header": json.dumps(newer)})
    refused("version 4.*Upgrade jams")
    with pytest.raises(FileNotFoundError, match="no learned level"):
        jams.load_level(tmp_path / "none", jams.models.drift())


def test_it_takes_a_problem_that_starts_in_a():
    """As `transition_time` does. This chain is reflected at 0, and returns from A."""
    problem = jams.models.drift(x0=0.0)
    step = jams.dynamics.gaussian_step(lambda x, normal: jnp.abs(x - 0.02 + 0.158 * normal))
    learned = jams.learn_level(KEY, dataclasses.replace(problem, step=step), **SMALL)
    line = Line(lambda x: x - 0.02, 0.158, 0.1, 1.9)
    np.testing.assert_allclose(
        levels(learned), np.log([line.total(line.above, x) for x in GRID]), atol=0.3
    )
    assert learned.problem.x0 == 0 and learned.warnings == ()


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=50)),
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
        optax.polyak_sgd(),
    ],
    ids=["plateau", "lbfgs", "line search", "polyak"],
)
def test_an_optimizer_may_want_the_loss(optimizer):
    """Here q(x) = q(end) / 5 for an end in B, and the network is one number."""
    level = untrained(None, jnp.zeros(()), None, Partial(lambda a, u: a, jnp.zeros(())))
    probes = Probes(
        *(
            jnp.full(s, x)
            for s, x in (
                ((1, 1), 0.0),
                ((1, 1, 1), 0.0),
                ((1, 1), np.log(0.2)),
                ((1, 1), True),
                (1, True),
            )
        )
    )
    state, batches = optimizer.init(losses.parameters(level)), np.zeros((150, 1), np.int32)
    level, *_ = losses.descend(losses.relation_loss, optimizer, level, state, probes, batches, None)
    assert level(jnp.zeros(())) == pytest.approx(np.log(0.2), abs=0.01)
