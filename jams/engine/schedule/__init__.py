"""The XLA engine's schedule: which replica of which run moves when.

It never changes a run's result.
"""
