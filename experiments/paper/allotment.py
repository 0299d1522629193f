"""How many runs each study gets. The numbers are fixed before any run is made.

A half-width h takes (1.96 sd / h)² runs, where sd is one run's standard deviation over p. The
values of sd in the comments are those that the paper's δ implies, or else are from trial runs
with other keys. Heavy tails make them uncertain, so each number has a margin.
"""

import fnmatch

# The first pattern that matches a study's name counts.
RUNS = {
    "drift-beta8-nrep100-k1": 1_000_000,  # sd 0.5: a test for a bias of 0.1%.
    "drift-beta8-nrep10-*": 200_000,  # sd 2
    "drift-beta8-*": 50_000,  # sd 0.35 to 1
    "drift-beta24-nrep10-*": 1_000_000,  # sd 150: ±10% would take ten million.
    "drift-beta24-nrep50-*": 300_000,  # sd 16
    "drift-beta24-nrep100-*": 100_000,  # sd 5
    "drift-beta24-nrep200-*": 30_000,  # sd 2.6
    "*direct*": 10_000,  # Of 1,000 paths each.
    "biased-*": 3000,  # The biases are factors of two or more.
    "bichannel-*-from_a": 300_000,  # sd 14, 23 and 35
    "bichannel-*-tilted": 20_000,
    "bichannel-*": 50_000,  # sd 700 to 2,000: enough to show apparent bias, and no more.
    "allen-cahn-gamma1-*": 1500,  # sd 0.2 to 1.2
    "allen-cahn-*-nrep10-*": 50_000,  # sd 3 to 15
    "allen-cahn-*-nrep100-*": 10_000,  # sd 0.5 to 4
    "allen-cahn-*-nrep1000-to_b": 1000,  # sd 0.5
    "allen-cahn-*-nrep1000-*": 400,  # sd 0.15 to 1.5
    "lognormal-*": 5000,  # sd 1.3
    "hidden-channel": 100_000,  # For experiments.coverage.
}


def allotted(name: str) -> int:
    return next(n for pattern, n in RUNS.items() if fnmatch.fnmatch(name, pattern))
