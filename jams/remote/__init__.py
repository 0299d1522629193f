"""Work in other processes: the workers, what is sent to them, and what they do with it.

Nothing in this package imports JAX, so a worker for plain Python starts quickly.
"""
