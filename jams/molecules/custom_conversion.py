"""Reading OpenMM's custom forces, its CMAP and its built-in implicit solvent."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jams.molecules import custom
from jams.molecules.expressions import Formula, formula
from jams.molecules.parameters import COULOMB, limits_of, listed, pairs_but, plain, table_of

# OBC, by Onufriev, Bashford and Case (2004), with the surface term of Schaefer et al. (1998).
_OBC_SUM = """step(far - inner1) * (shell / 2 + inside);
    shell = near_ - far_ + (r - size2^2 / r) * (far_^2 - near_^2) / 4 + log(far_ / near_) / (2 * r);
    inside = step(size2 - r - inner1) * (1 / inner1 - near_);
    near_ = 1 / max(inner1, abs(r - size2)); far_ = 1 / far; far = r + size2"""
_OBC_RADIUS = (
    "1 / (1 / inner - tanh(psi * (1 + psi * (4.85 * psi - 0.8))) / radius); psi = I * inner"
)
_OBC_ATOM = "screening * charge^2 / 2 / B + tension * (radius + 0.14)^2 * (radius / B)^6"
_OBC_PAIR = """screening * charge1 * charge2 * (1 / sqrt(r^2 + BB * exp(-r^2 / 4 / BB)) - shift);
    BB = B1 * B2"""
_OBC_OFFSET = 0.009  # In nm.


class _Formulas:
    """A force's formulas. `own` has the parameters of each of its terms or atoms."""

    def __init__(self, own: Mapping[str, np.ndarray], shared: Any, tables: Any = None) -> None:
        self.own, self._shared, self._tables = dict(own), shared, tables

    def of_each(self, text: str, variables: list[str], box: Any = None) -> Formula:
        known = {name: x[:, None] for name, x in self.own.items()}
        return formula(text, variables, self._shared | known, self._tables, box)

    def of_pairs(self, text: str, variables: list[str]) -> Formula:
        known = {f"{name}1": x[:, None, None] for name, x in self.own.items()}
        known |= {f"{name}2": x[None, :, None] for name, x in self.own.items()}
        names = ["r", *(name + end for end in "12" for name in variables)]
        return formula(text, names, self._shared | known, self._tables)


def _each(force: Any, count: str, getter: str) -> list[Any]:
    """It is empty for a kind of force, or a version of OpenMM, that has no such thing."""
    return [getattr(force, getter)(i) for i in range(getattr(force, count, int)())]


def _read(force: Any, item: str, n_atoms: int) -> tuple[np.ndarray, _Formulas]:
    """The atoms of each bond, angle, torsion or particle, and what its expressions may name."""
    names = _each(force, f"getNumPer{item}Parameters", f"getPer{item}ParameterName")
    count, getter = getattr(force, f"getNum{item}s"), getattr(force, f"get{item}Parameters")
    table = table_of(getter, count(), n_atoms + len(names))
    shared = zip(
        _each(force, "getNumGlobalParameters", "getGlobalParameterName"),
        _each(force, "getNumGlobalParameters", "getGlobalParameterDefaultValue"),
        strict=True,
    )
    tables = zip(
        _each(force, "getNumTabulatedFunctions", "getTabulatedFunctionName"),
        map(_as_table, _each(force, "getNumTabulatedFunctions", "getTabulatedFunction")),
        strict=True,
    )
    own = dict(zip(names, table.T[n_atoms:], strict=True))
    return table[:, :n_atoms].astype(np.int32), _Formulas(own, dict(shared), dict(tables))


def _as_table(function: Any) -> np.ndarray:
    if not (kind := type(function).__name__).startswith("Discrete"):
        raise ValueError(f"jams cannot convert a {kind}. It takes only discrete tables.")
    if kind == "Discrete1DFunction":
        return np.array(function.getFunctionParameters(), float)
    *shape, values = function.getFunctionParameters()
    return np.reshape(values, shape, order="F")


def _terms(
    kind: Callable[[Formula], Any], item: str, n_atoms: int, force: Any, context: Any, box: Any
) -> Iterator[Any]:
    atoms, formulas = _read(force, item, n_atoms)
    energy = formulas.of_each(force.getEnergyFunction(), ["r" if n_atoms == 2 else "theta"])
    yield listed(kind(energy), force, atoms)


def _torsion_maps(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    table = table_of(force.getTorsionParameters, force.getNumTorsions(), 9).astype(int)
    maps = {}
    for i in np.unique(table[:, 0]).tolist():
        size, energies = force.getMapParameters(i)
        maps[i] = np.reshape(plain(energies), (size, size), order="F")
    if maps:
        yield listed(custom.TorsionMaps(maps, table[:, 0]), force, table[:, 1:])


def _external(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    atoms, formulas = _read(force, "Particle", 1)
    energy = formulas.of_each(force.getEnergyFunction(), ["x", "y", "z"], box)
    yield from [custom.ExternalField(atoms[:, 0], energy)] * bool(len(atoms))


def _not_excluded(force: Any) -> np.ndarray:
    excluded = table_of(force.getExclusionParticles, force.getNumExclusions(), 2)
    return pairs_but(excluded, force.getNumParticles())


def _pairs(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    formulas, n = _read(force, "Particle", 0)[1], force.getNumParticles()
    computed = _each(force, "getNumComputedValues", "getComputedValueParameters")
    for name, text in computed:
        formulas.own[name] = np.broadcast_to(formulas.of_each(text, []).constants[0], (n, 1))[:, 0]
    groups = _each(force, "getNumInteractionGroups", "getInteractionGroupParameters")
    counts = np.full((n, n), 0.0 if groups else 1.0)
    for group in groups:
        within = np.outer(*(np.isin(np.arange(n), list(atoms)) for atoms in group))
        counts += within | within.T
    energy = formulas.of_pairs(force.getEnergyFunction(), [])
    yield custom.CustomPairs(energy, counts * _not_excluded(force), **limits_of(force, box))


def _generalized_born(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    masks = {force.SingleParticle: None, force.ParticlePair: _not_excluded(force)}
    masks[force.ParticlePairNoExclusions] = np.ones((1, 1), bool)
    values = _each(force, "getNumComputedValues", "getComputedValueParameters")
    if [masks[kind] is None for *_, kind in values] != [False] + [True] * (len(values) - 1):
        raise ValueError(
            "jams cannot convert this CustomGBForce: its first computed value must be a sum over "
            "pairs, and no other may be."
        )
    terms = _each(force, "getNumEnergyTerms", "getEnergyTermParameters")
    yield _born(
        _read(force, "Particle", 0)[1],
        {name: text for name, text, _ in values},
        masks[values[0][2]],
        [(text, masks[kind]) for text, kind in terms],
        limits_of(force, box),
    )


def _obc(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    charge, radius, scale = table_of(force.getParticleParameters, force.getNumParticles(), 3).T
    inner, limits, every = radius - _OBC_OFFSET, limits_of(force, box), np.ones((1, 1), bool)
    shared = {
        "screening": COULOMB * (1 / force.getSolventDielectric() - 1 / force.getSoluteDielectric()),
        "tension": 4 * math.pi * plain(force.getSurfaceAreaEnergy()),
        "shift": 1 / limits.get("cutoff", math.inf),
    }
    own = {"charge": charge, "radius": radius, "inner": inner, "size": scale * inner}
    values, terms = {"I": _OBC_SUM, "B": _OBC_RADIUS}, [(_OBC_ATOM, None), (_OBC_PAIR, every)]
    yield _born(_Formulas(own, shared), values, every, terms, limits)


def _born(
    formulas: _Formulas, values: dict[str, str], mask: Any, terms: list[Any], limits: Any
) -> custom.GeneralizedBorn:
    """`terms` are texts, each with a mask if it is for pairs."""
    names, (summand, *others) = list(values), values.values()
    return custom.GeneralizedBorn(
        (formulas.of_pairs(summand, []), mask),
        tuple(formulas.of_each(text, names[:i]) for i, text in enumerate(others, 1)),
        tuple(formulas.of_each(text, names) for text, own in terms if own is None),
        tuple((formulas.of_pairs(text, names), own) for text, own in terms if own is not None),
        **limits,
    )


CONVERTERS: dict[str, Callable[..., Iterator[Any]]] = {
    "CMAPTorsionForce": _torsion_maps,
    "GBSAOBCForce": _obc,
    "CustomBondForce": functools.partial(_terms, custom.CustomBonds, "Bond", 2),
    "CustomAngleForce": functools.partial(_terms, custom.CustomAngles, "Angle", 3),
    "CustomTorsionForce": functools.partial(_terms, custom.CustomTorsions, "Torsion", 4),
    "CustomExternalForce": _external,
    "CustomNonbondedForce": _pairs,
    "CustomGBForce": _generalized_born,
}
