"""The trial runs of `jams.tilted`: the search for a tilt, beside the problem without one."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from jams.analysis.tables import Rows, Tabular, from_log
from jams.common.progress import Progress
from jams.engine import draft_plan
from jams.learning.costs import seconds_per_step
from jams.learning.pilots import Pilot, consensus
from jams.learning.tilt_search import Setting, next_setting, work
from jams.policy import POLICY
from jams.problem import Problem
from jams.sampling import run

_N_REP = 100  # The same as in the manual's examples, so that the trials share their compiled code.


class Trial(NamedTuple):
    """One choice, and the result of its runs.

    `work` is variance times cost, relative to the best choice.
    """

    name: str
    log_p: float
    steps_per_run: float
    work: float


@dataclasses.dataclass(frozen=True, repr=False)
class Trials(Tabular):
    """What `jams.tilted` tried, with its choice first. It is empty if a strength was given."""

    tried: tuple[Trial, ...]
    n_steps: int

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("choice", "p", "steps a run", "work")] + [
            (x.name, from_log(x.log_p), f"{x.steps_per_run:,.0f}", f"{x.work:.3g}")
            for x in self.tried
        ]
        return rows, [f"The first is used. The trials took {self.n_steps:.2g} steps."]


def best_of_trials(
    key: PRNGKeyArray,
    given: Problem,
    by_committor: Problem,
    steered: Callable[[Setting, float], Problem],
    n_runs: int,
) -> tuple[Problem, Trials]:
    """`steered` gives the tilted problem for a setting and a rough log p."""
    problems: dict[Setting | str, Problem] = {}
    pilots: dict[Setting | str, Pilot] = {}

    def enter(choice: Setting | str, problem: Problem, n_runs: int) -> None:
        with Progress(f"trial {len(pilots) + 1}"):
            result = run(jax.random.fold_in(key, len(pilots)), problem, n_rep=_N_REP, n_runs=n_runs)
        per_step = seconds_per_step(draft_plan(problem, n_rep=_N_REP))
        try:  # All choices are judged by the spread of their runs, however few those are.
            pilot = Pilot.of(dataclasses.replace(result, families=None), _N_REP, per_step)
        except ValueError as error:
            if problem is given:
                raise ValueError(f"The problem fails without a tilt too: {error}") from None
            # This choice is ruled out.
            pilot = Pilot(_N_REP, n_runs, math.nan, math.inf, 0, 0, per_step)
        problems[choice], pilots[choice] = problem, pilot

    enter("no tilt", by_committor, -(-n_runs // 2))  # These two take the most steps.
    enter("no tilt, own level", given, -(-n_runs // 2))
    while True:
        log_p = consensus(pilots.values(), POLICY)
        tilts = {x: pilot for x, pilot in pilots.items() if isinstance(x, Setting)}
        if (setting := next_setting(tilts, log_p, POLICY)) is None:
            break
        enter(setting, steered(setting, log_p), n_runs)
    works = {
        x: work(pilot, x if isinstance(x, Setting) else None, log_p, POLICY)
        for x, pilot in pilots.items()
    }
    if (least := min(works.values())) == math.inf:
        raise ValueError(
            "No trial run reached B, with a tilt or without. Check that B can be reached, and "
            "that the committor rises toward it; or raise n_runs."
        )
    order = sorted(works, key=works.__getitem__)
    tried = (
        Trial(str(x), pilots[x].log_mean, pilots[x].steps_per_run, works[x] / least) for x in order
    )
    n_steps = int(sum(x.n_runs * x.steps_per_run for x in pilots.values()))
    return problems[order[0]], Trials(tuple(tried), n_steps)
