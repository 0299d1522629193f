"""What makes two studies the same, so that a folder never mixes the runs of different ones.

A function is identified by the computation that JAX traces from it, constants
included. Renaming or reformatting it changes nothing; changing a number does.
"""

import hashlib
import json
import platform
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PRNGKeyArray

from jams import rules
from jams._version import __version__
from jams.backends.behaviour import behaves_alike
from jams.engine import TICK, GaussianStep, Lowest, Plan, StartByRun, noise, replicas_like, zeros
from jams.problem import Problem, State
from jams.store.folder import Store

# Names, derivative rules and placement do not change what is computed.
_IGNORED = ("name", "sharding", "layout", "jvp", "fwd", "bwd", "mesh", "debug", "out_trees", "rule")

# Of `rules.Preferential`.
_DRAW_VERSION = 2

# A study of revision 2 may be affected by the faults in `revisions.py`. One without a revision is
# not extended.
REVISION = 3
STEP, X0, _LEVEL = "the problem's step", "the problem's x0", "the problem's level"

# The version of how a tilt steers. A manifest of version 1 does not mention it.
_STEERING, _TILTED_Z_MAX = 3, "500.0"


def describe_study(
    plan: Plan, problem: Problem, options: dict[str, Any], key: PRNGKeyArray, chunk: int
) -> dict[str, Any]:
    """The manifest's content."""
    chain, rule = plan.chain, _as_given(plan.level_rule)
    return {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "chunk": chunk,
        "revision": REVISION,
        **({} if chain.steer is None else {"steering": _STEERING}),
        "settings": {
            "n_rep": int(plan.n_rep),
            "k": getattr(rule, "k", None) if _is_built_in(rule) else None,
            "capacity": int(plan.n_rep) if plan.equal_weights else plan.capacity,
            "redraw_crossing": plan.redraw_crossing,
            "max_path_length": int(np.asarray(plan.max_path_length)),
            "max_iterations": int(np.asarray(plan.max_iterations)),
            "max_redraws": int(np.asarray(plan.max_redraws)),
            "z_max": repr(float(np.asarray(plan.z_max, jnp.result_type(float)))),
            "precision": jnp.result_type(float).name,
            "noise_version": noise.VERSION,
        }
        | (
            {"draw_version": _DRAW_VERSION} if _draws_tickets(options.get("branching_rule")) else {}
        ),
        "observables": {name: list(value.shape) for name, value in chain.values_like.items()},
        "fingerprints": _fingerprints(plan, problem, options),
        "libraries": {"jams": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pyarrow")},
    }


def check_same(store: Store, description: dict[str, Any], but: Sequence[str] = ()) -> None:
    """Refuse to add runs to a different study, naming each difference."""
    old, new = store.manifest, json.loads(json.dumps(description))
    if "revision" not in old:
        raise ValueError(
            f"{store.path} cannot be extended, since a very early version of jams made it. Its "
            "runs still load. For more, make the study again in another folder."
        )
    found = [
        f"{name} is {old['settings'].get(name)} there and {value} here"
        for name, value in new["settings"].items()
        if old["settings"].get(name) != value
    ]
    labels = {"key": "the key (seed)", "chunk": "chunk", "observables": "the set of observables"}
    found += [
        f"{label} is {old[name]} there and {new[name]} here"
        for name, label in labels.items()
        if old[name] != new[name]
    ]
    but = [*but]
    # Every tilt is unbiased, so such a study may be extended with the current one.
    was_tilted = old["settings"]["z_max"] == _TILTED_Z_MAX
    if was_tilted and old.get("steering", 1) < new.get("steering", 1):
        but.append(_LEVEL)
    changed = [
        name
        for name, value in new["fingerprints"].items()
        if old["fingerprints"].get(name, value) != value and name not in but
    ]
    if changed and not found:
        found = [f"{name} differs" for name in changed]
        if {STEP, X0} & {*changed} and old["revision"] < REVISION:
            found.append("if it calls a step of jams.dynamics, its tails have been corrected since")
        found += [
            f"it was made with {name} {old['libraries'][name]}, which may trace functions otherwise"
            for name in ("jams", "jax")
            if old["libraries"][name] != new["libraries"][name]
        ]
    if not found and not behaves_alike(old.get("behaviour"), new.get("behaviour")):
        found = [
            "the same noise now gives other levels, as after a change to a file, a program or a "
            "callback that the model uses"
        ]
    if found:
        raise ValueError(
            f"{store.path} holds a different study: {'; '.join(found)}. "
            "Repeat the original settings, or pass another folder as out."
        )


def _fingerprints(plan: Plan, problem: Problem, options: dict[str, Any]) -> dict[str, str]:
    point = plan.chain.point_like
    key, state = jax.eval_shape(lambda: jax.random.key(0)), point.state

    step, x0 = problem.step, problem.x0
    traced: dict[str, tuple[Any, ...]] = {
        STEP: (step.apply, state, step.noise_like(zeros(state)))
        if isinstance(step, GaussianStep)
        else (step, key, state),
        X0: (_as_function(x0), key),
        _LEVEL: (problem.level, state),
        "the problem's in_a": (problem.in_a, state),
        "the problem's in_b": (problem.in_b, state),
    }
    if plan.chain.steer is not None:
        normals = None if plan.chain.jump else point.tilt.shift
        traced[_LEVEL] = (plan.chain.steer, state, point.tilt, normals)
    plain = {}
    for name in ("level_rule", "branching_rule", "stopping_rule"):
        rule = _as_given(getattr(plan, name)) if options.get(name) is None else options[name]
        if type(rule) is rules.Preferential:
            traced[name] = (rule.preference, state)
        elif rule is None or _is_built_in(rule):
            # By name and parameters, which outlast changes to its code and to JAX.
            plain[name] = _hash(
                (type(rule).__name__, sorted(getattr(rule, "__dict__", {}).items()))
            )
        else:
            traced[name] = (rule, key, replicas_like(plan.chain, plan.capacity))
    for name, observable in (options.get("observables") or {}).items():
        traced[f"observables[{name!r}].init"] = (observable.init, state)
        traced[f"observables[{name!r}].update"] = (observable.update, point.folds[name], state)
        traced[f"observables[{name!r}].value"] = (observable.value, point.folds[name], state)
    return {name: _fingerprint(*call) for name, call in traced.items()} | plain


def _as_function(x0: State) -> Callable[[PRNGKeyArray], Any]:
    if isinstance(x0, StartByRun):
        return x0.stands_for()
    return x0 if callable(x0) else lambda _: x0


def _fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    return _hash(jax.make_jaxpr(lambda *a: function(*a))(*arguments))


def _as_given(rule: Any) -> Any:
    return rules.KthLowest(int(rule.k)) if isinstance(rule, Lowest) else rule


def _draws_tickets(rule: Any) -> bool:
    return type(rule) is rules.Preferential


def _is_built_in(rule: Any) -> bool:
    return type(rule).__module__ == rules.__name__


def _hash(value: Any) -> str:
    return hashlib.sha256(repr(_canonical(value)).encode()).hexdigest()[:32]


def _canonical(value: Any) -> Any:
    """Plain data that is equal for equal computations, in any process."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        # These are two classes in some versions of JAX and one in others.
        jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
        return _canonical_jaxpr(jaxpr), _canonical(getattr(value, "consts", []))
    if isinstance(value, tuple | list):
        return [_canonical(item) for item in value]
    if hasattr(value, "dtype") and hasattr(value, "__array__") and not isinstance(value, type):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    text = str(value)
    return type(value).__name__ if " at 0x" in text else text


def _canonical_jaxpr(jaxpr: core.Jaxpr) -> Any:
    numbers: dict[Any, int] = {}
    unmarked = {e.outvars[0]: e.invars[0] for e in jaxpr.eqns if e.primitive is TICK}

    def name(variable: Any) -> Any:
        if isinstance(variable, core.Literal):
            return _canonical(np.asarray(variable.val)), variable.aval.str_short()
        variable = unmarked.get(variable, variable)
        return numbers.setdefault(variable, len(numbers)), variable.aval.str_short()

    lines: list[Any] = [[name(v) for v in (*jaxpr.constvars, *jaxpr.invars)]]
    for equation in (e for e in jaxpr.eqns if e.primitive is not TICK):
        parameters = [
            (key, _canonical(value))
            for key, value in sorted(equation.params.items())
            if not any(word in key for word in _IGNORED)
        ]
        variables = [name(v) for v in (*equation.invars, *equation.outvars)]
        lines.append((equation.primitive.name, parameters, variables))
    return lines, [name(v) for v in jaxpr.outvars]
