"""A compiler from JAX functions, and from code written in Python, to one native function.

| module | its job |
|---|---|
| `code`, `values`, `flow`, `memory` | the language: numbers, branches, loops, loads and stores |
| `exponentials`, `trigonometry`, `special` | mathematical functions, written in it |
| `arrays` | JAX's arrays as arrays of such numbers |
| `primitives` | the list of JAX's operations that are covered |
| `elementwise`, `shapes`, `indices`, `reductions`, `matrices`, `draws`, `control` | their rules |
| `interpreter` | a whole jaxpr |
| `batches` | a jaxpr for many rows, as `vmap` would run it |
| `targets`, `custom_call` | machine code or PTX, and the call by XLA |
"""
