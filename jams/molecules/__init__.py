"""An OpenMM `System` as arrays, and its forces and constraints in JAX."""
