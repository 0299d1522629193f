"""A reaction of `Network.simulate` against one of rebop, a simulator in Rust, on one core.

python -m experiments.benchmarks.reactions
"""

import functools
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import rebop

import jams
from experiments import networks, tables
from jams.cli.timing import race, use_one_core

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


def compared(species: dict[str, int], reactions: Reactions, end: float, n_paths: int) -> list[str]:
    """rebop makes a few long paths, so that its calls from Python do not count."""
    texts = [
        f"{' + '.join(taken)} -> {' + '.join(made)}; {' * '.join([str(k), *taken])}"
        for k, taken, made in reactions
    ]
    with tempfile.TemporaryDirectory() as folder:
        network = jams.from_sbml(
            networks.written(networks.document(species, texts), Path(folder, "a"))
        )
    theirs = rebop.Gillespie()
    for reaction in reactions:
        theirs.add_reaction(*reaction)

    def n_reactions(counts: dict[str, np.ndarray], span: float) -> float:
        """For one path, from the mean of the total rate along them."""
        rates = (k * np.prod([counts[x] for x in taken], axis=0) for k, taken, _ in reactions)
        return span * float(sum(rate.mean() for rate in rates))

    def by_jams(seed: int) -> float:
        began = time.perf_counter()
        counts = network.simulate(
            jax.random.key(seed), np.linspace(0, end, 11)[1:], n_paths=n_paths
        )
        return 1e9 * (time.perf_counter() - began) / n_reactions(counts, end) / n_paths

    def by_rebop(sparse: bool, seed: int) -> float:
        began, span = time.perf_counter(), end * n_paths / 4
        found = theirs.run(species, tmax=span, nb_steps=2000, rng=seed, sparse=sparse)
        seconds = time.perf_counter() - began
        return 1e9 * seconds / n_reactions({x: found[x].to_numpy() for x in species}, span)

    rivals = {f"rebop {x}": functools.partial(by_rebop, x) for x in (False, True)}
    ns = race({"jams": by_jams, **rivals}, 5)
    best = min(ns[name] for name in rivals)
    return [f"{ns['jams']:.1f}", f"{best:.1f}", f"{ns['jams'] / best:.2f}"]


if __name__ == "__main__":
    use_one_core()
    tables.header("network", "jams, ns for a reaction", "rebop", "ratio")
    tables.row("the futile cycle", *compared(*futile_cycle(), 100.0, 10_000))
    tables.row("100 reactions of 50 species", *compared(*large_network(), 2.0, 2000))
