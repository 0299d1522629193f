"""The native engine: classical AMS and the user's step, compiled into one function.

Its modules are written in the language of `jams/compiler/native`: running them writes the kernel's
code. They follow `algorithm/`, and `tests/native/test_engines.py` checks that the two agree.

| module | its job |
|---|---|
| `model` | the user's functions and the plan's numbers, as the kernel sees them |
| `rows`, `indexes` | a run's memory, and the two data structures in it |
| `runs`, `births` | one run: its start, its levels, splitting and resampling |
| `estimates`, `records` | its result |
| `lanes`, `prefetch` | the replicas that are being stepped, and those that come next |
| `kernel` | the main loop, for a CPU's lanes and for a GPU's threads |
| `engine`, `suspension` | calling it, and checkpoints |
| `choice`, `trial` | which jobs it takes |
"""
