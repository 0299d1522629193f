"""A reaction of `Network.simulate` against one of rebop, a simulator in Rust, on one core.

python -m experiments.benchmarks.reactions
"""

import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import rebop

import jams
from experiments import networks, tables
from jams.cli.stopwatch import race, timed, use_one_core

# The rate constant, the reactants and the products of each reaction.
Reactions = list[tuple[float, list[str], list[str]]]


def futile_cycle() -> tuple[dict[str, int], Reactions]:
    reactions: Reactions = []
    for enzyme, substrate, both, made in (("S1", "S2", "S3", "S5"), ("S4", "S5", "S6", "S2")):
        reactions += [(1.0, [enzyme, substrate], [both]), (1.0, [both], [enzyme, substrate])]
        reactions += [(0.1, [both], [enzyme, made])]
    return {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0}, reactions


def large_network() -> tuple[dict[str, int], Reactions]:
    """25 species on a ring, which turn into their neighbours and bind to those further on."""
    reactions: Reactions = []
    for i in range(25):
        own, near, far, both = f"A{i}", f"A{(i + 1) % 25}", f"A{(i + 7) % 25}", f"C{i}"
        reactions += [(1.0, [own], [near]), (0.5, [near], [own])]
        reactions += [(0.02, [own, far], [both]), (1.0, [both], [own, far])]
    return {f"{kind}{i}": 20 for kind in "AC" for i in range(25)}, reactions


def compared(
    species: dict[str, int], reactions: Reactions, end: float, n_paths: int, n_looks: int
) -> list[str]:
    """Both look at the counts equally often. rebop makes one long path, since a call of it from
    Python costs as much as thousands of reactions.
    """
    texts = [
        f"{' + '.join(taken)} -> {' + '.join(made)}; {' * '.join([str(k), *taken])}"
        for k, taken, made in reactions
    ]
    with tempfile.TemporaryDirectory() as folder:
        file = networks.written(networks.document(species, texts), Path(folder, "model.xml"))
        network, theirs = jams.from_sbml(file), rebop.Gillespie()
    for reaction in reactions:
        theirs.add_reaction(*reaction)

    def total_rate(counts: Any) -> float:
        rates = (k * np.prod([counts[x] for x in taken], axis=0) for k, taken, _ in reactions)
        return float(sum(rate.mean() for rate in rates))

    middles = (np.arange(50) + 0.5) * end / 50
    per_path = end * total_rate(network.simulate(jax.random.key(0), middles, n_paths=200))

    def by_jams(seed: int) -> float:
        times, key = np.linspace(0, end, n_looks + 1)[1:], jax.random.key(seed)
        seconds = timed(lambda: network.simulate(key, times, n_paths=n_paths))[0]
        return 1e9 * seconds / (per_path * n_paths)

    def by_rebop(sparse: bool, seed: int) -> float:
        span, began = end * n_paths, time.perf_counter()
        found = theirs.run(species, tmax=span, nb_steps=n_looks * n_paths, rng=seed, sparse=sparse)
        seconds = time.perf_counter() - began
        return 1e9 * seconds / (span * total_rate(found))

    rivals = {f"rebop {x}": functools.partial(by_rebop, x) for x in (False, True)}
    ns = race({"jams": by_jams, **rivals}, 3)
    best = min(ns[name] for name in rivals)
    return [f"{ns['jams']:.1f}", f"{best:.1f}", f"{ns['jams'] / best:.2f}"]


if __name__ == "__main__":
    use_one_core()
    tables.header("network", "records of a path", "jams, ns for a reaction", "rebop", "ratio")
    for n in (1, 10, 100):
        tables.row("the futile cycle", n, *compared(*futile_cycle(), 100.0, 10_000, n))
    tables.row("100 reactions of 50 species", 1, *compared(*large_network(), 2.0, 512, 1))
