"""An external problem's workers. The engine sees only handles, which stand for their states."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jams import observables, rules
from jams.common.arguments import Doubt, as_count
from jams.common.progress import Progress
from jams.engine import (
    MAX_PATH_LENGTH,
    MAX_REDRAWS,
    ByFamily,
    Plan,
    StartByRun,
    draft_plan,
    n_cores,
    tasks,
)
from jams.observables import Observable
from jams.problem import ExternalProblem, Problem
from jams.remote import plain
from jams.remote.dispatcher import Dispatcher
from jams.remote.executors import LocalWorkers, Workers
from jams.remote.fingerprints import fingerprint
from jams.remote.packing import packed, unpacked
from jams.remote.segments import Fold, Model
from jams.remote.step_checks import Findings, Trace, behaviour, probe

_TWINS: dict[Any, Any] = {
    getattr(observables, f"_{name}"): getattr(plain, name)
    for name in ("zero", "nothing", "count", "keep", "running_max", "at_end", "flatten")
}
_RULES = ("level_rule", "branching_rule", "stopping_rule")


def workers_for(executor: Any, n_workers: Any) -> Workers:
    n_workers = None if n_workers is None else as_count("n_workers", n_workers)
    if executor is None:
        return LocalWorkers(n_workers or n_cores())
    return Workers(executor, n_workers, n_cores())


class Simulator:
    """Starts the workers and checks the step on them. They live until `close` is called.

    `options` are those of `jams.run`.
    """

    def __init__(
        self,
        problem: ExternalProblem,
        options: dict[str, Any],
        executor: Any,
        n_workers: Any,
        duration: Callable[[Any], Any] | None = None,
        features: Callable[[Any], Any] | None = None,
    ) -> None:
        self._options, given = options, options.get("observables") or {}
        self._shapes: dict[str, Any] = dict.fromkeys(
            given if isinstance(given, Mapping) else (), ()
        )
        self.plan_for(problem)  # Bad options are refused before any worker starts.
        rule, record = options.get("branching_rule"), options.get("record")
        redraws = options.get("redraw_crossing") and options.get("max_redraws", MAX_REDRAWS)
        self.model = Model(
            problem.step,
            None if (starts := starts_of(problem)) is not None else problem.x0,
            problem.level,
            problem.in_a,
            problem.in_b,
            tuple(Fold(*map(as_plain, (o.init, o.update, o.value))) for o in given.values()),
            as_plain(rule.preference) if type(rule) is rules.Preferential else None,
            duration,
            features,
            jnp.result_type(float).type,
            int(options.get("max_path_length", MAX_PATH_LENGTH)),
            int(redraws) if redraws else None,
            -1 if record is None or record.paths is None else record.paths,
        )
        if not callable(self.model.x0):
            packed(self.model.x0)
        self._start = b"" if starts is None else starts[0]
        workers = workers_for(executor, n_workers)
        try:
            self.dispatcher = Dispatcher(workers, self.model, "The problem", problem.timeout)
            self.dispatcher.depth = 1 if workers.is_own and workers.size >= n_cores() else 2
            self._shapes = dict(zip(given, self._probed().shapes, strict=True))
        except BaseException:
            workers.close()
            raise

    def close(self) -> None:
        self.dispatcher.cancel()
        self.dispatcher.workers.close()

    def unpacked(self, data: bytes) -> Any:
        return unpacked(data, self.dispatcher.classes)

    def plan_for(self, problem: ExternalProblem) -> Plan:
        of_handles, options = self.of_handles(problem)
        return tasks.for_tasks(draft_plan(of_handles, **options))

    def of_handles(self, problem: ExternalProblem) -> tuple[Problem, dict[str, Any]]:
        """The problem and options that the engine is given.

        Its states are handles, and it takes no steps.
        """
        ends = np.cumsum([0, *map(math.prod, self._shapes.values())]).tolist()
        starts, options = starts_of(problem), dict(self._options)
        ids: Any = np.int32(-1) if starts is None else -2 - np.arange(len(starts), dtype=np.int32)
        values: Any = np.zeros((*ids.shape, ends[-1] or 1), jnp.result_type(float))
        x0 = tasks.Handle(ids, values[..., 0], values)
        if starts is not None:
            x0 = dataclasses.replace(problem.x0, states=x0, recipe=None)
        given = options.get("observables")
        if isinstance(given, Mapping) and all(isinstance(x, Observable) for x in given.values()):
            options["observables"] = {
                name: _reading(given[name], first, shape)
                for (name, shape), first in zip(self._shapes.items(), ends, strict=False)
            }
        for name in _RULES:
            if type(rule := options.get(name)) is rules.Preferential:
                options[name] = rules.Preferential(_preference)
            elif (
                callable(rule)
                and not isinstance(rule, type)
                and type(rule).__module__ != rules.__name__
            ):
                options[name] = functools.partial(_without_states, rule)
        return Problem(_stay, x0, _no_level, _never, _never, problem.z_max), options

    def fingerprints(self, problem: ExternalProblem, revision: int) -> dict[str, str]:
        model, x0 = self.model, getattr(problem.x0, "recipe", problem.x0)
        parts = {f"the problem's {x}": getattr(model, x) for x in ("step", "level", "in_a", "in_b")}
        parts |= {"the problem's x0": x0}
        parts |= {} if model.preference is None else {"branching_rule": model.preference}
        for name, fold in zip(self._shapes, model.folds, strict=True):
            parts |= {f"observables[{name!r}].{x}": f for x, f in fold._asdict().items()}
        parts["a variable of its modules"] = sorted(x.digest for x in self.dispatcher.variables)
        return {name: fingerprint(part, revision) for name, part in parts.items()}

    @functools.cached_property
    def behaviour(self) -> Trace | None:
        with Progress() as line:
            line.say("taking some steps, by which the folder knows the model")
            return self._asked(behaviour, 1)[0]

    def _asked(self, work: Callable[..., Any], n: int) -> list[Any]:
        self.dispatcher.begin(
            work, lambda start: self.unpacked(start) if start else self.fixed_x0()
        )
        return self.dispatcher.each([self._start] * n)

    def _probed(self) -> Findings:
        """Check the step on two workers, to see whether they share a hidden generator's seed."""
        dispatcher = self.dispatcher
        with Progress() as line:
            line.say("starting the workers, and checking the step")
            found, *others = self._asked(probe, min(2, dispatcher.workers.size))
        _judge(found, others)
        changes = {name: getattr(found, name) for name in ("uses_globals", "repeats", "is_plain")}
        dispatcher.terms = dispatcher.terms._replace(**changes)
        return found

    def fixed_x0(self) -> Any:
        return None if callable(self.model.x0) else self.model.x0


def starts_of(problem: Problem) -> Any:
    """The packed states that a transition time's runs start from, or None."""
    return getattr(problem.x0, "states") if isinstance(problem.x0, StartByRun) else None  # noqa: B009


def _judge(found: Findings, others: list[Findings]) -> None:
    same = f"Two copies of a state with different rngs had equal levels for {found.n_steps:,} steps"
    if not found.parts and (not found.draws or found.must_part):
        raise ValueError(
            f"{same}. So step is deterministic, or takes its noise from a seed in the state, and "
            "every copy would repeat its parent. Draw the noise from the rng that "
            "step is given; for a program or a library, take a new seed from it at each step."
        )
    if not found.parts:
        warnings.warn(f"{same}. Check that step uses what it draws.", Doubt, stacklevel=5)
    pairs = (
        [*zip(found.hidden_noise, x.hidden_noise, strict=False)]
        for x in others
        if x.process != found.process
    )
    if any(pair and all(a == b for a, b in pair) for pair in pairs):
        raise ValueError(
            "step takes noise from a generator of its own, which has the same seed in every "
            "worker, so replicas would share their noise. Draw from the rng that step is given, or "
            "seed that generator from the system in each worker."
        )


def as_plain(function: Any) -> Any:
    """The same function without JAX. Each built-in observable has a version in plain Python."""
    if isinstance(function, Partial):
        arguments, inner = [*map(as_plain, function.args)], as_plain(function.func)
        bound = arguments or function.keywords
        return functools.partial(inner, *arguments, **function.keywords) if bound else inner
    inner = getattr(function, "fun", None) if type(function).__module__.startswith("jax") else None
    return inner or next((twin for own, twin in _TWINS.items() if own is function), function)


def _reading(given: Observable, first: int, shape: tuple[int, ...]) -> Observable:
    last = first + math.prod(shape)
    found = observables.final_state(lambda handle: handle.values[first:last].reshape(shape))
    return ByFamily(found, given.wanted) if isinstance(given, ByFamily) else found


class _NoStates:
    def _refuse(self, *arguments: Any) -> NoReturn:
        raise TypeError(
            "the states of an external problem stay with its workers. A rule may read every other "
            "field, and rules.Preferential takes a function of the state."
        )

    __getitem__ = __iter__ = __jax_array__ = __array__ = __add__ = __mul__ = __lt__ = _refuse
    __gt__ = __sub__ = __getattr__ = _refuse


def _without_states(rule: Any, key: PRNGKeyArray, replicas: rules.Replicas) -> Any:
    return rule(key, jax.tree.map(_hidden, replicas, is_leaf=lambda x: isinstance(x, tasks.Handle)))


def _hidden(node: Any) -> Any:
    return _NoStates() if isinstance(node, tasks.Handle) else node


def _stay(key: PRNGKeyArray, handle: tasks.Handle) -> tasks.Handle:
    return handle


def _no_level(handle: tasks.Handle) -> float:
    return -math.inf


def _never(handle: tasks.Handle) -> bool:
    return False


def _preference(handle: tasks.Handle) -> Array:
    return handle.preference
