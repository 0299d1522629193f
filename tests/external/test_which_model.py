"""Workers and folders have the model that the user has now, or say that they do not."""

import importlib
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest

import jams
from jams.remote import sources
from tests.helpers import KEY, assert_same

pytestmark = pytest.mark.unoptimized

SIZES = {"n_rep": 20, "k": 4, "n_runs": 3}
WALK = "def step(rng, x):\n    return x + (1 if rng.random() < {} else -1)\n"


def walk(step, x0=1, x=lambda state: state):
    return jams.external_problem(step, x0, x, lambda s: x(s) <= 0, lambda s: x(s) >= 5)


def with_chance(up):
    return walk(lambda rng, x: x + (1 if rng.random() < up else -1))


@pytest.fixture
def thread():
    with ThreadPoolExecutor(1) as executor:
        yield executor


@pytest.fixture
def module(tmp_path, monkeypatch):
    """It writes a module of the user's, and imports it."""

    def written(name, text):
        (path := tmp_path / f"{name.replace('.', '/')}.py").parent.mkdir(exist_ok=True)
        path.write_text(text)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield written
    for name in [name for name in sys.modules if name.startswith("users_")]:
        del sys.modules[name]


def set_afterwards(module):
    model = module("users_model", "UP = 0.3\n" + WALK.format("UP"))
    model.UP = 0.45
    return model.step


def set_in_a_submodule(module):
    module("users_package.settings", "TABLE = {'up': 0.3}").TABLE["up"] = 0.45
    chance = "users_package.settings.TABLE['up']"
    return module("users_model", "import users_package.settings\n" + WALK.format(chance)).step


def edited_afterwards(module):
    model = module("users_model", WALK.format(0.45))
    module("users_model", WALK.format(0.3))
    return model.step


@pytest.mark.parametrize("make", [set_afterwards, set_in_a_submodule, edited_afterwards])
@pytest.mark.long
def test_workers_get_the_drivers_module(make, module, thread):
    found = jams.run(KEY, walk(make(module)), n_workers=1, **SIZES)
    assert_same(found, jams.run(KEY, with_chance(0.45), executor=thread, **SIZES))


@pytest.mark.long
def test_so_do_workers_that_take_a_jax_problem(module):
    step = "def step(key, x):\n    return x + 2 * jax.random.bernoulli(key, UP) - 1\n"
    model = module("users_model", "import jax\nUP = 0.3\n" + step)
    model.UP = 0.45
    problem = jams.Problem(model.step, 1, abs, lambda x: x <= 0, lambda x: x >= 5)
    with loky.ProcessPoolExecutor(1) as executor:
        found = jams.study(KEY, problem, executor=executor, **SIZES).result
    np.testing.assert_array_equal(found.log_p, jams.run(KEY, problem, **SIZES).log_p)


def test_a_variable_that_cannot_be_sent_is_named(module):
    module("users_settings", "UP = 0.3").UP = 0.45

    def step(rng, x):
        import users_settings

        return x + (1 if rng.random() < users_settings.UP else -1)

    with pytest.raises(ValueError, match=r"workers import another users_settings\.UP"):
        jams.run(KEY, walk(step), n_workers=1, **SIZES)


def test_the_numbers_of_an_installed_model_are_compared_too(module, monkeypatch):
    model = module("users_model", "UP = 0.3\n" + WALK.format("UP"))
    monkeypatch.setattr(sources, "is_installed", lambda name: True)
    variables, model.UP = sources.variables_used(model.step), 0.45
    assert [(x.name, x.travels) for x in sources.differing(variables)] == [("UP", False)]


def test_a_study_notices_a_data_file_and_a_submodule(module, thread, tmp_path):
    (file := tmp_path / "up.txt").write_text("0.3")
    settings = module("users_package.settings", "TOP = 5")
    package = sys.modules["users_package"]
    problem = jams.external_problem(
        lambda rng, x: x + (1 if rng.random() < float(file.read_text()) else -1),
        *(1, abs, lambda x: x <= 0, lambda x: x >= package.settings.TOP),
    )
    options = SIZES | {"out": tmp_path / "study", "executor": thread}
    jams.study(KEY, problem, **options)
    assert jams.study(KEY, problem, **options | {"n_runs": 4}).n_runs == 4
    file.write_text("0.35")
    with pytest.raises(ValueError, match="same noise now gives other levels"):
        jams.study(KEY, problem, **options)
    file.write_text("0.3")
    settings.TOP = 50
    with pytest.raises(ValueError, match="a variable of its modules differs"):
        jams.study(KEY, problem, **options)


def test_a_study_notices_a_callback(tmp_path):
    push = [-0.1]

    def step(key, x):
        moved = jax.pure_callback(
            lambda x: x + np.float32(push[0]), x, x, vmap_method="expand_dims"
        )
        return moved + 0.2 * jax.random.normal(key)

    problem = jams.Problem(step, jnp.float32(1), abs, lambda x: x < 0.5, lambda x: x > 1.3)
    for _ in range(2):
        jams.study(KEY, problem, out=tmp_path, **SIZES)
    push[0] = -0.11
    with pytest.raises(ValueError, match="same noise now gives other levels"):
        jams.study(KEY, problem, out=tmp_path, **SIZES)


@pytest.mark.parametrize("log", [lambda rng: time.time_ns(), lambda rng: rng.integers(2**31)])
def test_a_log_does_not_hide_a_fixed_seed(log, thread):
    def step(rng, state):
        up = np.random.default_rng(state[1] + 2).random() < 0.5
        return state[0] + (1 if up else -1), state[1] + 1, log(rng)

    with pytest.raises(ValueError, match="a seed in the state"):
        jams.run(KEY, walk(step, (2, 0, 0), lambda state: state[0]), executor=thread, **SIZES)


def test_noise_need_not_show_in_a_level_that_counts_the_steps(thread):
    def step(rng, state):
        return state[0] + 1, state[1] + rng.normal()

    problem = walk(step, (1, 0.0), lambda state: state[0])
    assert np.all(jams.run(KEY, problem, executor=thread, **SIZES).p == 1)


def test_differences_by_rounding_are_no_noise(thread):
    def step(rng, x):
        return x + 0.01 + 1e-9 * (time.time_ns() % 1009 / 1009)

    with pytest.raises(ValueError, match="deterministic"):
        jams.run(KEY, walk(step, 1.0), executor=thread, **SIZES)
