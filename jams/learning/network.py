"""The learned level: a network's estimate of the logarithm of the committor."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jams.common.arguments import as_function, blaming, describe
from jams.common.types import Tree
from jams.compiler import Traced, trace
from jams.policy import POLICY
from jams.problem import State
from jams.remote import levels

Features = Callable[[State], ArrayLike]
Network = Callable[[Float[Array, " features"]], ArrayLike]


class Perceptron(eqx.Module):
    """The default network."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    def __call__(self, u: Float[Array, " features"]) -> Float[Array, ""]:
        return levels.perceptron(jnp, self.weights, self.biases, u)


class LogCommittor(eqx.Module):
    """`x -> log q(x)`. The network takes standardized features and gives log q, scaled."""

    features: Features
    network: Network
    centre: Float[Array, " features"]
    spread: Float[Array, " features"]
    scale: Float[Array, ""]

    def __call__(self, x: State) -> Float[Array, ""]:
        return self.of_features(self.encode(x))

    def encode(self, x: State) -> Float[Array, " features"]:
        return _vector(self.features(x))

    def of_features(self, u: Float[Array, " features"]) -> Float[Array, ""]:
        output = jnp.reshape(self.network((u - self.centre) / self.spread), ())
        return self.scale * (output - 1)


def untrained(
    rng: np.random.Generator, state: State, features: Features | None, network: Network | None
) -> LogCommittor:
    """Check the user's features and network against the shapes of a state."""
    u, features = encoder(state, features).shapes, _as_features(features)
    network = drawn(rng, u.size, *POLICY.training.widths, 1) if network is None else network
    network = as_function("network", network, "features -> scalar")
    with blaming("network", f"the features, {describe(u)}"):
        output = jax.eval_shape(lambda u: jnp.asarray(network(u)), u)
    if output.size != 1:
        raise ValueError(f"network must return one number; got {describe(output)}.")
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(network))):
        raise ValueError(
            "network has no parameters to train. Pass an equinox.Module, "
            "or jax.tree_util.Partial(apply, parameters)."
        )
    return LogCommittor(features, network, jnp.zeros(u.size), jnp.ones(u.size), jnp.ones(()))


def encoder(state: State, features: Features | None) -> Traced:
    """The features as one vector, traced for states of these shapes."""
    with blaming("features", describe(state)):
        encode = trace(jax.tree_util.Partial(_encoded, _as_features(features)), state)
    if encode.shapes.size == 0:
        raise ValueError("features must return at least one number.")
    return encode


def _as_features(features: Features | None) -> Features:
    return as_function("features", all_numbers if features is None else features, "x -> array")


def _encoded(features: Features, x: State) -> Float[Array, " features"]:
    return _vector(features(x))


def drawn(rng: np.random.Generator, *sizes: int) -> Perceptron:
    """A perceptron with random weights. The sizes are those of all its layers."""
    shapes, real = [(b, a) for a, b in itertools.pairwise(sizes)], jnp.result_type(float)
    return Perceptron(
        tuple(jnp.asarray((rng.normal(size=s) / s[1] ** 0.5).astype(real)) for s in shapes),
        tuple(jnp.asarray((rng.normal(size=s[0]) / 2).astype(real)) for s in shapes),
    )


def for_workers(level: LogCommittor, features: Features | None) -> levels.PlainLevel:
    """The same level in NumPy. Its network must be the default one."""
    network: Any = level.network
    numbers = ([*network.weights], [*network.biases], level.centre, level.spread)
    weights, biases, centre, spread = jax.tree.map(lambda x: np.array(x, float), numbers)
    return levels.PlainLevel(features, weights, biases, centre, spread, float(level.scale))


def all_numbers(x: State) -> State:
    """The default features."""
    return x


def _vector(tree: Tree) -> Float[Array, " features"]:
    parts = []
    for leaf in map(jnp.ravel, jax.tree.leaves(tree)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([jnp.zeros(0), *(part.astype(float) for part in parts)])
