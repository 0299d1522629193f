"""`make gpu-check`: each kind of problem against its true value, and then both engines' times.

It runs on JAX's default device, whichever that is. The exit status is 1 if a check fails.
"""

import contextlib
import functools
import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from openmm import app

import jams
from experiments import quadrature, tables
from experiments.engines import engine_of, without_the_kernel
from jams.cli.stopwatch import timed
from jams.molecules.langevin import BOLTZMANN

Check = tuple[Any, float]  # Unbiased samples, and their true mean.

_PDB = Path(__file__).parents[1] / "notebooks" / "dipeptide.pdb"
_MOST_ERRORS, _LARGEST_ERROR = 4.5, 0.03  # In standard errors, and as a share of the true value.
_LONGEST_CALL = 120  # Seconds. A larger job that may take longer is left out.


def drift() -> Check:
    result = jams.run(jax.random.key(0), jams.models.drift(8), n_rep=100, n_runs=10_000)
    return result.p, quadrature.REFERENCE["drift", 8]


def allen_cahn() -> Check:
    result = jams.run(jax.random.key(1), jams.models.allen_cahn(20), n_rep=100, k=10, n_runs=2000)
    return result.p, quadrature.REFERENCE["allen_cahn", 20, 1]


def whole_numbers_with_ties() -> Check:
    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        return x + jnp.where(jax.random.bernoulli(key, 0.25), 1, -1)

    ruin = jams.Problem(step, 1, lambda x: x, lambda x: x <= 0, lambda x: x >= 12)
    return jams.run(jax.random.key(2), ruin, n_rep=50, n_runs=10_000).p, 2 / (3**12 - 1)


def direct_simulation() -> Check:
    result = jams.direct_mc(jax.random.key(3), jams.models.drift(4), n_runs=20_000, n_paths=16)
    return result.p, quadrature.drift(4)


def a_tilt() -> Check:
    problem = jams.tilted(jams.models.drift(24), lambda x: 24 * (x - 1.9), strength=1.0)
    result = jams.run(jax.random.key(4), problem, n_rep=20, n_runs=4000)
    return result.p, quadrature.REFERENCE["drift", 24]


def a_gradient() -> Check:
    def p(beta: Any) -> Any:
        return jams.run(jax.random.key(5), jams.models.drift(beta), n_rep=50, n_runs=10_000).p

    return jax.jacfwd(p)(4.0), (quadrature.drift(4.001) - quadrature.drift(3.999)) / 0.002


def a_molecule() -> Check:
    """The dipeptide's temperature at the end of paths that are split by a torsion."""
    pdb = app.PDBFile(str(_PDB))
    system = app.ForceField("amber14-all.xml").createSystem(pdb.topology, removeCMMotion=False)
    step, x0 = jams.dynamics.from_openmm(
        system, pdb.positions, temperature=300, friction=50, dt=0.001, n_steps=20
    )
    masses = np.array([system.getParticleMass(i)._value for i in range(len(x0.positions))])

    def temperature(state: Any) -> Any:
        return jnp.mean(masses[:, None] * state[0].velocities ** 2) / BOLTZMANN

    torsion = functools.partial(jams.coordinates.dihedral, atoms=(4, 6, 8, 14))
    result = jams.run(
        jax.random.key(6),
        jams.with_horizon(jams.Problem(step, x0, torsion, lambda x: False, lambda x: False), 20),
        n_rep=8,
        k=2,
        n_runs=64,
        stopping_rule=jams.rules.AfterIterations(3),
        observables={"temperature": jams.observables.final_state(temperature)},
    )
    return result.observables["temperature"], 300


def a_resumed_study() -> Check:
    """It is stopped with runs in progress, which get no time to end."""
    study = functools.partial(
        jams.study, jax.random.key(7), jams.models.drift(8), n_rep=10_000, n_runs=64, progress=False
    )
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch("jams.studies.stop_conditions._GRACE", 0):
            study(out=folder, max_time=1e-3)
        if not any(Path(folder).glob("_checkpoint-*")):
            raise RuntimeError("The study has left no checkpoint.")
        return np.array(study(out=folder).result.p), quadrature.REFERENCE["drift", 8]


ON_BOTH_ENGINES = [drift, allen_cahn, whole_numbers_with_ties, direct_simulation, a_tilt]
ON_BOTH_ENGINES += [a_gradient, a_resumed_study]
ENGINES: dict[str, Callable[[], Any]] = {
    "default": contextlib.nullcontext,
    "XLA": without_the_kernel,
}


def passes(check: Callable[[], Check], engine: str) -> bool:
    name = check.__name__.replace("_", " ")
    try:
        with ENGINES[engine]():
            seconds, (samples, truth) = timed(check)
    except Exception:
        traceback.print_exc()
        tables.row(name, engine, "", "", "", "FAILED")
        return False
    samples = np.asarray(samples, float)
    mean, error = samples.mean(), samples.std(ddof=1) / len(samples) ** 0.5
    passed = abs(mean - truth) <= _MOST_ERRORS * error and error <= _LARGEST_ERROR * abs(truth)
    figures = (f"{mean:.4g} ± {error:.2g}", f"{truth:.4g}", f"{seconds:.1f}")
    tables.row(name, engine, *figures, "ok" if passed else "FAILED")
    return bool(passed)


def seconds_for(n_runs: int, engine: str) -> float:
    sample = functools.partial(jams.run, jax.random.key(0), jams.models.drift(8), n_rep=100)
    with ENGINES[engine]():
        timed(lambda: sample(n_runs=n_runs, max_iterations=0))  # This compiles.
        return timed(lambda: sample(n_runs=n_runs))[0]


def show_times() -> None:
    tables.header("runs of the drift model", "kernel, s", "XLA engine, s", "XLA ÷ kernel")
    per_run = dict.fromkeys(ENGINES, 0.0)
    for n_runs in (1000, 10_000, 1_000_000):
        for engine, before in per_run.items():
            fits = before * n_runs <= _LONGEST_CALL
            per_run[engine] = seconds_for(n_runs, engine) / n_runs if fits else np.nan
        kernel, xla = (n_runs * x for x in per_run.values())
        figures = ("too long" if np.isnan(x) else f"{x:.3g}" for x in (kernel, xla, xla / kernel))
        tables.row(f"{n_runs:,}", *figures)


def main() -> int:
    has_kernel = engine_of(jams.models.drift(8), 1000, n_rep=100) == "kernel"
    print(f"{jax.devices()[0].device_kind}; jams {jams.__version__}, JAX {jax.__version__}.")
    tables.header("check", "engine", "mean ± standard error", "true", "seconds", "verdict")
    tables.row("the kernel works here", "", "", "", "", "ok" if has_kernel else "FAILED")
    verdicts = [passes(check, engine) for check in ON_BOTH_ENGINES for engine in ENGINES]
    verdicts.append(passes(a_molecule, "XLA"))
    if has_kernel:
        show_times()
    return 0 if has_kernel and all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
