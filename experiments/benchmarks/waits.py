"""How long each of some edits makes a user wait, in a new process."""

import functools
import statistics
from typing import Any

import jax
import jax.numpy as jnp

import jams
from experiments import tables
from jams.cli.stopwatch import timed


def valley(noise: float, goal: float, slant: float | None, ripple: float | None) -> jams.Problem:
    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        force = jnp.array([4 * x[0] * (1 - x[0] ** 2), 3 * (x[0] / 2 - x[1])])
        force = force if ripple is None else force + ripple * jnp.sin(20 * x)
        return x + 0.02 * force + noise * jax.random.normal(key, (2,))

    level = (lambda x: x[0]) if slant is None else lambda x: x[0] + slant * x[1]
    start = jnp.array([-0.7, -0.35])
    return jams.Problem(step, start, level, lambda x: x[0] < -0.9, lambda x: x[0] > goal)


def plain_paths(problem: Any) -> Any:
    """Compile and run direct simulation, as a user would before trying jams."""

    def step(carry: Any) -> Any:
        key, own = jax.random.split(carry[0])
        return key, problem.step(own, carry[1])

    def path(key: jax.Array) -> Any:
        return jax.lax.while_loop(
            lambda carry: ~problem.in_a(carry[1]) & ~problem.in_b(carry[1]), step, (key, problem.x0)
        )[1]

    return jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), 256))


EDITS: dict[str, dict[str, Any]] = {
    "the first answer": {},
    "another noise and another B": {"noise": 0.075, "goal": 0.8},
    "other `n_runs`, `n_rep` and `k`": {"n_runs": 250, "n_rep": 60, "k": 4},
    "another formula for the level": {"slant": 0.1},
    "another formula for the force": {"ripple": 0.1},
}


def main() -> None:
    asked: dict[str, Any] = dict(noise=0.08, goal=0.9, slant=None, ripple=None)
    asked |= dict(n_runs=100, n_rep=50, k=1)
    waits, plain = {}, []
    for name, change in EDITS.items():
        options = dict(asked := asked | change)
        problem = valley(*(options.pop(x) for x in ("noise", "goal", "slant", "ripple")))
        waits[name] = timed(functools.partial(jams.run, jax.random.key(0), problem, **options))[0]
        plain.append(timed(functools.partial(plain_paths, problem))[0])
    tables.header("the edit", "seconds", "÷ compiling the plain simulation")
    for name, wait in waits.items():
        tables.row(name, f"{wait:.2f}", f"{wait / statistics.median(plain):.1f}")


if __name__ == "__main__":
    main()
