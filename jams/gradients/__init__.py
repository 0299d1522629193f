"""Derivatives of p; docs/gradients.md has the method.

The derivative of log p̂ is the mean *score* of a run's paths to B: the sum, along a path, of the
derivative of each transition's log density. `rule.py` tells JAX so.
"""
