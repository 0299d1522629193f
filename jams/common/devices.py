"""Processes that share a GPU."""

import os


def share_the_gpu() -> None:
    """Unless the user has chosen, JAX is to take a GPU's memory as it needs it, not 75% at once.

    That leaves room for other workers and for the simulator. It must come before JAX starts.
    """
    if not any(name.startswith("XLA_PYTHON_CLIENT_") for name in os.environ):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
