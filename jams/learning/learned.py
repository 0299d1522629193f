"""What learning gives back."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jams.analysis.tables import Rows, Tabular, from_log
from jams.learning import files
from jams.learning.network import Features, Network
from jams.problem import Problem, State
from jams.store.folder import PathLike


@dataclasses.dataclass(frozen=True, repr=False)
class LearnedLevel(Tabular):
    """A trained reaction coordinate, from `jams.learn_level` or `jams.load_level`.

    Attributes:
        problem: The problem with the new `level`, an estimate of the logarithm of the committor,
            and a `z_max` that fits it.
        history: Arrays with an entry per round: `log_p`, a rough value from the ensemble,
            `predicted_log_p` from the network after it, the `loss`, and `n_steps`.
        n_steps: The number of transitions that learning took.
        seconds: Its wall time.
        warnings: Reasons to think that the level is poor, with remedies.
    """

    problem: Problem
    history: dict[str, NDArray[np.float64]]
    n_steps: int
    seconds: float
    warnings: tuple[str, ...]
    _examples: State  # A few states, with which loading checks that the level is reproduced.
    _given: Problem  # The problem with its original level.

    def save(self, path: PathLike) -> None:
        """Write the level to a file, which `jams.load_level` reads. It holds no pickle."""
        files.write(path, self)

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("round", "rough p", "p by the network", "loss")]
        columns = (self.history[name] for name in ("log_p", "predicted_log_p", "loss"))
        for i, (log_p, predicted, loss) in enumerate(zip(*columns, strict=True), 1):
            rows.append((str(i), from_log(log_p), from_log(predicted), f"{loss:.3f}"))
        cost = f"Learning took {self.n_steps:.2g} steps and {self.seconds:.0f} s."
        return rows, [cost, *(f"Warning: {warning}" for warning in self.warnings)]


def load_level(
    path: PathLike,
    problem: Problem,
    *,
    features: Features | None = None,
    network: Network | None = None,
) -> LearnedLevel:
    """Read a saved level, and use it as the level of `problem`.

    It works for any problem with the same kind of state, such as the same model at another
    temperature. That includes an external problem, whose workers then compute the level with NumPy.
    A level from `jams.estimate_time` also narrows A again.

    The file holds numbers and no code, so if you learned with your own `features` or `network`,
    pass them again. The network's parameters are replaced by the saved ones.
    """
    return LearnedLevel(*files.read(path, problem, features, network))
