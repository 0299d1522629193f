"""The remark on heavy tails: even with a perfect coordinate, p̂ / p becomes log-normal.

In the ideal case a path's maximum is exponential. A climb on which each rung
has the same small chance of a fall is its discrete form. The number of rungs
grows with n_rep so that the variance of log p̂ tends to σ² = 1.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.stats import norm

import jams
from experiments.paper.lab import Lab, panels
from jams.analysis.summary import Z_95
from jams.plots.style import BLUE

SIZES = (4, 16, 64)
_FALL = 1 / 17


def climb(n_rungs: int) -> jams.Problem:
    return jams.Problem(_rung, 0, _height, _fallen, Partial(jnp.equal, np.asarray(n_rungs)))


def run(lab: Lab) -> None:
    figure, axes = panels(1, len(SIZES))
    rows: list[tuple[object, ...]] = []
    for n_rep, ax in zip(SIZES, axes, strict=True):
        n_rungs = round(n_rep * (1 - _FALL) / _FALL)
        log_p = n_rungs * math.log1p(-_FALL)
        study = lab.study(f"lognormal-nrep{n_rep}", climb(n_rungs), 1e6, 500, n_rep=n_rep)
        log_ratio = study.result.log_p - log_p
        ratio, alive = np.exp(log_ratio), log_ratio[log_ratio > -np.inf]
        mean = f"{ratio.mean():.3f} ± {Z_95 * ratio.std() / len(ratio) ** 0.5:.3f}"
        spread = (f"{np.median(ratio):.3f}", f"{alive.std():.3f}")
        rows.append((n_rep, f"{math.exp(log_p):.1e}", f"{len(ratio):,}", mean, *spread))

        grid = np.linspace(-5, 3, 200)
        ax.hist(alive, np.linspace(-5, 3, 25), density=True, color=BLUE, label="jams")
        ax.plot(grid, norm.pdf(grid, -0.5), color="black", label="the limit")
        ax.set(title=f"n_rep = {n_rep}", xlabel="log(p̂ / p)", ylabel="density")
        ax.legend(fontsize="small")
    rows.append(("limit", "", "", 1, f"{math.exp(-0.5):.3f}", 1))
    lab.table("lognormal", ("n_rep", "p", "N", "mean ÷ p", "median ÷ p", "sd of log p̂"), rows)
    lab.figure("lognormal", figure)


def _rung(key: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(jax.random.bernoulli(key, _FALL), -1, x + 1)


def _height(x: jax.Array) -> jax.Array:
    return x


def _fallen(x: jax.Array) -> jax.Array:
    return x < 0
