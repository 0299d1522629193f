"""Random programs from `jax.numpy` and `lax`, which map four numbers to four numbers.

The numbers are small and whole, so that no sum rounds, and two forms must agree bit for bit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MODES = ("clip", "drop", "fill", None)
TABLE = np.arange(-5, 7, dtype=np.float32).reshape(4, 3)


def _update(r, a, b):
    how, mode = r.choice(["set", "add", "mul", "min", "max", "subtract"]), r.choice(MODES)
    index = b[0].astype(r.choice(["int8", "int32", "uint8"]) if mode else "int32")
    index = jnp.abs(b[0]).astype(index.dtype) if index.dtype == "uint8" else index
    return getattr(a.at[index], how)(b[1], mode=mode)


def _apply(r, a, b):
    function = [jnp.negative, jnp.abs, lambda x: x + 1][r.integers(3)]
    return a.at[b[0].astype(int)].apply(function, mode=r.choice(MODES))


def _product(r, a, b):
    precision = r.choice([None, "highest", "default"])
    formula = r.choice(["ij,jk->ik", "ij,kj->ki", "ji,jk->ik", "ij,ij->ij", "ij,ik->ik"])
    return jnp.einsum(formula, a.reshape(2, 2), b.reshape(2, 2), precision=precision).ravel()


def _switch(r, a, b):
    return lax.switch(
        b[1].astype(int), [jnp.flip, lambda x: x.at[1].apply(jnp.negative), jnp.abs], a
    )


OPERATIONS = [
    _update,
    _update,
    _apply,
    _product,
    _switch,
    lambda r, a, b: r.choice([jnp.add, jnp.subtract, jnp.multiply, jnp.maximum])(a, b),
    lambda r, a, b: jnp.where(a[r.integers(4)] > b, a, -b[0]),
    lambda r, a, b: jnp.concatenate([a[: (n := r.integers(5))], b[n:]]),
    lambda r, a, b: jnp.stack([a[:2], b[2:]], r.integers(2)).reshape(4, order=r.choice(["C", "F"])),
    lambda r, a, b: lax.reshape(a.reshape(2, 2), (4,), tuple(r.permutation(2))),
    lambda r, a, b: jnp.outer(a, b).sum(r.integers(2)),
    lambda r, a, b: jnp.broadcast_to(a[:2, None], (2, 2)).ravel() + b[::-1],
    lambda r, a, b: lax.cumsum(a.astype(jnp.int32), reverse=bool(r.integers(2))).astype(a.dtype),
    lambda r, a, b: jnp.roll(a, r.integers(4)) + jnp.pad(b[1:3], 1),
    lambda r, a, b: a.at[b.astype(int)].get(mode=r.choice(["clip", "fill"]), fill_value=2),
    lambda r, a, b: lax.dynamic_update_slice(a, b[:2], (b[3].astype(int),)),
    lambda r, a, b: jnp.append(a @ TABLE, a @ b),
    lambda r, a, b: lax.scan(lambda c, x: (c.at[0].add(x), c[0]), a, b)[r.integers(2)],
    lambda r, a, b: lax.fori_loop(0, b[0].astype(int), lambda i, x: x.at[i].add(1), a),
    lambda r, a, b: jax.jit(lambda x: jax.nn.relu(x).at[2].set(b[0]))(a),
    lambda r, a, b: jax.grad(lambda x: (x[:2] ** 2).sum() * x[3] + x @ b)(a),
    lambda r, a, b: jax.checkpoint(lambda x: x.reshape(2, 2).T.ravel())(a),
    lambda r, a, b: jax.vmap(lambda x, y: x.at[y[0].astype(int)].set(y[1]))(
        a.reshape(2, 2), b.reshape(2, 2)
    ).ravel(),
    lambda r, a, b: jnp.sort(a) + (a > b).argmax(),
]


def program(seed, length=6):
    """`(x, y) -> z`. The same seed gives the same program at each call."""

    def function(x, y):
        rng, values = np.random.default_rng(seed), [x, y]
        for _ in range(length):
            operation = OPERATIONS[rng.integers(len(OPERATIONS))]
            other = values[rng.integers(len(values))]
            pair = (values[-1], other) if rng.random() < 0.7 else (other, values[-1])
            values.append((operation(rng, *pair) + 5) % 11 - 5)
        return (values[-1] + values[-2] + values[-4] + 5) % 11 - 5

    return function
