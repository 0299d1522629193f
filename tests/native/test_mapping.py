"""The native form of `vmap`, by which learning takes its steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jams.engine import make_plan, mapped
from tests.helpers import assert_same, walk

TABLE = np.arange(300, dtype=np.int32) ** 2


def collatz(row, most):
    def step(carry):
        return jnp.where(carry[0] % 2, 3 * carry[0] + 1, carry[0] // 2), carry[1] + 1

    _, n = lax.while_loop(lambda x: (x[0] > 1) & (x[1] < most), step, (row["n"], 0))
    return {"long": n > 20, "square": jnp.asarray(TABLE)[n], "turned": row["x"].T + n}


@pytest.mark.parametrize("n_rows", [1, 64, 101])
@pytest.mark.parametrize("has_code", [True, False])
def test_it_gives_what_vmap_gives(n_rows, has_code):
    rows = {"n": np.arange(n_rows, dtype=np.int32), "x": np.arange(n_rows * 6.0).reshape(-1, 2, 3)}
    plan, dtype = make_plan(walk(), n_rep=2), jnp.float32 if has_code else jnp.bfloat16

    def each(most):
        return lambda row: collatz(row | {"x": row["x"].astype(dtype)}, most)

    ours = jax.jit(lambda rows, most: mapped(plan, each(most), rows, 32))
    assert_same(ours(rows, 50), jax.vmap(each(50))(jax.tree.map(jnp.asarray, rows)))
    assert ("jams_" in ours.lower(rows, 50).as_text()) == has_code
