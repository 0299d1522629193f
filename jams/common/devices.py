"""Processes that share a GPU."""

import os


def share_the_gpu() -> None:
    """Make JAX allocate GPU memory on demand, unless the user has configured that.

    By default it takes 75% at once, which leaves little room for other workers and for the
    simulator. Call this before JAX starts.
    """
    if not any(name.startswith("XLA_PYTHON_CLIENT_") for name in os.environ):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
