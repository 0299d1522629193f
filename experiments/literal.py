"""Section 2 of the paper, word for word, with stored paths.

The tests hold the engine against it. It also has the two biased versions of
section 5.1, which the library does not offer.
"""

import math
import operator
import random
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

Version = Literal["correct", "biased 1", "biased 2"]


class Model(NamedTuple):
    step: Callable[[random.Random, Any], Any]
    x0: Any
    level: Callable[[Any], float]
    in_a: Callable[[Any], bool]
    in_b: Callable[[Any], bool]
    z_max: float


class Outcome(NamedTuple):
    p: float
    n_iterations: int
    n_steps: int
    extinct: bool


def drift(beta: float) -> Model:
    sigma = math.sqrt(0.2 / beta)
    return Model(
        step=lambda rng, x: x - 0.1 + rng.gauss(0, sigma),
        x0=1.0,
        level=lambda x: x,
        in_a=lambda x: x < 0.1,
        in_b=lambda x: x > 1.9,
        z_max=1.9,
    )


def ams(
    rng: random.Random, model: Model, n_rep: int, k: int, version: Version = "correct"
) -> Outcome:
    """One run. B must lie above `z_max`, as the paper assumes."""
    n_steps = 0

    def complete(path: list[Any]) -> list[Any]:
        nonlocal n_steps
        while not (model.in_a(path[-1]) or model.in_b(path[-1])):
            path.append(model.step(rng, path[-1]))
            n_steps += 1
        return path

    paths = [complete([model.x0]) for _ in range(n_rep)]
    maxima = [max(map(model.level, path)) for path in paths]
    weight, n_iterations = 1.0, 0
    while True:
        order = sorted(range(n_rep), key=maxima.__getitem__)
        z = maxima[order[k - 1]]
        parents = [slot for slot in order if maxima[slot] > z]
        if z > model.z_max or not parents:
            break
        retired = order[: n_rep - len(parents)]
        if version != "correct":
            # Both biased versions retire exactly k, and so leave ties at the level.
            retired = order[:k]
            parents = order[k:] if version == "biased 2" else parents
        crosses = operator.ge if version == "biased 2" else operator.gt
        for slot in retired:
            parent = paths[rng.choice(parents)]
            crossing = next(t for t, x in enumerate(parent) if crosses(model.level(x), z))
            paths[slot] = complete(parent[: crossing + 1])
            maxima[slot] = max(map(model.level, paths[slot]))
        weight *= (n_rep - len(retired)) / n_rep
        n_iterations += 1
    corrector = sum(model.in_b(path[-1]) and not model.in_a(path[-1]) for path in paths) / n_rep
    return Outcome(weight * corrector, n_iterations, n_steps, z <= model.z_max)
