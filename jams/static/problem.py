"""`jams.static_problem`, and the failing inputs."""

import contextvars
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.analysis.summary import Summary, summarize_one
from jams.analysis.tables import Rows, Tabular
from jams.analysis.tally import Floats
from jams.backends.cores import make_runs
from jams.common.arguments import Doubt, as_count, as_function, as_key, as_scalar
from jams.common.progress import Progress
from jams.engine import choose_sizes, is_traced, make_plan
from jams.observables import Observable, final_state
from jams.problem import Problem
from jams.result import Record, Result
from jams.static.inputs import Inputs, Law, as_law, in_order, make_inputs
from jams.static.pilot import Pilot, run_pilot
from jams.static.scores import TRACED, make_score
from jams.static.stages import Move, Sample, chain_of


@dataclasses.dataclass(frozen=True, repr=False)
class Failures(Tabular):
    """A weighted sample of the inputs, given failure. Those of one run are correlated.

    Attributes:
        inputs: In the form that the score takes, with a first axis of samples.
        weights: They add up to 1. A weighted sum, multiplied by `summary.mean`, is an unbiased
            estimate.
        scores: The score of each.
        run: The run that each came from.
        summary: The `Summary` of the runs.
    """

    inputs: Any
    weights: Floats
    scores: Floats
    run: np.ndarray
    summary: Summary

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows, notes = self.summary._table()
        return [*rows, ("failing inputs", f"{len(self.weights):,}")], notes


class StaticProblem(Problem):
    """A `Problem` from `jams.static_problem`. Each of its steps is one evaluation of the score."""

    step: Move

    @property
    def pilot(self) -> Pilot:
        return self.step.pilot

    def observable(self, function: Callable[[Any], ArrayLike] | None = None) -> Observable:
        """An observable whose `given_b` is the mean of `function(inputs)` given failure.

        By default it is the inputs themselves, in the order of the marginals.
        """
        inputs = self.step.score.inputs
        if function is None:
            inputs, function = dataclasses.replace(inputs, names=None), jnp.asarray
        return final_state(
            Partial(_of_inputs, as_function("function", function, "inputs -> array"), inputs)
        )

    def failures(
        self, key: PRNGKeyArray, *, n_rep: int, n_runs: int = 1, **options: Any
    ) -> Failures:
        """Make the runs of `jams.run`, with its options, and keep the inputs that fail."""
        result, last, log_weights, run = self._failing(key, n_rep=n_rep, n_runs=n_runs, **options)
        weights, of = np.exp(log_weights - log_weights.max(initial=-np.inf)), self.step.score.inputs
        inputs = in_order(jax.device_get(jax.vmap(of)(last.normals)), of.names)
        scores = np.asarray(last.score, np.float64)
        return Failures(inputs, weights / (weights.sum() or 1), scores, run, summarize_one(result))

    def _failing(
        self, key: PRNGKeyArray, *, n_rep: int, n_runs: int, **options: Any
    ) -> tuple[Result, Sample, Floats, np.ndarray]:
        """The runs, and each failing sample with its log weight and its run."""
        if "record" in options:
            raise TypeError("record is not an option of failures; use jams.run for records.")
        key, pool_size = as_key(key), options.pop("pool_size", None)
        plan = make_plan(self, n_rep=n_rep, record=Record(paths=1), **options)
        if is_traced((plan, key)):
            raise TypeError("failures gives arrays of any length; call it outside jit and vmap.")
        length = 1 + int(self.step.n_moves) * (len(self.pilot.thresholds) - 1)  # Of any path to B.
        plan, n_runs = (
            dataclasses.replace(plan, record_from=np.int32(length)),
            as_count("n_runs", n_runs),
        )
        sizes = choose_sizes(
            plan, n_runs, None if pool_size is None else as_count("pool_size", pool_size)
        )
        result = make_runs(plan, sizes, key, n_runs)
        paths = jax.device_get(result.paths)
        last: Sample = jax.tree.map(lambda x: x[:, :, 0][paths.in_b], paths.states)
        log_weights = paths.log_weight[paths.in_b].astype(np.float64)
        return dataclasses.replace(result, paths=None), last, log_weights, paths.in_b.nonzero()[0]


class Draft(NamedTuple):
    """The arguments of a call of `static_problem`."""

    score: Callable[[Any], ArrayLike]
    threshold: float
    law: Law


class _Drafted(BaseException):
    """It ends a call that is made only for its arguments, and is no error for others to catch."""


_drafting = contextvars.ContextVar("drafting", default=False)


def drafted(call: Callable[[], Any]) -> Draft | None:
    """What `call` would ask of `static_problem`, without a pilot. None if it asks nothing."""
    token = _drafting.set(True)
    try:
        call()
    except _Drafted as ended:
        return ended.args[0]
    finally:
        _drafting.reset(token)
    return None


def static_problem(
    key: PRNGKeyArray,
    score: Callable[[Any], ArrayLike],
    threshold: float,
    shape: int | tuple[int, ...] | None = None,
    *,
    marginals: Any = None,
    correlation: Any = None,
    callback: bool = False,
    n_moves: int = 2,
    n_pilot: int = 500,
    executor: Any = None,
) -> StaticProblem:
    """The problem of P(score(inputs) > threshold), for random inputs and no dynamics.

    A small pilot simulation chooses intermediate thresholds. They are then fixed, so every run's
    estimate is unbiased.

    Args:
        key: A JAX random key for the pilot. It shares no noise with runs, even of the same key.
        score: `inputs -> number`, larger toward failure.
        threshold: Failure is a score strictly above it.
        shape: The shape of the inputs, which are standard normals unless `marginals` is given.
        marginals: A list for an array of inputs, a dict for a dict of inputs, or one for every
            entry of `shape`. Each is a distribution, such as SciPy's, an object with a `cdf`, or a
            quantile function.
        correlation: The correlation matrix of the normals behind the inputs: a Gaussian copula. A
            data frame is read by its labels, and `{(a, b): 0.8}` gives single pairs.
        callback: Call `score` as plain Python, with NumPy arrays of float64 that have a first axis
            of samples.
        n_moves: The moves of a sample at each stage. Try 10 if the runs are heavy-tailed.
        n_pilot: The number of samples in the pilot. It evaluates the score three times for each, at
            each stage.
        executor: With `callback`, a `concurrent.futures.Executor` or a Dask `Client`. Each batch is
            shared among its workers, in the pilot and in every later run.

    Raises:
        ValueError: If the pilot meets a NaN, finds no input that passes the threshold, or finds
            float32 too coarse.
    """
    key, threshold = as_key(key), as_scalar("threshold", threshold)
    n_moves = as_count("n_moves", n_moves)
    if is_traced((key, threshold)) or _holds_tracers(marginals, correlation):
        raise TypeError(TRACED)
    if abs(threshold) >= float(jnp.finfo(jnp.result_type(float)).max):
        raise ValueError(f"threshold is {threshold}, beyond float32. Use the score's logarithm.")
    law = as_law(shape, marginals, correlation)
    if _drafting.get():
        raise _Drafted(Draft(score, float(threshold), law))
    tables = law.tables()
    scorer = make_score(score, make_inputs(law, tables), float(threshold), callback, executor)
    # NumPy's generator has nothing in common with that of the runs.
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    n_pilot = as_count("n_pilot", n_pilot, least=20)
    with Progress("pilot") as line:
        pilot = run_pilot(rng, scorer, tables, float(threshold), n_pilot, line)
    for warning in pilot.warnings:
        warnings.warn(warning, Doubt, stacklevel=2)
    return StaticProblem(**chain_of(scorer, pilot, n_moves))


def _holds_tracers(*arguments: Any) -> bool:
    """SciPy keeps a distribution's parameters in `args` and `kwds`."""
    leaves = jax.tree.leaves(arguments)
    return is_traced([(x, getattr(x, "args", ()), getattr(x, "kwds", ())) for x in leaves])


def _of_inputs(function: Callable[[Any], ArrayLike], inputs: Inputs, x: Sample) -> ArrayLike:
    return function(inputs(x.normals))
