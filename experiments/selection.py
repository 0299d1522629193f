"""A preference for high y brings back the bi-channel's upper paths, which the abscissa loses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jams
from experiments import tables


def upward(tilt: jax.Array, state: jax.Array) -> jax.Array:
    return jnp.exp(tilt * state[1])


def main() -> None:
    tables.header("tilt", "runs with an upper path", "upper share of the paths to B")
    for tilt in (0.0, 3.0, 10.0):
        result = jams.study(
            jax.random.key(0),
            jams.models.bichannel(8.67, "abscissa"),
            n_rep=100,
            n_runs=1000,
            branching_rule=jams.rules.Preferential(Partial(upward, np.float32(tilt))),
            observables={"upper": jams.models.upper_channel()},
        ).result
        upper = result.given_b["upper"][result.p > 0]
        tables.row(tilt, f"{np.mean(upper > 0):.1%}", f"{upper.mean():.1%}")


if __name__ == "__main__":
    main()
