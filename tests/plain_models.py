"""Models in plain Python, as their users would write them. Workers import this file."""

import numpy as np

import jams

DRIFT_P = 3.59659e-4


def drift_step(rng, x):
    return x - 0.1 + 0.025**0.5 * rng.standard_normal()


def drift(step=drift_step, top=1.9, **options):
    return jams.external_problem(
        step, 1.0, lambda x: x, lambda x: x < 0.1, lambda x: x > top, **options
    )


def drift_p(top):
    """By the midpoint rule."""
    import scipy.stats  # Here, so that workers start quickly.

    edges, normal = np.linspace(0.1, top, 1001), scipy.stats.norm(-0.1, 0.025**0.5)
    below = normal.cdf(edges - np.append((edges[1:] + edges[:-1]) / 2, 1.0)[:, None])
    moves, arrives = np.diff(below), 1 - below[:, -1]
    return arrives[-1] + moves[-1] @ np.linalg.solve(np.eye(1000) - moves[:-1], arrives[:-1])


def tandem_p(top):
    states = [(a, b) for a in range(top) for b in range(top - a) if a + b]
    system, arrives = np.eye(len(states)), np.zeros(len(states))
    for i, (a, b) in enumerate(states):
        served = (a - 1, b + 1) if a else (a, b), (a, max(b - 1, 0))
        for following, chance in zip([(a + 1, b), *served], (0.1, 0.45, 0.45), strict=True):
            arrives[i] += chance * (sum(following) == top)
            if following in states:
                system[i, states.index(following)] -= chance
    return np.linalg.solve(system, arrives)[states.index((1, 0))]


def tandem(top):
    def step(rng, queue):
        u = rng.random()
        if u < 0.1:
            queue[0] += 1
        elif u < 0.55 and queue[0]:
            queue += (-1, 1)
        elif u >= 0.55 and queue[1]:
            queue[1] -= 1
        return queue

    def total(queue):
        return queue[0] + queue[1]

    return jams.external_problem(
        step, np.array([1, 0]), total, lambda q: total(q) == 0, lambda q: total(q) >= top
    )


def walk(step=None, top=6, x0=1, **options):
    """The gambler's ruin, whose state is a list that grows and shrinks in place."""

    def pile(rng, coins):
        coins.append("coin") if rng.random() < 0.3 or not coins else coins.pop()
        return coins

    return jams.external_problem(
        step or pile, ["coin"] * x0, len, lambda x: not x, lambda x: len(x) >= top, **options
    )


def ruin(top):
    return (1 - 7 / 3) / (1 - (7 / 3) ** top)
