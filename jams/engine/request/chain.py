"""The user's functions for one replica: traced, checked and given fixed dtypes."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jams.common.types import IfNeeded, Noise, Shapes
from jams.compiler import Traced, suits, threefry
from jams.engine.kernels import noise
from jams.engine.kernels.noise import Words
from jams.engine.request import checks, clock
from jams.engine.request.tilt import JumpStep, Steering, first_tilt, next_tilt, shifted, thinned
from jams.observables import Observable
from jams.problem import Problem, State, StepObject, refuse_external
from jams.result import Status

_SHORT = 32


class Place:
    """Where a state lies. From `NOT_FINITE` on, it is the `Status` of a failure."""

    BETWEEN, IN_A, IN_B = range(3)
    NOT_FINITE = Status.NOT_FINITE.value


class Fault(eqx.Module):
    """A marker in a state that holds no array itself.

    It gives the reason if one of the state's arrays is all -inf.
    """

    status: Status = eqx.field(static=True)


class GaussianStep(StepObject):
    """A transition whose randomness is a fixed number of standard normals.

    It is a `step(key, x)` like any other, but the engine draws its normals
    directly, two from a hash, which is faster than `jax.random.normal`.
    """

    @abc.abstractmethod
    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of the normals that one step takes."""

    @abc.abstractmethod
    def apply(self, x: State, normals: PyTree[Array]) -> State:
        """The next state."""

    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        x = jax.tree.map(jnp.asarray, x)
        like, words = self.noise_like(x), Words(*jax.random.bits(key, (2,), jnp.uint32))
        packed = noise.packed_normals(words, 0, like, threefry)
        return self.apply(x, noise.unpack_normals(packed, like))


class Resting(eqx.Module):
    """A step that calls the host, and can be told which lanes have nothing to do."""

    @abc.abstractmethod
    def at_rest(self, x: State) -> State:
        """A state from which a step costs nothing. The result of that step is not used."""


class Stages(eqx.Module):
    """A level with few values, at each of which about this share of the replicas retire."""

    share: float = eqx.field(static=True)


class StartByRun(eqx.Module):
    """An `x0` whose distribution depends on the run's index."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, run: ArrayLike = 0) -> State:
        """A start for a replica of that run."""

    @abc.abstractmethod
    def family(self, key: PRNGKeyArray, run: ArrayLike, most: Array) -> tuple[Array, Array]:
        """Correlated starts belong to the same family.

        Returns the family of this key's start, which is below `most`, and the probability that two
        starts belong to the same family.
        """

    def stands_for(self) -> Callable[[PRNGKeyArray], Any]:
        """The function by which a stored study identifies it."""
        return self


class ByFamily(Observable):
    """An observable that is never negative.

    If `wanted` is true, each run also estimates its variance.
    """

    wanted: bool = eqx.field(static=True)

    def __init__(self, observable: Observable, wanted: bool) -> None:
        super().__init__(observable.init, observable.update, observable.value)
        self.wanted = wanted


class Point(NamedTuple):
    """All that a path's future and value depend on."""

    state: State
    folds: dict[str, PyTree[Array]]
    tilt: IfNeeded = None  # A `Tilt`, if the level steers. Without one, steps are plain.


class Chain(eqx.Module):
    """A problem and its observables as they are now, as functions of one `Point`."""

    point_like: Point
    _normals_like: Shapes  # None, unless the step is a `GaussianStep`.
    x0: Traced
    step: Traced
    _level: Traced
    sets: tuple[Traced, Traced]
    observables: dict[str, tuple[Traced, ...]]
    at_rest: Traced | None
    steer: Traced | None
    jump: Traced | None  # `JumpStep.tilted`, if the level steers one.
    # See `Stages`. It affects array sizes, but never a result.
    tying: float = eqx.field(static=True)
    family: Traced | None  # See `StartByRun`. Without it, each first replica founds its own.
    by_family: tuple[tuple[str, bool], ...] = eqx.field(static=True)
    has_clock: bool = eqx.field(static=True)
    reads_clock: bool = eqx.field(static=True)

    def __init__(
        self, problem: Problem, observables: dict[str, Observable], n_rep: int = 1
    ) -> None:
        refuse_external(problem)
        step, run = problem.step, jax.ShapeDtypeStruct((), jnp.int32)
        trace_x0 = checks.drawing if callable(problem.x0) else checks.with_key
        self.x0 = trace_x0("x0", Partial(_start, problem.x0), run)
        checks.is_a_state(self.x0.shapes)
        self.family = None
        if isinstance(problem.x0, StartByRun):
            self.family = checks.with_key("x0", Partial(_family, problem.x0, np.int32(n_rep)), run)
        tracked = {name: o.wanted for name, o in observables.items() if isinstance(o, ByFamily)}
        self.by_family = tuple(tracked.items())

        normals: list[Any] = [None]

        def traced_step(state: State) -> Traced:
            if not isinstance(step, GaussianStep):
                return checks.drawing("step", step, state)
            normals.append(checks.called("step", step.noise_like, state))
            return checks.traced("step", Partial(_apply, step), normals[-1], state)

        state, self.step = checks.fixed_point("step", "the state", traced_step, self.x0.shapes)
        self._normals_like = normals[-1]
        self.at_rest = (
            checks.traced("step", step.at_rest, state) if isinstance(step, Resting) else None
        )
        self.tying = problem.level.share if isinstance(problem.level, Stages) else 0.0
        found = {name: checks.observable(name, o, state) for name, o in observables.items()}
        self.observables = {name: functions for name, (_, functions) in found.items()}
        self._level = checks.scalar("level", problem.level, state)
        self.steer, folds = None, {name: fold for name, (fold, _) in found.items()}
        if isinstance(problem.level, Steering) and isinstance(step, GaussianStep):
            last = jax.eval_shape(lambda: first_tilt(self._normals_like, jnp.uint32(0)))
            self.steer = checks.traced(
                "level", Partial(next_tilt, problem.level, step), state, last, last.shift
            )
        self.jump = None
        if isinstance(problem.level, Steering) and isinstance(step, JumpStep):
            rates = checks.traced("step", step.outcomes, state).shapes[1]
            last = jax.eval_shape(lambda: first_tilt(rates, jnp.uint32(0)))
            self.steer = checks.traced(
                "level", Partial(next_tilt, problem.level, step), state, last, None
            )
            self.jump = checks.with_key("step", Partial(_jump, step), (state, last.shift))
        self.point_like = Point(state, folds, self.steer and self.steer.shapes)
        self.sets = (
            checks.a_set("in_a", problem.in_a, state),
            checks.a_set("in_b", problem.in_b, state),
        )
        self.has_clock = clock.has_clock(self.step)
        read = self.has_clock and _leaves_read(self.step, self.sets, self.observables)
        self.reads_clock = bool(read and clock.is_read(self.step, read))
        if self.has_clock:
            unknown = callable(problem.x0) or any(map(_is_tracer, jax.tree.leaves(problem.x0)))
            x0 = None if unknown else problem.x0
            self.step = clock.guarded(self.step, self.reads_clock, x0)
            self.jump = self.jump and clock.guarded(self.jump, self.reads_clock, x0)

    def leaves_read(self) -> list[bool]:
        """Which leaves of the state affect the estimates."""
        return _leaves_read(self.step, self.sets, self.observables)

    def observing(self, name: str, observable: Observable) -> "Chain":
        """The chain with one more observable."""
        fold, functions = checks.observable(name, observable, self.point_like.state)
        like = self.point_like._replace(folds=self.point_like.folds | {name: fold})
        new = (like, self.observables | {name: functions})
        return eqx.tree_at(lambda chain: (chain.point_like, chain.observables), self, new)

    def map(self, change: Callable[[Traced], Traced | None]) -> "Chain":
        """The chain with each of its functions changed."""
        return jax.tree.map(lambda x: change(x) if _is_traced(x) else x, self, is_leaf=_is_traced)

    def without_dynamics(self) -> "Chain":
        """Its shapes and its observables. None stands for each of its other functions."""
        kept = jax.tree.leaves(self.observables, is_leaf=_is_traced)
        return self.map(lambda f: f if any(f is one for one in kept) else None)

    @property
    def is_small(self) -> bool:
        """Whether its states are held with the lanes last; see `layout.py`."""
        short = all(x.shape[-1:] < (_SHORT,) for x in jax.tree.leaves(self.point_like.state))
        return short and suits(self.step.program.jaxpr)

    @property
    def starts_alike(self) -> bool:
        """Whether a run's initial replicas are all the same, so that one can be computed for all.

        A callback may rely on getting a batch, so this holds only for plain arithmetic.
        """
        plain = all(suits(f.program.jaxpr) for f in (self.x0, self._level, *self.sets))
        return plain and self.steer is None and not any(self.x0.reads()[:2])

    @property
    def level_dtype(self) -> Any:
        return self._level.shapes.dtype

    @property
    def values_like(self) -> dict[str, jax.ShapeDtypeStruct]:
        shapes = {name: value.shapes.shape for name, (_, _, value) in self.observables.items()}
        return {name: jax.ShapeDtypeStruct(shapes[name], jnp.result_type(float)) for name in shapes}

    def start(self, key: Words, run: ArrayLike = 0) -> Point:
        state = _cast(self.x0(key, jnp.asarray(run, jnp.int32)), self.point_like.state)
        folds = {name: init(state) for name, (init, _, _) in self.observables.items()}
        tilt = None
        if self.steer is not None:
            tilt = first_tilt(self.point_like.tilt.shift, noise.spare_word(key, 0))
            tilt = self.steer(state, tilt, None if self.jump else tilt.shift)
        return Point(state, _cast(folds, self.point_like.folds), tilt)

    def draw(self, key: Words, counter: Int[Array, ""]) -> Any:
        """The randomness of one step."""
        if self._normals_like is None:
            words = noise.paired(noise.hashed(key, counter, 0))
            return words if self.steer is None else [words, noise.spare_word(key, counter)]
        normals = noise.packed_normals(key, counter, self._normals_like)
        return normals if self.steer is None else [*normals, noise.spare_word(key, counter)]

    def move(self, point: Point, drawn: Noise) -> Point:
        point = self.advance(point, drawn)
        return point._replace(folds=self.next_folds(point.folds, point.state))

    def advance(self, point: Point, drawn: Noise) -> Point:
        """The same as `move`, but it does not update the observables."""
        like = self._normals_like
        if self.steer is not None:
            *drawn, lot = drawn
            drawn = drawn[0] if like is None else drawn
        drawn = noise.unpaired(drawn) if like is None else noise.unpack_normals(drawn, like)
        if self.steer is None or point.tilt is None:
            return point._replace(state=_cast(self.step(drawn, point.state), self.point_like.state))
        if self.jump is None:
            drawn, log_ratio = shifted(point.tilt, drawn, lot)
            state = self.step(drawn, point.state)
        else:
            state, of_step = self.jump(drawn, (point.state, point.tilt.shift))
            drawn, log_ratio = None, thinned(point.tilt, -of_step, lot)
        state = _cast(state, self.point_like.state)
        tilt = self.steer(state, point.tilt._replace(log_ratio=log_ratio), drawn)
        return point._replace(state=state, tilt=tilt)

    def next_folds(self, folds: dict[str, Any], state: State) -> dict[str, Any]:
        new = {
            name: update(folds[name], state) for name, (_, update, _) in self.observables.items()
        }
        return _cast(new, self.point_like.folds)

    def level(self, point: Point) -> Float[Array, ""]:
        """The level, kept below +inf, which stands for B."""
        level = self._level(point.state) if point.tilt is None else point.tilt.level
        level = jnp.asarray(level).astype(float)
        return jnp.minimum(level, jnp.finfo(level.dtype).max)

    def place(self, point: Point) -> Int[Array, ""]:
        in_a, in_b = (is_in(point.state) for is_in in self.sets)
        place = jnp.where(in_b, jnp.int32(Place.IN_B), jnp.int32(Place.BETWEEN))
        if point.tilt is not None:
            in_a |= point.tilt.log_ratio == -jnp.inf
        place = jnp.where(in_a, Place.IN_A, place)
        nodes = jax.tree.leaves(point.state, is_leaf=lambda node: isinstance(node, Fault))
        floats = [
            x for x in jax.tree.leaves(nodes) if jnp.issubdtype(x.dtype, jnp.inexact) and x.size
        ]
        for leaf in floats:
            place = jnp.where(jnp.isfinite(leaf).all(), place, Place.NOT_FINITE)
        for leaf in (x for x in floats if self.has_clock and x.shape == ()):
            place = jnp.where(leaf == clock.COARSE_TIME, Status.COARSE_CLOCK.value, place)
            place = jnp.where(leaf == clock.UNBOUNDED_TIME, Status.RATE_ABOVE_BOUND.value, place)
            place = clock.marked_status(leaf, place)
        for fault, leaf in itertools.product((x for x in nodes if isinstance(x, Fault)), floats):
            place = jnp.where((leaf == -jnp.inf).all(), fault.status.value, place)
        return place

    def values(self, point: Point) -> dict[str, Float[Array, "..."]]:
        return {
            name: jnp.asarray(value(point.folds[name], point.state)).astype(float)
            for name, (_, _, value) in self.observables.items()
        }

    def scalar(self, name: str, function: Callable[[State], Any]) -> Traced:
        """Refuse a user's function unless it maps a state to one real number."""
        return checks.scalar(name, function, self.point_like.state)


def is_broken(level: Float[Array, "..."], place: Int[Array, "..."]) -> Bool[Array, "..."]:
    return jnp.isnan(level) | (place >= Place.NOT_FINITE)


def rank(level: Float[Array, "..."], place: Int[Array, "..."]) -> Float[Array, "..."]:
    """The level by which a replica is ranked: B outranks every level."""
    return jnp.where(place == Place.IN_B, jnp.inf, level)


def _leaves_read(step: Traced, sets: Any, observables: dict[str, tuple[Traced, ...]]) -> list[bool]:
    return clock.leaves_read(step, [*sets, *itertools.chain(*observables.values())])


def _is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def _start(x0: State, key: PRNGKeyArray, run: Array) -> State:
    if isinstance(x0, StartByRun):
        return x0(key, run)
    return x0(key) if callable(x0) else x0


def _family(x0: StartByRun, most: Array, key: PRNGKeyArray, run: Array) -> tuple[Array, Array]:
    return x0.family(key, run, most)


def _apply(step: GaussianStep, normals: PyTree[Array], state: State) -> State:
    return step.apply(state, normals)


def _jump(step: JumpStep, key: PRNGKeyArray, given: tuple[State, Array]) -> tuple[State, Array]:
    return step.tilted(key, *given)


def _cast(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(y.dtype), tree, like)
