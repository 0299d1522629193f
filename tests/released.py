"""The calls that made the folders in `fixtures/89c447a` and `fixtures/0370035`, in those releases.

`fixtures/exits-v1` is a transition time with its first stage stored.
Their chains take whole values, but for the tilted one, so that no machine rounds them otherwise.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp

import jams

KEY = jax.random.key(0)


def _up(spins):
    return (spins > 0).sum()


def spins(out, n_runs=20):
    def step(key, spins):
        return spins.at[jax.random.randint(key, (), 0, 4)].apply(jnp.negative)

    x0 = jnp.array([1.0, -1, -1, -1])
    urn = jams.Problem(step, x0, _up, lambda s: _up(s) == 0, lambda s: _up(s) == 4)
    return jams.study(KEY, urn, n_rep=10, n_runs=n_runs, out=out, chunk=20)


def _walk(key, x):
    return jnp.maximum(x + jnp.where(jax.random.uniform(key) < 0.3, 1, -1), 0)


def crossing(out, n_runs=20):
    walk = jams.Problem(_walk, 0, lambda x: x, lambda x: x == 0, lambda x: x == 5)
    return jams.transition_time(KEY, walk, n_rep=10, n_runs=n_runs, n_exits=10, out=out, chunk=20)


def tail(out, n_runs=20):
    step = jams.dynamics.gillespie(lambda x: jnp.array([2.0]), [1])
    arrivals = jams.Problem(step, (0, 0.0), lambda s: s[0], lambda s: s[1] > 2, lambda s: False)
    return jams.tail_curve(KEY, arrivals, [4, 8], n_rep=10, n_runs=n_runs, out=out, chunk=20)


def sound_tail(out, n_runs=20):
    step = jams.dynamics.gillespie(lambda x: jnp.array([1.0, 2.0]), [1, -1])
    queue = jams.Problem(step, (1, 0.0), lambda s: s[0], lambda s: s[0] == 0, lambda s: False)
    return jams.tail_curve(KEY, queue, [2, 4], n_rep=10, n_runs=n_runs, out=out, chunk=20)


def tilted(out, n_runs=20):
    fast = jams.tilted(jams.models.drift(8), lambda x: 8 * (x - 1.9), strength=0.9)
    return jams.study(KEY, fast, n_rep=10, n_runs=n_runs, out=out, chunk=20)


def long_runs(out, pool_size=None):
    """`fixtures/checkpoint-v1` is this call, stopped on its way."""
    walk = jams.Problem(_walk, 1, lambda x: x, lambda x: x == 0, lambda x: x == 12)
    watched = {"duration": jams.observables.duration()}
    sizes = {"n_rep": 40, "n_runs": 3, "n_workers": 1, "pool_size": pool_size}
    return jams.study(KEY, walk, observables=watched, out=out, **sizes)


RUIN = (7 / 3 - 1) / ((7 / 3) ** 6 - 1)


def estimate(out):
    """`fixtures/estimate-v1.zip`."""
    walk = jams.Problem(_walk, 1, lambda x: x, lambda x: x == 0, lambda x: x == 6)
    return jams.estimate(KEY, walk, 0.2, out=out)


def on_workers(out, n_steps=float("inf")):
    """`fixtures/external-checkpoint-v1` is this call, with a step that fails after 3,000 calls.

    Its state holds each kind of object whose pickle names a module of jams.
    """
    from jams.external.commands import Folder
    from jams.external.with_openmm import Snapshot

    class Height:
        value = 1

    calls = []

    def step(rng, state):
        calls.append(None)
        if len(calls) > n_steps:
            raise RuntimeError("stop here")
        state[0].value += 1 if rng.random() < 0.3 else -1
        return state

    x0 = Height(), Snapshot(0, 0, 0, 0.0, None), Folder({"x": (b"1", False)}, None)
    sets = (lambda s: s[0].value == 0, lambda s: s[0].value == 12)
    walk = jams.external_problem(step, x0, lambda s: s[0].value, *sets)
    with ThreadPoolExecutor(1) as thread:
        return jams.study(KEY, walk, n_rep=40, n_runs=3, out=out, executor=thread)
