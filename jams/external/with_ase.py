"""ASE's stochastic dynamics."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from jams.external.calculators import check_calculator, give_own_folders
from jams.external.steps import AdaptedStep, as_steps

# These keep nothing from step to step but the atoms, so a copy of those is a whole state.
_KNOWN = ("Andersen", "Bussi", "Langevin")


def from_ase(dynamics: Any, *, n_steps: int = 1) -> tuple[Callable[..., Any], Any]:
    """A step of `n_steps` of ASE's `Langevin`, `Andersen` or `Bussi`, and its atoms as they are.

    A state is an `Atoms` without a calculator. The noise comes from jams, whatever `rng` the
    dynamics were given.

    Args:
        dynamics: The dynamics, whose atoms have a calculator. If that cannot be pickled, pass a
            function that makes the dynamics. It is called here, and once in each worker.
        n_steps: ASE's steps in one step of the chain.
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
        self._dynamics: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Step, (self._recipe, self._n)

    def __call__(self, rng: np.random.Generator, atoms: Any) -> Any:
        if self._dynamics is None:
            self._dynamics = self._recipe() if callable(self._recipe) else self._recipe
            give_own_folders(self._dynamics.atoms.calc)
        own, self._dynamics.rng = self._dynamics.atoms, rng
        _copy_motion(atoms, own)
        for _ in range(self._n):
            self._dynamics.step()
        self._dynamics.rng = None
        _copy_motion(own, atoms)
        return atoms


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
