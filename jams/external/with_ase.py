"""ASE's stochastic dynamics."""

import contextlib
import copy
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jams.external.calculators import check_calculator, give_own_folders
from jams.external.steps import AdaptedStep, as_steps

# These keep nothing from step to step but the atoms, so a copy of those is a whole state.
_KNOWN = ("Andersen", "Bussi", "Langevin")
# The entry of a state's `info` that holds its last forces, and the positions at which they were
# computed. A worker that switches to another replica then need not compute them again.
FORCES = "jams_forces"


def from_ase(dynamics: Any, *, n_steps: int = 1) -> tuple[Callable[..., Any], Any]:
    """Make `(step, x0)` from ASE's `Langevin`, `Andersen` or `Bussi`, with its current atoms.

    A state is an `Atoms` without a calculator. The noise comes from jams, whatever `rng` the
    dynamics were given.

    Args:
        dynamics: The dynamics, whose atoms have a calculator. If that cannot be pickled, pass a
            function that makes the dynamics. It is called here, and once in each worker.
        n_steps: The number of ASE's steps in one step of the chain.
    """
    made = dynamics() if callable(dynamics) else dynamics
    if type(made).__name__ not in _KNOWN or not type(made).__module__.startswith("ase."):
        raise TypeError(
            f"dynamics must be one of ASE's {', '.join(_KNOWN)}; got {type(made).__name__}. Others "
            "have no noise, or keep more than the atoms: write a step whose state holds all of it."
        )
    if made.atoms.calc is None:
        raise ValueError("dynamics has atoms without a calculator. Set atoms.calc first.")
    _refuse_observers(made)
    check_calculator(made.atoms.calc, is_made_anew=callable(dynamics))
    step = _Step(dynamics if callable(dynamics) else _bare(made), as_steps(n_steps))
    step.duration = n_steps * float(made.dt)
    # The chance in a step that an atom's momentum is replaced.
    loss = made.dt * np.max(made.fr) if hasattr(made, "fr") else getattr(made, "andersen_prob", 0)
    step.memory = 1 / float(n_steps * loss) if loss > 0 else None
    return step, made.atoms.copy()


def _refuse_observers(dynamics: Any) -> None:
    """ASE's own logs and trajectories only write, so a replica loses nothing without them."""
    for function, *_ in dynamics.observers:
        owner = type(getattr(function, "__self__", function))
        name = getattr(function, "__name__", function)
        if (
            not owner.__module__.startswith(("ase.io.", "ase.md.logger"))
            and name != "_traj_write_image"
        ):
            raise ValueError(
                f"dynamics has an attached function, {name}, "
                "which workers would not call. If it only writes, do not attach it. If it changes "
                "the dynamics, put that code in a step of your own, with its clock in the state."
            )


class _Step(AdaptedStep):
    time_unit = "ASE's time units (10.18 fs)"

    def __init__(self, recipe: Any, n: int) -> None:
        self._recipe, self._n = recipe, n

    def __reduce__(self) -> tuple[Any, ...]:
        return _Step, (self._recipe, self._n)

    @functools.cached_property
    def _dynamics(self) -> Any:
        dynamics = self._recipe() if callable(self._recipe) else self._recipe
        give_own_folders(dynamics.atoms.calc)
        return dynamics

    @contextlib.contextmanager
    def heated(self, factor: float) -> Iterator[None]:
        dynamics, usual = self._dynamics, self._dynamics.temp
        update = getattr(dynamics, "updatevars", lambda: None)
        try:
            dynamics.temp = factor * usual
            update()
            yield
        finally:
            dynamics.temp = usual
            update()

    def turned(self, atoms: Any) -> Any:
        atoms.set_momenta(-atoms.get_momenta(), apply_constraint=False)
        return atoms

    def shaken(self, rng: np.random.Generator, atoms: Any) -> Any:
        spread = np.sqrt(atoms.get_masses() * self._dynamics.temp)
        atoms.set_momenta(spread[:, None] * rng.standard_normal((len(atoms), 3)))
        return atoms

    def __call__(self, rng: np.random.Generator, atoms: Any) -> Any:
        own, self._dynamics.rng = self._dynamics.atoms, rng
        _copy_motion(atoms, own)
        shape, forces = atoms.info.get(FORCES, (None, None))
        forces = forces if shape == _shape_of(atoms) else None
        for _ in range(self._n):
            forces = self._dynamics.step(forces)
        self._dynamics.rng = None
        _copy_motion(own, atoms)
        atoms.info[FORCES] = _shape_of(atoms), np.array(forces)
        return atoms


def _shape_of(atoms: Any) -> bytes:
    return hashlib.blake2b(atoms.positions.tobytes() + atoms.cell.array.tobytes()).digest()


def _copy_motion(source: Any, target: Any) -> None:
    target.set_cell(source.cell, apply_constraint=False)
    target.set_positions(source.positions, apply_constraint=False)
    target.set_momenta(source.get_momenta(), apply_constraint=False)


def _bare(dynamics: Any) -> Any:
    """A copy without its generator, its files and its observers."""
    bare = copy.copy(dynamics)
    for name in ("rng", "logfile", "trajectory", "_lazy_exitstack", "_exitstack"):
        if name in vars(bare):
            vars(bare)[name] = None
    bare.observers = []
    return bare
