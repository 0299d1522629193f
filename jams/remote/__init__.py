"""Work in other processes: what is sent there, what they do with it, and who they are.

Nothing in this package imports JAX, so a worker of plain Python starts quickly.
"""
