"""Who makes a call's runs. `protocol.py` says what a backend must do.

There are three: threads of this process, the workers of an executor, and the workers of a
simulator outside JAX. `choice.backend_for` is the one place that chooses among them.
"""
