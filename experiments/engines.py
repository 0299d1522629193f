"""Choosing an engine by hand, which only measurements need."""

from typing import Any
from unittest import mock

import jams
from jams.compiler import platforms
from jams.engine import draft_plan, engine_and_reason


def on_platform(platform: platforms.Platform) -> Any:
    """A block whose plans are made for this platform."""
    return mock.patch.object(platforms, "current", lambda: platform)


def without_the_kernel() -> Any:
    return on_platform(platforms.current()._replace(kernel=None))


def engine_of(problem: jams.Problem, n_runs: int, **options: Any) -> str:
    """Its name, as a table gives it."""
    found = engine_and_reason(draft_plan(problem, **options), n_runs)
    return "XLA" if found.startswith("the XLA") else "kernel"
