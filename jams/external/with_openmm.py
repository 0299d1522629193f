"""An OpenMM `Simulation`, stepped by OpenMM itself."""

import contextlib
import secrets
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jams.common.extras import require
from jams.external.steps import AdaptedStep, as_steps

# Properties that were chosen for the driver's machine. Each worker's machine chooses its own.
_OF_THE_MACHINE = {"DeviceIndex", "DeviceName", "OpenCLPlatformIndex", "OpenCLPlatformName"}
_OF_THE_MACHINE |= {"TempDirectory", "CudaCompiler", "CudaHostCompiler", "Threads"}
# These only write, so a replica loses nothing without them.
_WRITERS = {"Checkpoint", "DCD", "PDB", "PDBx", "StateData", "XTC", "HDF5", "NetCDF"}
_LANGEVIN = ("LangevinIntegrator", "LangevinMiddleIntegrator")
_BOLTZMANN = 0.00831446261815324  # In kJ/mol / K.


class Snapshot(NamedTuple):
    """In OpenMM's units: nm and ps."""

    positions: np.ndarray
    velocities: np.ndarray
    box: np.ndarray
    time: float
    rest: str | None  # The context's parameters and the integrator's variables, if there are any.


def from_openmm(
    simulation: Any, *, n_steps: int = 1
) -> tuple[Callable[[np.random.Generator, Snapshot], Snapshot], Snapshot]:
    """Make `(step, x0)` from an OpenMM `Simulation` or `Context`.

    A step is `n_steps` of its integrator.

    Each worker builds one `Context` with a seed of its own, on the same platform and on its own
    default device. A context cannot be given a new seed, so the runs have the right distribution
    but are not repeatable. A state has `positions`, `velocities`, `box` and `time`.
    """
    openmm = require("openmm", "openmm")
    if not isinstance(context := getattr(simulation, "context", simulation), openmm.Context):
        raise TypeError(f"simulation must be an OpenMM Simulation or Context; got {simulation!r}.")
    integrator, platform = context.getIntegrator(), context.getPlatform()
    _refuse_python_steps(simulation, integrator)
    plain = ("Langevin", "LangevinMiddle", "Brownian", "Verlet")
    has_rest = type(integrator).__name__.removesuffix("Integrator") not in plain
    system, moves = map(openmm.XmlSerializer.serialize, (context.getSystem(), integrator))
    properties = {x: platform.getPropertyValue(context, x) for x in platform.getPropertyNames()}
    has_rest |= len(context.getParameters()) > 0
    own = {name: x for name, x in properties.items() if name not in _OF_THE_MACHINE}
    if "Threads" in properties and properties["Threads"] != platform.getPropertyDefaultValue(
        "Threads"
    ):
        own["Threads"] = properties["Threads"]  # The user has chosen it.
    step = _Step(system, moves, platform.getName(), own, as_steps(n_steps), has_rest)
    step.all_properties = properties
    if "Variable" not in type(integrator).__name__:
        step.duration = n_steps * integrator.getStepSize().value_in_unit(openmm.unit.picosecond)
    if type(integrator).__name__ in _LANGEVIN and (friction := integrator.getFriction()._value):
        step.memory = 1 / (friction * step.duration)
    step.topology, step.bonding = (
        getattr(simulation, "topology", None),
        _bonding(context.getSystem()),
    )
    if context.getSystem().usesPeriodicBoundaryConditions():
        step.edges = context.getState().getPeriodicBoxVectors(asNumpy=True)._value
    try:
        return step, step.read(context)
    except openmm.OpenMMException as error:
        raise ValueError(f"simulation has no state to start from: {error}") from error


def _masses(system: Any) -> np.ndarray:
    return np.array([system.getParticleMass(i)._value for i in range(system.getNumParticles())])


def _bonding(system: Any) -> tuple[np.ndarray, list[Any], list[Any]]:
    """The masses, the pairs that are held together, and the pairs at the ends of angles."""
    pairs = [system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints())]
    far_pairs = []
    for force in system.getForces():
        if type(force).__name__ == "HarmonicBondForce":
            pairs += [force.getBondParameters(i)[:2] for i in range(force.getNumBonds())]
        elif type(force).__name__ == "HarmonicAngleForce":
            far_pairs += [force.getAngleParameters(i)[:3:2] for i in range(force.getNumAngles())]
    return _masses(system), pairs, far_pairs


def _refuse_python_steps(simulation: Any, integrator: Any) -> None:
    """Refuse steps written in Python.

    A worker gets the integrator as XML, and calls OpenMM's own `step`.
    """
    for part in (simulation, integrator):
        for method in ("step", "_simulate"):
            module = getattr(getattr(part, method, None), "__module__", "openmm")
            if str(module).partition(".")[0] != "openmm":
                raise TypeError(
                    f"simulation has a subclass, {type(part).__name__}, with a {method} method of "
                    "its own, which workers would not call. Put that code in a step of your own."
                )
    for kind in map(type, getattr(simulation, "reporters", ())):
        known = kind.__module__.partition(".")[0] in ("openmm", "mdtraj")
        if not (known and kind.__name__.removesuffix("Reporter") in _WRITERS):
            raise ValueError(
                f"simulation has a reporter, {kind.__name__}, which workers would not call. If it "
                "only writes, take it out of simulation.reporters. If it changes the simulation, "
                "put that code in a step of your own."
            )


class _Step(AdaptedStep):
    time_unit = "ps"
    all_properties: dict[str, str]
    # These stay with the driver. `edges` are those of the box, if it is periodic.
    topology: Any = None
    bonding: Any = None
    edges: Any = None

    def __init__(
        self, system: str, integrator: str, platform: str, properties: Any, n: int, has_rest: bool
    ) -> None:
        self._recipe, self._n, self._has_rest = (
            (system, integrator, platform, properties),
            n,
            has_rest,
        )
        self._context: Any = None
        self._last: Snapshot | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Step, (*self._recipe, self._n, self._has_rest)

    def stands_for(self, revision: int) -> tuple[Any, ...]:
        """See `fingerprints.py`.

        Before revision 3, the fingerprint included the machine's own properties.
        """
        kept = {name: x for name, x in self._recipe[3].items() if name != "Threads"}
        properties = kept if revision >= 3 else self.all_properties
        return _Step, (*self._recipe[:3], properties, self._n, self._has_rest)

    def __call__(self, rng: np.random.Generator, state: Snapshot) -> Snapshot:
        self._write(state)
        self._integrator.step(self._n)
        self._last = state = self.read(self._context)
        if not np.isfinite(state.positions).all():
            raise FloatingPointError("A position is not finite. Try a smaller time step.")
        return state

    @contextlib.contextmanager
    def heated(self, factor: float) -> Iterator[None]:
        self._build()
        try:
            self._integrator.setTemperature(factor * self._temperature)
            yield
        finally:
            self._integrator.setTemperature(self._temperature)

    def turned(self, state: Snapshot) -> Snapshot:
        """The velocities are half a step behind, so those of the way back are half a step ahead."""
        self._write(state)
        forces = self._context.getState(getForces=True).getForces(asNumpy=True)._value
        kick = self._integrator.getStepSize()._value * self._over_mass * forces
        return self._with_velocities(state, -(state.velocities + kick))

    def shaken(self, rng: np.random.Generator, state: Snapshot) -> Snapshot:
        self._write(state)
        spread = np.sqrt(_BOLTZMANN * self._temperature * self._over_mass)
        return self._with_velocities(state, spread * rng.standard_normal(state.velocities.shape))

    def _with_velocities(self, state: Snapshot, velocities: np.ndarray) -> Snapshot:
        if self._has_constraints:
            self._context.setVelocities(velocities)
            self._context.applyVelocityConstraints(self._integrator.getConstraintTolerance())
            velocities = self.read(self._context).velocities
        return state._replace(velocities=velocities)

    def read(self, context: Any) -> Snapshot:
        """The context's state.

        Its arrays are read-only, since the context would not notice a change.
        """
        import openmm

        found, rest = context.getState(getPositions=True, getVelocities=True), None
        if self._has_rest:
            others = context.getState(getParameters=True, getIntegratorParameters=True)
            rest = openmm.XmlSerializer.serialize(others)
        getters = (found.getPositions, found.getVelocities, found.getPeriodicBoxVectors)
        arrays = [np.array(get(asNumpy=True)._value) for get in getters]
        for array in arrays:
            array.flags.writeable = False
        return Snapshot._make([*arrays, found.getTime()._value, rest])

    def _write(self, state: Snapshot) -> None:
        """The context is about to change, and so it holds no known state afterwards."""
        import openmm

        self._build()
        is_there, self._last = state is self._last, None
        if is_there:
            return
        if state.rest is not None:
            self._context.setState(openmm.XmlSerializer.deserialize(state.rest))
        if self._is_periodic:
            self._context.setPeriodicBoxVectors(*state.box)
        self._context.setTime(state.time)
        self._context.setPositions(state.positions)
        self._context.setVelocities(state.velocities)

    def _build(self) -> None:
        """The seeds come from the system, so no two workers share one, even after a resume."""
        import openmm

        if self._context is not None:
            return
        system, self._integrator = map(openmm.XmlSerializer.deserialize, self._recipe[:2])
        inner = range(getattr(self._integrator, "getNumIntegrators", int)())
        for part in (self._integrator, *map(self._integrator_at, inner), *system.getForces()):
            if hasattr(part, "setRandomNumberSeed"):
                part.setRandomNumberSeed(1 + secrets.randbelow(2**31 - 1))
        platform = openmm.Platform.getPlatformByName(self._recipe[2])
        self._is_periodic = system.usesPeriodicBoundaryConditions()
        if type(self._integrator).__name__ in _LANGEVIN:
            masses, self._temperature = _masses(system), self._integrator.getTemperature()._value
            self._over_mass = np.divide(1, masses, out=0 * masses, where=masses > 0)[:, None]
            self._has_constraints = system.getNumConstraints() > 0
        self._context = openmm.Context(system, self._integrator, platform, self._recipe[3])

    def _integrator_at(self, i: int) -> Any:
        return self._integrator.getIntegrator(i)
