"""The reactive paths of an answer, and what can be asked of them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from numpy.typing import NDArray

from jams import plots
from jams.analysis.families import student
from jams.analysis.summary import Estimate
from jams.analysis.tables import Rows, Tabular
from jams.backends.trails import stacked
from jams.common.arguments import as_count, as_function, as_scalar
from jams.common.rows import n_rows, rows
from jams.mechanism import trajectories
from jams.mechanism.committors import TransitionStates, transition_states
from jams.mechanism.sampling import Source
from jams.problem import ExternalProblem, State
from jams.remote.plain import numbers_in
from jams.result import Paths, Result
from jams.store.folder import PathLike


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ReactivePaths(Tabular):
    """Paths from the state in which the chain last leaves A to its first state in B.

    They are drawn by weight from several runs, so all have the same weight. `paths[i]` is one path:
    a state whose arrays have a first axis for the time, or else an array of states. A slice, or an
    array of numbers or of booleans, gives some of the paths.

    Attributes:
        states: A list of the paths.
        durations: The time that each takes, in the answer's unit.
        runs: The number of the run that each comes from.
    """

    states: list[State]
    durations: NDArray
    runs: NDArray
    _source: Source
    _key: PRNGKeyArray

    def __len__(self) -> int:
        return len(self.states)

    def __iter__(self) -> Iterator[State]:
        return iter(self.states)

    def __getitem__(self, which: Any) -> Any:
        if np.ndim(chosen := np.arange(len(self))[which]) == 0:
            return self.states[chosen]
        some = {"durations": self.durations[chosen], "runs": self.runs[chosen]}
        return dataclasses.replace(self, states=[self.states[i] for i in chosen], **some)

    @property
    def n_independent(self) -> float:
        """They are worth at least this many independent paths.

        The paths of one run are correlated.
        """
        return len(self) ** 2 / max(float(np.sum(np.bincount(self.runs) ** 2)), 1)

    def mean(self, values: Callable[[State], ArrayLike] | ArrayLike) -> Estimate:
        """The mean of a function of a path, or of an array with a row for each path.

        It is an `Estimate`, whose error comes from the spread among the runs.
        """
        each = np.array([*map(values, self)] if callable(values) else values, float)
        if each.shape[:1] != (len(self),) or not len(self):
            raise ValueError(
                f"values must have a row for each of {len(self)} paths; got {each.shape}."
            )
        mean, n = each.mean(axis=0), self.n_independent
        of_runs = [(each[self.runs == i] - mean[None]).sum(axis=0) for i in np.unique(self.runs)]
        correction = (n / (n - 1)) ** 0.5 if n > 1.5 else np.nan
        error = correction * np.linalg.norm(of_runs, axis=0) / len(self)
        half = student(n - 1) * error
        return Estimate(mean, error, (mean - half, mean + half))

    def transition_states(
        self, n_paths: int = 20, *, n_shots: int = 100, tolerance: float = 0.15
    ) -> TransitionStates:
        """Find frames from which the chain goes on to B about as often as back to A.

        A *shot* is a direct simulation from a frame. A search by shots finds one frame on each
        path, and new shots then check it. Where the step is known to be Langevin dynamics with
        inertia, each shot has new velocities.

        Args:
            n_paths: How many of the paths to search. It costs about `2 * n_shots` shots for each.
            n_shots: The number of shots that check a frame.
            tolerance: A frame is kept if the share of those that reach B is this close to 1/2.
        """
        paths, n_shots = self.states[: as_count("n_paths", n_paths)], as_count("n_shots", n_shots)
        tolerance = float(as_scalar("tolerance", tolerance, positive=True))
        key = jax.random.fold_in(self._key, int.from_bytes(b"shot"))
        return transition_states(key, self._source, paths, n_shots, tolerance)

    def save(self, file: PathLike, topology: Any = None) -> list[Path]:
        """Write the paths of atoms as DCD or XTC, with MDTraj, or as extended XYZ, with ASE.

        Args:
            file: Its extension sets the format. The paths follow one another in it. If its name has
                `{}`, each path gets a file of its own, with its number there.
            topology: OpenMM's, MDTraj's, or a PDB file. It is needed unless the step is from
                `jams.external`, with an OpenMM `Simulation` or with ASE.

        Returns:
            The files. For DCD and XTC the last is a PDB file with the topology, whose name ends in
            `-topology.pdb`.
        """
        return trajectories.save(file, self.states, self._source, topology)

    def plot(self, project: Any = None, *, ax: Any = None, period: float | None = None) -> Any:
        """Draw the paths. The arguments are those of `jams.plots.paths`.

        Without `project`, a state of one or two numbers is drawn as it is, and any other by its
        level.
        """
        given, first = self._source.given, rows(self.states[0], 0)
        if project is None and numbers_in(first).size not in (1, 2):
            project = given.level
        if not isinstance(given, ExternalProblem):
            return plots.paths(self._result, project=project, ax=ax, period=period)
        project = as_function("project", project or numbers_in, "x -> array")
        names = list(found) if isinstance(found := project(first), dict) else []

        def point(x: State) -> NDArray:
            return numbers_in([*found.values()] if isinstance(found := project(x), dict) else found)

        lines = [np.array([point(rows(x, t)) for t in range(n_rows(x))]) for x in self]
        named: Any = (lambda values: dict(zip(names, values, strict=True))) if names else None
        projected = dataclasses.replace(self, states=lines)._result
        return plots.paths(projected, project=named, ax=ax, period=period)

    @functools.cached_property
    def paths(self) -> Paths:
        """The same paths in the form of one run's record, padded to a common length."""
        length = np.array([n_rows(x) - 1 for x in self])
        frames = [rows(x, np.arange(length.max() + 1).clip(max=n_rows(x) - 1)) for x in self]
        if len({str(jax.tree.map(np.shape, x)) for x in frames}) > 1:  # An external state may grow.
            frames = [stacked([rows(x, t) for t in range(n_rows(x))], True) for x in frames]
        states = jax.tree.map(lambda *x: np.stack(x)[None], *frames)
        weight = np.full(length.shape, -np.log(len(self)))
        fields: Any = (length[None], weight[None], length[None] >= 0, np.zeros(1, bool))
        return Paths(states, *fields)

    @property
    def _result(self) -> Result:
        zero: Any = np.zeros(1, int)
        return Result(zero, zero, zero, zero, zero, {}, {}, self.paths)

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("paths", f"{len(self)}, worth at least {self.n_independent:.0f} independent ones")]
        if len(self):
            rows.append(("mean duration", f"{self.mean(self.durations)} {self._source.unit}"))
        return rows, []
