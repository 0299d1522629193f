"""Section 2 of the paper, for one run. Nothing here knows of devices, lanes or other runs.

Start with `run.py`. An iteration is `splitting.split`, `resampling.resample` and
`levels.compute_level`, and `estimates.estimate` ends a run.
"""
