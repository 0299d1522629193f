"""One AMS run in pyREVS 1.1.0 with its local runner, printed as baseline.c prints its own.

pyREVS is built for expensive models, next to which its overhead is nothing. It
needs Python 3.13 and not jams, so this file stands alone: python with_pyrevs.py MODEL BETA
It keeps a database in the temporary folder, so point TMPDIR at a fast one.
"""

import contextlib
import json
import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyrevs.core import ForwardModelBaseClass
from pyrevs.sampler import build_sampler

SETTINGS = """
[model]
name = "{name}"
beta = {beta}
[ams]
variant = "ams"
ntrajectories = 100
nsplititer = 100000
min_score = -50.0
[trajectory]
step_size = {dt}
targetscore = 50.0
[runner]
type = "asyncio"
nworkers = 1
[runtime]
loglevel = "ERROR"
"""
STARTS = {"DRIFT": (1.0, 0.0), "ALLEN_CAHN": (-0.9, -0.9), "BICHANNEL": (-0.9, 0.0)}
BUMPS = ((3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0))
IN_A, IN_B = -100.0, 100.0


class Model(ForwardModelBaseClass):
    def _init_model(self, m_id: int, params: Any) -> None:
        self.kind, self.beta = params["name"], params["beta"]
        self.state, self.rng, self.n_steps = STARTS[self.kind], np.random.default_rng(), 0

    def _advance(self, step: int, time: float, dt: float, noise: Any, need_end: bool) -> float:
        x, y = self.state
        if self.kind == "DRIFT":
            dx, dy = 1.0, 0.0
        elif self.kind == "ALLEN_CAHN":
            dx, dy = 2 * (x - y) + (x**3 - x) / 2, 2 * (y - x) + (y**3 - y) / 2
        else:
            dx, dy = 0.8 * x**3, 0.8 * (y - 1 / 3) ** 3
            for height, a, b in BUMPS:
                pull = 2 * height * math.exp(-((x - a) ** 2) - (y - b) ** 2)
                dx, dy = dx - pull * (x - a), dy - pull * (y - b)
        sigma = math.sqrt(2 * dt / self.beta)
        self.state = (x - dt * dx + sigma * noise[0], y - dt * dy + sigma * noise[1])
        self.n_steps += 1
        return dt

    def score(self) -> float:
        """The level, or a score past a threshold. It varies in B: a tie of all hangs pyREVS."""
        x, y = self.state
        if self.kind == "DRIFT":
            in_a, in_b, level = x < 0.1, x > 1.9, x
        else:
            lift = float(self.kind == "ALLEN_CAHN")
            from_a, from_b = math.hypot(x + 1, y + lift), math.hypot(x - 1, y - lift)
            in_a, in_b = from_a < 0.05, from_b < 0.05
            level = 2 + (x + y) / 2 if lift else from_a  # pyREVS needs positive levels.
        return IN_A if in_a else IN_B + level if in_b else level

    def make_noise(self) -> list[float]:
        return self.rng.standard_normal(2).tolist()

    def get_current_state(self) -> tuple[float, float]:
        return self.state

    def set_current_state(self, state: tuple[float, float]) -> None:
        self.state = state

    def _clear_model(self) -> None:
        """Paths end in another process, so their steps are counted in a file."""
        with open("steps", "a") as file:
            print(self.n_steps, file=file)
        self.n_steps = 0


def estimate(sampler: Any) -> float:
    try:
        sampler.run()
    except RuntimeError as error:
        if "stalling" not in str(error):
            raise
        return 0.0  # The run died out, which is a valid end.
    return sampler.database.get_event_probability()


def main() -> None:
    name, beta = sys.argv[1], float(sys.argv[2])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        dt = 0.1 if name == "DRIFT" else 0.05
        Path("input.toml").write_text(SETTINGS.format(name=name, beta=beta, dt=dt))
        sampler = build_sampler(Model, ["-i", "input.toml"])
        began = time.perf_counter()
        mean = estimate(sampler)
        seconds = time.perf_counter() - began
        steps = sum(map(int, Path("steps").read_text().split()))
    print(json.dumps({"mean": mean, "steps": steps, "seconds": seconds}))


if __name__ == "__main__":
    main()
