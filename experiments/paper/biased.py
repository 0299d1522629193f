"""Section 5.1: two ways to mishandle ties, which the library does not offer.

Both retire one replica at a time, even where others tie with it. Version 1
copies a parent that is above the level up to its first state above it. Version 2
lets any other replica be the parent, and copies it up to its first state at or above.
"""

import zlib

import numpy as np

from experiments.paper.lab import Lab, delta
from experiments.quadrature import Floats

# By (version, n_rep, β): the paper's mean and δ.
PAPER = {
    (1, 100, 8): ("1.74e-4", "3e-6"),
    (2, 100, 8): ("3.257e-4", "3e-7"),
    (2, 10, 8): ("2.96e-4", "1e-6"),
    (1, 100, 24): ("1.40e-12", "1e-13"),
    (2, 100, 24): ("6.05e-11", "7e-13"),
    (2, 10, 24): ("5e-11", "1.5e-11"),
}

_X0, _A, _B = 1.0, 0.1, 1.9
_CHUNK, _MOST_RECORDS = 1000, 40


def estimates(rng: np.random.Generator, version: int, n_rep: int, beta: float, n: int) -> Floats:
    """`n` runs side by side. On a line, a path's record heights are all that a copy needs."""
    records = np.full((n * n_rep, _MOST_RECORDS), _X0)
    count, highest = np.ones(n * n_rep, int), np.full(n * n_rep, _X0)

    def complete(rows: np.ndarray) -> None:
        x = highest[rows]
        while (going := (x >= _A) & (x <= _B)).any():
            rows = rows[going]
            x = x[going] - 0.1 + np.sqrt(0.2 / beta) * rng.standard_normal(len(rows))
            rose = x > highest[rows]
            highest[rows[rose]] = records[rows[rose], count[rows[rose]]] = x[rose]
            count[rows[rose]] += 1

    complete(np.arange(n * n_rep))
    by_run, runs, n_iterations = highest.reshape(n, n_rep), np.arange(n), np.zeros(n)
    while True:
        maxima = by_run[runs]
        level = maxima.min(axis=1)
        going = (level <= _B) & (maxima.max(axis=1) > level)
        if not going.any():
            return (1 - 1 / n_rep) ** n_iterations * (by_run > _B).mean(axis=1)
        runs, level = runs[going], level[going]
        retired = parent = runs * n_rep + maxima.argmin(axis=1)[going]
        while (barred := highest[parent] <= level if version == 1 else parent == retired).any():
            parent = np.where(barred, runs * n_rep + rng.integers(n_rep, size=len(runs)), parent)
        records[retired] = copied = records[parent]
        crossing = (np.greater if version == 1 else np.greater_equal)(copied, level[:, None])
        count[retired] = crossing.argmax(axis=1) + 1
        highest[retired] = records[retired, count[retired] - 1]
        complete(retired)
        n_iterations[runs] += 1


def stored(lab: Lab, version: int, n_rep: int, beta: float) -> Floats:
    name = f"biased-version{version}-beta{beta}-nrep{n_rep}"
    folder, chunks = lab.out / "stores" / name, []
    folder.mkdir(parents=True, exist_ok=True)
    for i in range(-(-lab.size(name, 6e6, _CHUNK) // _CHUNK)):
        if not (file := folder / f"{i}.npy").exists():
            rng = np.random.default_rng([zlib.crc32(name.encode()), i])
            np.save(folder / "draft.npy", estimates(rng, version, n_rep, beta, _CHUNK))
            (folder / "draft.npy").replace(file)
        chunks.append(np.load(file))
    print(f"{name}: {len(chunks) * _CHUNK:,} runs", flush=True)
    return np.concatenate(chunks)


def run(lab: Lab) -> None:
    rows = []
    for case, paper in PAPER.items():
        p, true = stored(lab, *case), lab.true("drift", case[2])
        ours = (f"{len(p):,}", f"{p.mean():.3e}", delta(p.std() / len(p) ** 0.5))
        rows.append((*case, *ours, *paper, f"{true:.4e}"))
    names = ("version", "n_rep", "β", "N", "ours", "δ", "paper", "paper's δ", "true")
    lab.table("biased", names, rows)
