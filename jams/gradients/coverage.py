"""Finds which derivative is asked for, and checks that the score gives all of it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jams.compiler import Traced, trace, with_exact_counts
from jams.engine import Chain, Plan
from jams.gradients.densities import REMEDY, GivenDensity, Transition
from jams.gradients.dependence import NONE, Marks, flow, union
from jams.gradients.transitions import transition
from jams.problem import Problem, State

_SETS = ("in_a", "in_b")


class Request(NamedTuple):
    """All that may hold a parameter. The same tree with `Marks` for leaves says which ones do."""

    plan: Plan
    density: Any  # A `Traced`, or None.
    start: State  # None if x0 is a function.


class Density(eqx.Module):
    """A step's density, as a function of the arrays that are differentiated.

    Its positions are those of the state's leaves.
    """

    traced: Traced
    start: State
    arrays: tuple[int, ...] = eqx.field(static=True)  # The parameters among the traced arrays.
    starting: tuple[int, ...] = eqx.field(static=True)  # The leaves of x0 that are parameters.
    moving: tuple[int, ...] = eqx.field(static=True)  # The leaves that depend on parameters.
    start_is_seen: bool = eqx.field(static=True)  # Whether an observable reads such a leaf of x0.

    def __call__(self, values: list[Array], x: State, x_next: State) -> Transition:
        arrays = replaced(self.traced.arrays, self.arrays, values)
        return dataclasses.replace(self.traced, arrays=arrays)(x, x_next)

    @property
    def values(self) -> list[Array]:
        return [jnp.asarray(self.traced.arrays[i]) for i in self.arrays]

    def parameters(self, request: Request) -> list[Any]:
        """The entries of a request that stand for the step's parameters, and then for x0's."""
        in_step = [request.density.arrays[i] for i in self.arrays]
        return in_step + picked(request.start, self.starting)


def picked(tree: PyTree, positions: tuple[int, ...]) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [leaves[i] for i in positions]


def replaced(tree: PyTree, positions: tuple[int, ...], values: list[Any]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    new = dict(zip(positions, values, strict=True))
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def has_given_density(problem: Problem) -> bool:
    nodes = jax.tree.leaves(problem.step, is_leaf=lambda node: isinstance(node, GivenDensity))
    return any(isinstance(node, GivenDensity) for node in nodes)


def traced_density(problem: Problem, chain: Chain) -> Traced:
    state, read = chain.point_like.state, union(list(_readers(chain).values()))
    flags = _by_leaf(state, lambda i: i in read)
    found = trace(Partial(transition, problem.step, read=flags), state, state, shared=False)
    return with_exact_counts(found)


def covered(request: Request, marks: Request, no_density: str) -> Density | None:
    """The density to differentiate, or None if p does not depend on what is marked."""
    chain, marked = request.plan.chain, marks.plan.chain
    _refuse_other_places(request, marks)
    in_step, in_start = union(flow(chain.step, marked.step).outputs), union(marks.start)
    if request.density is None:
        if in_step or in_start:
            place = "step" if in_step else "x0, and so the first step"
            raise _refusal(f"A differentiated parameter enters {place}. {no_density}")
        return None
    in_density = union(flow(request.density, marks.density).outputs)
    if in_density < in_step or (in_step and not in_density):
        raise _refusal(
            "A differentiated parameter enters step, and not the log_density given to "
            f"with_density. Let both close over the same values, {REMEDY}"
        )
    if not (in_density or in_start):
        return None

    state = chain.point_like.state
    start = _by_leaf(state, lambda _: NONE) if marks.start is None else marks.start
    moving = flow(request.density, marks.density, start).outputs.following
    while True:
        found = flow(request.density, marks.density, moving)
        grown = jax.tree.map(frozenset.union, moving, found.outputs.following)
        if jax.tree.leaves(grown) == jax.tree.leaves(moving):
            break
        moving = grown
    _refuse_unseen_changes(chain, _positions(moving), found.jumps._replace(pinned=None))
    seen = any([_sees_the_start(chain, name, start) for name in chain.observables])
    arrays = _positions([x & in_density for x in marks.density.arrays])
    places = (arrays, _positions(start), _positions(moving))
    density = Density(request.density, request.start, *places, seen)
    if any(jnp.iscomplexobj(x) for x in density.parameters(request)):
        raise _refusal("A differentiated parameter is complex. Use its real and imaginary parts.")
    return density


def _refuse_other_places(request: Request, marks: Request) -> None:
    chain, marked = request.plan.chain, marks.plan.chain
    places = {
        "in_a": (chain.sets[:1], marked.sets[:1]),
        "in_b": (chain.sets[1:], marked.sets[1:]),
        **{f"observables[{n!r}]": (f, marked.observables[n]) for n, f in chain.observables.items()},
    }
    for name, functions in places.items():
        if any(union(flow(f, own).outputs) for f, own in zip(*functions, strict=True)):
            raise _refusal(
                f"A differentiated parameter enters {name}, and only step and x0 are covered. "
                f"Change variables so that it enters step, {REMEDY}"
            )
    if request.start is None and union(flow(chain.x0, marked.x0).outputs):
        raise _refusal(
            "A differentiated parameter enters x0, which is a function. Give x0 as a state, make "
            f"the random start the first step of a chain with a density, {REMEDY}"
        )
    record = request.plan.record
    if (record.paths or record.genealogy or record.history) and union(marks):
        raise _refusal(
            "record has no derivative. Record in a call of its own, with the same key and with "
            "the parameters passed through jax.lax.stop_gradient."
        )


def _refuse_unseen_changes(chain: Chain, moving: tuple[int, ...], jumps: PyTree[bool]) -> None:
    paths = [path for path, _ in jax.tree.leaves_with_path(chain.point_like.state)]
    for name, read in _readers(chain).items():
        for i in (i for i in moving if i in read):
            raise _refusal(
                f"{name} reads state{jax.tree_util.keystr(paths[i])}, which has no density of its "
                "own and depends on a differentiated parameter, as a momentum does on the "
                f"potential. Define {name} without it, {REMEDY}"
            )
    if any(jax.tree.leaves(jumps)):
        raise _refusal(
            "A differentiated parameter is compared or rounded in the step's density, as by "
            "jnp.where, or by relu or maximum in a potential, or it meets an operation that is not "
            "known to be smooth. The score would miss a jump there. Use a smooth function. If "
            "drift and density do not jump, compare values that have been through "
            "jax.lax.stop_gradient."
        )


def _sees_the_start(chain: Chain, name: str, start: PyTree[Marks]) -> bool:
    """Whether an observable depends on the marked part of x0. It must do so without jumps."""
    init, update, value = chain.observables[name]
    fold, later = flow(init, None, start).outputs, _by_leaf(start, lambda _: NONE)
    while True:
        found = flow(update, None, fold, later)
        grown = jax.tree.map(frozenset.union, fold, found.outputs)
        if jax.tree.leaves(grown) == jax.tree.leaves(fold):
            break
        fold = grown
    if any(jax.tree.leaves((found.jumps, flow(value, None, fold, later).jumps))):
        raise _refusal(
            f"observables[{name!r}] compares or rounds what it has kept of x0, which is "
            f"differentiated. Estimate it in a call of its own, {REMEDY}"
        )
    return bool(flow(value, None, fold, start).outputs)


def _readers(chain: Chain) -> dict[str, Marks]:
    """The positions of the state's leaves that each set and observable looks at."""
    like = chain.point_like
    x = _by_leaf(like.state, lambda i: frozenset([i]))
    found = {name: flow(f, None, x).outputs for name, f in zip(_SETS, chain.sets, strict=True)}
    for name, (init, *others) in chain.observables.items():
        s = _by_leaf(like.folds[name], lambda _: NONE)
        flows = [flow(init, None, x), *(flow(f, None, s, x) for f in others)]
        found[f"observables[{name!r}]"] = union([one.outputs for one in flows])
    return found


def _by_leaf(tree: PyTree, value: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(value, range(len(leaves))))


def _positions(marks: PyTree[Marks]) -> tuple[int, ...]:
    return tuple(i for i, x in enumerate(jax.tree.leaves(marks)) if x)


def _refusal(reason: str) -> TypeError:
    return TypeError(f"jams.run cannot be differentiated here. {reason}")
