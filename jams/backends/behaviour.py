"""Recognizing a model by its behaviour.

A hash of code cannot see a change to a data file, a program or a host callback. So a study also
stores the numbers that a few steps give with fixed noise, and compares them when it is resumed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jams.compiler import Traced, equations
from jams.engine import Chain, Place, choose, noise, original_errors, run_now

_LANES, _STEPS = 8, 6
_TOLERANCE = 1e-4  # Another machine may round differently.
_CALLBACKS = {"jams_callback", "pure_callback", "io_callback"}


def behaviour_of_callbacks(chain: Chain) -> np.ndarray | None:
    """None if the chain has no host callback, or if it does not repeat itself."""
    if not _CALLBACKS & {e.primitive.name for e in equations_of(chain)}:
        return None
    with original_errors():
        found, again = (run_now(_some_steps, chain) for _ in range(2))
    return found if np.array_equal(found, again, equal_nan=True) else None


def as_text(behaviour: np.ndarray) -> str:
    return " ".join(f"{x:.7g}" for x in np.ravel(behaviour))


def behaves_alike(old: str | None, new: str | None) -> bool:
    """Compare two stored behaviours on the steps that both have.

    One may be longer, because it had time for more steps. A model that was repeatable must still
    be.
    """
    if old is None or new is None:
        return old is None
    a, b = np.array([*zip(old.split(), new.split(), strict=False)], float).T
    spread = np.std(a[np.isfinite(a)]) if np.isfinite(a).any() else 0
    return np.allclose(a, b, _TOLERANCE, _TOLERANCE * min(spread, 1), equal_nan=True)


def equations_of(tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [e for x in nodes if isinstance(x, Traced) for e in equations(x.program.jaxpr)]


def _some_steps(chain: Chain) -> Any:
    def path(key: noise.Words) -> Any:
        def step(point: Any, time: Any) -> Any:
            point = chain.move(point, chain.draw(key, time))
            leaves = jax.tree.leaves((point.state, chain.values(point)))
            total, place = sum(abs(x).sum().astype(float) for x in leaves), chain.place(point)
            seen = jnp.stack([chain.level(point), place.astype(float), total])
            return choose(place == Place.BETWEEN, point, start), seen

        start = chain.start(key)
        return lax.scan(step, start, jnp.arange(_STEPS, dtype=jnp.int32))[1]

    return jax.vmap(path)(noise.run_key(noise.Words(*jnp.zeros(2, jnp.uint32)), jnp.arange(_LANES)))
