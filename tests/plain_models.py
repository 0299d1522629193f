"""Models in plain Python, as their users would write them. Workers import this file."""

import numpy as np

import jams

DRIFT_P, TANDEM_P = 3.59659e-4, 5.951121e-12


def drift_step(rng, x):
    return x - 0.1 + 0.025**0.5 * rng.standard_normal()


def drift(step=drift_step, top=1.9, **options):
    return jams.external_problem(
        step, 1.0, lambda x: x, lambda x: x < 0.1, lambda x: x > top, **options
    )


def tandem():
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
        step, np.array([1, 0]), total, lambda q: total(q) == 0, lambda q: total(q) >= 20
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
