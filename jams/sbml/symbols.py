"""What each name of a model stands for, at the start and later on.

The state x holds the amounts of the species that reactions change, and then whatever else events
assign. All other names are constants, or formulas of those.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jams.common.arguments import INT32_MAX, as_scalar
from jams.sbml.formulas import Formula, Node, Values, product
from jams.sbml.mathml import Translator

_ROUNDING = 1e-9  # By which a concentration times a size may miss a whole number, relatively.
_LISTED = 12


class Symbols:
    def __init__(self, model: Any, parameters: Mapping[str, Any]) -> None:
        self.model, self._translate = model, Translator(model)
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        references = [x for r in model.getListOfReactions() for x in references_of(r)]
        self._values = {
            x.getId(): x for x in (*model.getListOfParameters(), *model.getListOfCompartments())
        }
        self._references = {x.getId(): x for x in references if x.isSetId()}
        self.rules = {x.getVariable(): x.getMath() for x in model.getListOfRules() if x.isSetMath()}
        reacting = {x.getSpecies() for x in references}
        self.counted = [
            name
            for name, x in self.species.items()
            if name in reacting and not x.getBoundaryCondition()
        ]
        events = model.getListOfEvents()
        assigned = [x.getVariable() for e in events for x in e.getListOfEventAssignments()]
        self.positions = {name: i for i, name in enumerate(dict.fromkeys(self.counted + assigned))}
        self._local = _local_names(model)
        names = (*self._values, *self._local, *self.species)
        self.settable = tuple(name for name in names if name not in self.rules)
        self._given = dict(map(self._checked, parameters.items()))
        self.now, self.first = functools.cache(self._now), functools.cache(self._first)
        self._time = Node("time")

    def formula(self, tree: Any, value_of: Callable[[str], Formula] | None = None) -> Formula:
        """Of the state and the time. By default, names mean what SBML says."""
        return self._translate(tree, value_of or self.now, self._time)

    def law(self, reaction: Any, *, at_start: bool = False) -> Formula:
        law, others = reaction.getKineticLaw(), self.first if at_start else self.now

        def value_of(name: str) -> Formula:
            if (local := law.getParameter(name)) is None:
                return others(name)
            if (whole := f"{reaction.getId()}.{name}") in self._given:
                return self._given[whole]
            return _if_set(whole, local.isSetValue(), local.getValue())

        return self._translate(law.getMath(), value_of, 0.0 if at_start else self._time)

    def amount(self, name: str) -> Formula:
        """Like `now`, but a species stands for its number of molecules."""
        if name in self.positions:
            return Node("entry", value=self.positions[name])
        species = self.species.get(name)
        if species is None or name in self.rules or species.getConstant():
            return product([self.now(name), self.size(name, self.now)])
        return self._first_amount(name)

    def size(self, name: str, value_of: Callable[[str], Formula]) -> Formula:
        """The amount that 1 stands for, where SBML's formulas name it."""
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return 1.0
        compartment = self._values[species.getCompartment()]
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        return 1.0 if is_point else value_of(species.getCompartment())

    def start(self) -> Any:
        """x at the time 0. It holds integers, unless events assign other things than counts."""
        amounts = [self._first_amount(name) for name in self.positions]
        only_counts = len(amounts) == len(self.counted)
        most = INT32_MAX // 2 if only_counts else 2 ** jnp.finfo(jnp.result_type(float)).nmant
        for i, name in enumerate(self.counted):
            amounts[i] = count = whole(f"The initial amount of {name}", amounts[i])
            if not 0 <= count <= most:
                raise ValueError(
                    f"The initial amount of {name} must be from 0 to {most:,}; got {count:g}."
                )
        if any(isinstance(x, Node) for x in amounts):
            return jnp.stack([*map(Values(jnp, None, None), amounts)])
        return np.array(amounts, np.int32 if only_counts else float)

    def _now(self, name: str) -> Formula:
        if name in self.rules:
            return self.formula(self.rules[name])
        if (
            name in self.species and not self.species[name].getConstant()
        ) or name in self.positions:
            return product([self.amount(name)], [self.size(name, self.now)])
        reaction = self.model.getReaction(name)
        return self.first(name) if reaction is None else self.law(reaction)

    def _first(self, name: str) -> Formula:
        if name in self._given:
            return product([self._given[name]], [self.size(name, self.first)])
        if (tree := self._first_tree(name)) is not None:
            return self._translate(tree, self.first, 0.0)
        if name in self.species:
            return product([self._first_amount(name)], [self.size(name, self.first)])
        if name in self._references:
            return stoichiometry_of(self._references[name])
        if (reaction := self.model.getReaction(name)) is not None:
            return self.law(reaction, at_start=True)
        if (x := self._values.get(name)) is None:
            raise ValueError(
                f"The model has nothing named {name}. Its species are {_some(self.species)}."
            )
        if x.getElementName() == "compartment":
            return _if_set(name, x.isSetSize(), x.getSize())
        return _if_set(name, x.isSetValue(), x.getValue())

    def _first_tree(self, name: str) -> Any:
        assignment = self.model.getInitialAssignment(name)
        return self.rules.get(name) if assignment is None else assignment.getMath()

    def _first_amount(self, name: str) -> Formula:
        if name in self._given:
            return self._given[name]
        if (species := self.species.get(name)) is None or self._first_tree(name) is not None:
            return product([self.first(name), self.size(name, self.first)])
        if species.isSetInitialConcentration():
            return product(
                [species.getInitialConcentration(), self.first(species.getCompartment())]
            )
        return _if_set(name, species.isSetInitialAmount(), species.getInitialAmount())

    def _checked(self, item: tuple[str, Any]) -> tuple[str, Formula]:
        """A local parameter is `reaction.name`, or its name alone if nothing else has that."""
        if (name := item[0]) in self.rules:
            raise ValueError(
                f"parameters has {name!r}, which a rule sets. Change the parameters that the rule "
                "uses instead."
            )
        if name not in self.settable:
            if len(alike := [x for x in self._local if x.partition(".")[2] == name]) != 1:
                raise ValueError(
                    f"parameters has {name!r}, which is not one name of the model. "
                    f"It has {_some(alike or self.settable)}."
                )
            name = alike[0]
        value = as_scalar(f"parameters[{item[0]!r}]", item[1])
        return name, Node("given", value=value) if isinstance(value, jax.core.Tracer) else float(
            value
        )


def references_of(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def stoichiometry_of(reference: Any) -> float:
    if math.isnan(number := reference.getStoichiometry()):
        raise ValueError(
            f"A reaction has no stoichiometry for {reference.getSpecies()}. Give it one."
        )
    return float(number)


def whole(what: str, value: Formula) -> float:
    if isinstance(value, Node) and value.reads:
        raise ValueError(f"{what} changes in time, which is not covered. Make it constant.")
    if isinstance(value, Node):
        raise TypeError(
            f"{what} is a whole number, so no traced or differentiated parameter may set it."
        )
    if not (math.isfinite(value) and math.isclose(value, round(value), rel_tol=_ROUNDING)):
        raise ValueError(
            f"{what} is {value:.10g}, but a jump process counts whole molecules. "
            "Give amounts as numbers of molecules."
        )
    return float(round(value))


def _local_names(model: Any) -> list[str]:
    laws = {x.getId(): x.getKineticLaw() for x in model.getListOfReactions()}
    return [
        f"{name}.{law.getParameter(i).getId()}"
        for name, law in laws.items()
        for i in range(law.getNumParameters())
    ]


def _if_set(name: str, is_set: bool, value: float) -> float:
    if not is_set:
        raise ValueError(f"The model gives {name} no value. Set it in the file, or as a parameter.")
    return float(value)


def _some(names: Any) -> str:
    names = [*names]
    return ", ".join(names[:_LISTED]) + " and more" * (len(names) > _LISTED)
