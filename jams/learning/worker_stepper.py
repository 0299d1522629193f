"""Steps for learning, taken by the workers of an external problem. Its states are packed."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.backends.simulator import Simulator
from jams.common.arguments import blaming
from jams.engine import Place
from jams.learning import short_trials
from jams.learning.near_misses import NearMisses
from jams.learning.network import Features, LogCommittor, Network, for_workers, untrained
from jams.learning.stepper import Stepper, Walkers
from jams.policy import POLICY
from jams.problem import ExternalProblem, Problem, State, a_start
from jams.questions.exits import ExitRequest
from jams.questions.external_exits import ExternalStage
from jams.remote import plain, walks
from jams.remote.features import Encoder
from jams.remote.packing import packed

_LANES_TOGETHER = 64  # With fewer, NumPy's calls for the network take longer than a light step.


class WorkerStepper(Stepper):
    """`options` are `max_path_length`, `executor` and `n_workers`. Workers start when needed."""

    def __init__(self, problem: ExternalProblem, features: Features | None, **options: Any) -> None:
        super().__init__()
        if features is not None and not callable(features):
            raise TypeError(f"features must be a function x -> array; got {features!r}.")
        start = a_start(problem)
        with blaming("features", "x0"):
            n_features = plain.numbers_in(start if features is None else features(start)).size
        if features is not None and not n_features:
            raise ValueError("features must return at least one number.")
        if features is None and n_features > POLICY.exploring.most_numbers:
            n_features = 0
        self.problem, self._encode = problem, Encoder(features, n_features)
        self.size, self.seen = POLICY.exploring.few_walkers, np.ones(n_features, bool)
        self.memory = getattr(problem.step, "memory", None)
        self._stack, self._real = contextlib.ExitStack(), jnp.result_type(float)
        self._simulator = functools.cache(functools.partial(self._started, **options))

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def _started(self, executor: Any = None, n_workers: Any = None, **options: Any) -> Simulator:
        problem: Any = self.problem
        each_step = functools.partial(plain.constant, 1.0)
        simulator = Simulator(
            problem, options | {"n_rep": 2}, executor, n_workers, each_step, self._encode.__call__
        )
        return self._stack.enter_context(contextlib.closing(simulator))

    def _walk(
        self, walkers: Walkers, n_steps: int, through_a: bool, heat: float, with_features: bool
    ) -> Any:
        def rest_of(item: walks.Walk, found: walks.Walked) -> Any:
            return found[1] and (found[0], *item[1:6], found[1], *found[5:])

        n = len(walkers.level)
        level, place, state = walkers.level.copy(), walkers.place.astype(int), walkers.state.copy()
        features = np.zeros((n, len(self.seen)), self._real)
        n_in_a, n_taken = (place == Place.IN_A) * (n_steps + 1), np.zeros(n, int)
        has_ended = (place == Place.IN_B) | ((place == Place.IN_A) & (not through_a))
        going, first = np.flatnonzero(with_features | ~has_ended), self._address()
        steps, rules = (n_steps * (place != Place.IN_B)).tolist(), (through_a, heat, with_features)
        items = [(state[i], first + i, steps[i], *rules, None, 0, 0) for i in going.tolist()]
        if found := self._asked(walks.walk, items, lambda item: item[0], rest_of):
            state[going], _, numbers, level[going], *counts = zip(*found, strict=True)
            place[going], n_in_a[going], n_taken[going] = counts
            if with_features:
                features[going] = np.frombuffer(b"".join(numbers)).reshape(
                    len(going), len(self.seen)
                )
        return state, features, level, place, n_in_a, n_taken

    def first_states(self) -> State:
        return self.at(np.full(self.size, b"", object)).state

    def exits(self, key: PRNGKeyArray, n_chains: int, n_exits: int) -> State:
        simulator, problem = self._simulator(), self.problem
        assert isinstance(problem, ExternalProblem) and simulator.model.duration is not None
        asked = ExitRequest(simulator.plan_for(problem), key, simulator.model.duration)
        stage = ExternalStage(problem, asked, n_exits, None, simulator)
        return stage.made(n_chains, None)[0].exits.states.ravel()

    def trials(
        self, level: LogCommittor, states: State, leak: float, misses: NearMisses | None
    ) -> tuple[short_trials.Probes, short_trials.Ends]:
        def rest_of(item: walks.Lanes, lanes: walks.Lanes) -> walks.Lanes | None:
            return lanes if lanes.time < lanes.n_steps else None

        starts, first = states.repeat(short_trials.LANES).tolist(), self._address()
        rules: Any = (for_workers(level, None), short_trials.STEPS, POLICY.training.reach, leak)
        near = None if misses is None else tuple(map(float, np.array(misses)))
        items = [
            walks.Lanes(starts[i : i + _LANES_TOGETHER], first + i, *rules, near)  # type: ignore[call-arg]
            for i in range(0, len(starts), _LANES_TOGETHER)
        ]
        done = self._asked(walks.try_out, items, lambda item: item.starts[0], rest_of)
        found = {name: np.concatenate([x.found[name] for x in done]) for name in done[0].found}
        found = {k: x.astype(self._real) if x.dtype.kind == "f" else x for k, x in found.items()}
        place = self.at(states).place
        usable = (place == Place.BETWEEN) | ((place == Place.IN_A) & (leak < 1))
        kept = short_trials.offers_kept_end(np.arange(len(starts)), found["log_total"])
        both = ([state for x in done for state in getattr(x, name)] for name in ("kept", "states"))
        ends = short_trials.Ends(
            np.where(kept, *(np.array(x, object) for x in both)),
            np.where(kept[:, None], found["end"], found["last"]),
            ~np.where(kept, found["ended"], found["last_ended"])
            & usable.repeat(short_trials.LANES),
        )
        names = ("end", "log_q", "ended", "log_total", "n_trials")
        start = found["start"][:: short_trials.LANES]
        return short_trials.probes_of(np, start, usable, *(found[name] for name in names)), ends

    def turned(self, states: State, wanted: NDArray | None = None) -> State:
        which, states = slice(None) if wanted is None else wanted, states.copy()
        states[which] = self._asked(walks.turn, states[which].tolist(), lambda item: item)
        return states

    def shaken(self, states: State, wanted: NDArray | None = None) -> State:
        which, states = slice(None) if wanted is None else wanted, states.copy()
        items = [(x, i) for i, x in enumerate(states[which], self._address())]
        states[which] = self._asked(walks.shake, items, lambda item: item[0])
        return states

    def blank(self, network: Network | None) -> LogCommittor:
        """Its state is the vector of features."""
        if network is not None:
            raise TypeError("network needs JAX, so an external problem takes only the default one.")
        return untrained(self.rng, np.zeros(len(self.seen), self._real), None, None)

    def stamp(self, level: LogCommittor) -> Hashable:
        return None  # The network is always the default one.

    def with_level(self, level: LogCommittor, z_max: float) -> Problem:
        own = for_workers(level, self._encode.function)
        return dataclasses.replace(self.problem, level=own.__call__, z_max=z_max)

    def mean_of(self, function: Callable[[State], Any], states: State) -> float:
        unpacked = self._simulator().unpacked
        return math.fsum(float(function(unpacked(x))) for x in states) / len(states)

    def as_rows(self, states: list[State]) -> State:
        return np.array([*map(packed, states)], object)

    def one_of(self, states: State) -> Callable[[Any], State]:
        return functools.partial(plain.one_of, [*map(self._simulator().unpacked, states)])

    def examples(self, states: State) -> State:
        return None  # A level's file holds no pickle.

    def _address(self) -> int:
        """The first of a range of addresses for noise.

        They lie above those of runs, checks and exits.
        """
        return 1 << 127 | int(self.rng.integers(2**63)) << 32

    def _asked(
        self,
        work: Callable[..., Any],
        items: list[Any],
        state_in: Callable[[Any], bytes],
        rest_of: Callable[[Any, Any], Any] = lambda item, outcome: None,
    ) -> list[Any]:
        """The outcomes, in order. `rest_of` gives the item that goes on with an unfinished one."""
        simulator, found = self._simulator(), [None] * len(items)
        dispatcher = simulator.dispatcher
        dispatcher.begin(
            work, lambda x: simulator.unpacked(data) if (data := state_in(x)) else None
        )
        before = dispatcher.seconds_spent
        for i, item in enumerate(items):
            dispatcher.add(i, item)
        try:
            while dispatcher.n_jobs:
                dispatcher.send()
                for i, outcome in dispatcher.receive(0.2):
                    found[i] = outcome
                    if (rest := rest_of(items[i], outcome)) is not None:
                        dispatcher.add(i, rest)
                self.between_tasks()
        # Tasks that are still running must not be mistaken for those of a later call.
        except BaseException:
            self._simulator.cache_clear()
            self._stack.close()
            raise
        self.seconds += (dispatcher.seconds_spent - before) / dispatcher.workers.size
        return found
