"""Paths of atoms as files. MDTraj and ASE know the formats."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.common.extras import require
from jams.common.rows import n_rows, rows
from jams.dynamics.thermal import innermost
from jams.external.with_ase import FORCES
from jams.mechanism.sampling import Source
from jams.problem import State
from jams.remote.features import has_atoms
from jams.store.folder import PathLike

_ENDINGS = (".dcd", ".xtc", ".xyz")
_ANGSTROM = 0.1  # In nm.


class _Frame(NamedTuple):
    state: State
    path: int
    number: int  # Within its path.


def save(file: PathLike, paths: list[State], source: Source, topology: Any) -> list[Path]:
    if not isinstance(file, str | os.PathLike) or Path(file).suffix.lower() not in _ENDINGS:
        raise ValueError(f"file must be a name that ends in {', '.join(_ENDINGS)}; got {file!r}.")
    if not paths:
        raise ValueError("There are no frames to write.")
    if not has_atoms(first := rows(paths[0], 0)):
        raise TypeError(
            "Only the states of from_openmm and from_ase have atoms to write. Keep others with "
            "NumPy or pickle, from the attribute `states`."
        )
    file, topology = Path(file), _as_topology(topology, source, first)
    each = [[_Frame(rows(x, t), i, t) for t in range(n_rows(x))] for i, x in enumerate(paths)]
    files = {file: [frame for frames in each for frame in frames]}
    if "{}" in file.name:
        files = {file.with_name(file.name.replace("{}", str(i))): x for i, x in enumerate(each)}
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.suffix.lower() == ".xyz":
        for name, frames in files.items():
            images = [_as_atoms(frame, source, topology) for frame in frames]
            # ASE would read a name with @ in it as a file and a range of frames.
            with name.open("w", encoding="utf-8") as stream:
                require("ase.io", "ase").write(stream, images, format="extxyz")
        return list(files)
    for name, frames in files.items():
        getattr(_as_trajectory(frames, source, topology), f"save_{file.suffix[1:].lower()}")(
            str(name)
        )
    # Its name differs from that of the user's own PDB file, which it must not replace.
    beside = file.with_name(f"{file.stem.replace('{}', '').strip('-_ ')}-topology.pdb".lstrip("-"))
    _as_trajectory(each[0][:1], source, topology).save_pdb(str(beside))
    return [*files, beside]


def _as_topology(topology: Any, source: Source, state: State) -> Any:
    """MDTraj's, or None for ASE's atoms, which have their own elements."""
    topology = getattr(source.given.step, "topology", None) if topology is None else topology
    if topology is None and hasattr(state, "symbols"):
        return None
    mdtraj = require("mdtraj", "mdtraj")
    if isinstance(topology, str | os.PathLike):
        topology = mdtraj.load_topology(os.fspath(topology))
    elif type(topology).__module__.startswith("openmm") and hasattr(topology, "getNumAtoms"):
        topology = mdtraj.Topology.from_openmm(topology)
    if not isinstance(topology, mdtraj.Topology):
        raise TypeError(f"topology must be such as pdb.topology, or a PDB file; got {topology!r}.")
    if topology.n_atoms != len(state.positions):
        raise ValueError(
            f"topology has {topology.n_atoms} atoms, and the states have {len(state.positions)}. "
            "Pass the one that the system was made from."
        )
    return topology


def _geometry(state: State, source: Source) -> tuple[NDArray, NDArray | None]:
    """The positions and the edges of the box, if there is one, in nm."""
    if hasattr(state, "symbols"):
        edges = _ANGSTROM * np.array(state.cell.complete()) if state.pbc.any() else None
        return _ANGSTROM * state.positions, edges
    step = innermost(source.given.step)
    if hasattr(state, "box"):
        return state.positions, None if getattr(step, "edges", ()) is None else state.box
    field: Any = getattr(step, "field", None)
    return state.positions, field.box if getattr(field, "is_periodic", False) else None


def _as_atoms(frame: _Frame, source: Source, topology: Any) -> Any:
    if hasattr(frame.state, "symbols"):
        atoms = frame.state.copy()
        atoms.info.pop(FORCES, None)
    else:
        positions, edges = _geometry(frame.state, source)
        numbers = [getattr(atom.element, "atomic_number", 0) for atom in topology.atoms]
        box = {} if edges is None else {"cell": edges / _ANGSTROM, "pbc": True}
        atoms = require("ase", "ase").Atoms(numbers, positions / _ANGSTROM, **box)
    atoms.info |= {"path": frame.path, "frame": frame.number}
    return atoms


def _as_trajectory(frames: list[_Frame], source: Source, topology: Any) -> Any:
    mdtraj = require("mdtraj", "mdtraj")
    if topology is None:
        topology = mdtraj.Topology()
        chain = topology.add_chain()
        for symbol in frames[0].state.symbols:
            residue = topology.add_residue(symbol.upper(), chain)
            topology.add_atom(symbol, mdtraj.element.get_by_symbol(symbol), residue)
    positions, edges = zip(*(_geometry(x.state, source) for x in frames), strict=True)
    dt = source.dt if source.unit == "ps" else 1
    trajectory = mdtraj.Trajectory(np.array(positions), topology, dt * np.arange(len(frames)))
    if edges[0] is not None:
        # These formats keep a box's lengths and angles, with its first edge along x.
        turn, lower = np.linalg.qr(np.transpose(edges, (0, 2, 1)))
        turn *= np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None]
        trajectory.xyz, trajectory.unitcell_vectors = positions @ turn, edges @ turn
    return trajectory
