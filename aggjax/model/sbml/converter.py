"""What each part of an SBML model becomes. Species become amounts, taken as molecule numbers."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import ModelError, quote, warn
from ..differences import Scheme
from ..directions import split_directions
from ..reactions import write_side
from ..symbols import TIME_NAMES
from ..terms import ZERO, Term, combine, constant, symbol
from .events import TIME, Firing, Timetable, check_independent, find_firings
from .mathml import Translator

_COUNTING_UNITS = ("item", "dimensionless")


class Converter:
    def __init__(self, libsbml: Any, model: Any, is_antimony: bool) -> None:
        self.is_antimony = is_antimony
        self.libsbml = libsbml
        self.model = model
        self.translate = Translator(libsbml, {each.getId(): each for each in model.function_definitions})
        self.species = {each.getId(): each for each in model.species}
        self.values = {each.getId(): each for each in (*model.compartments, *model.parameters)}
        self.reactions = {each.getId(): each for each in model.reactions}
        self.rules = {rule.getVariable(): rule for rule in model.rules if rule.isSetMath()}
        self.assignments = {each.getSymbol(): each for each in model.initial_assignments if each.isSetMath()}
        self.taken = {*self.species, *self.values, *self.reactions, *TIME_NAMES, "and", "or"}
        self.renamed = {name: self.fresh(name) for name in (*TIME_NAMES, "and", "or")}
        self.local_defaults: list[str] = []
        references = [part for each in model.reactions for part in (*each.reactants, *each.products)]
        self.references = {part.getId(): part for part in references if part.isSetId()}
        self.variable = {
            part.getSpecies() for part in references if not self.is_held(part.getSpecies()) and _count(part)
        }
        targets = [each.getVariable() for event in model.events for each in event.event_assignments if each.isSetMath()]
        # What an event sets has two names: its own, and one for its value at first.
        self.initial_names = {x: self.fresh(f"{x}_initial") for x in dict.fromkeys(targets) if x not in self.variable}
        self.initial_amount = functools.cache(self._initial_amount)

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def name(self, identifier: str) -> str:
        return self.renamed.get(identifier, identifier)

    def is_held(self, identifier: str) -> bool:
        if identifier not in self.species:
            raise ModelError(f"a reaction uses the species {identifier!r}, which is not declared.")
        species = self.species[identifier]
        return species.getBoundaryCondition() or species.getConstant() or identifier in self.rules

    def compartment_of(self, identifier: str) -> str | None:
        """The compartment by which a symbol is a concentration, if it is one."""
        species = self.species.get(identifier)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ModelError(f"the species {identifier!r} is in a compartment that is not declared")
        if species.getLevel() > 2 and not species.isSetHasOnlySubstanceUnits() and compartment.getSize() != 1:
            raise ModelError(f"{identifier!r} lacks hasOnlySubstanceUnits, so it may be an amount or a concentration")
        is_a_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        return None if is_a_point else compartment.getId()

    def is_sized(self, identifier: str) -> bool:
        compartment = self.model.getCompartment(identifier)
        return compartment is not None and compartment.isSetSize()

    def meaning(self, identifier: str, at_start: bool = False) -> Term:
        """What a symbol stands for in SBML's formulas.

        Rules are written out, so that a net rate in one is seen.
        """
        if identifier in self.rules:
            return self.formula(self.rules[identifier], f"the rule for {identifier!r}", at_start)
        if identifier in self.reactions:
            return self.law(self.reactions[identifier], at_start)
        if identifier in self.references:
            return constant(_count(self.references[identifier]))
        if identifier not in self.species and identifier not in self.values:
            raise ModelError(f"it uses {identifier!r}, which is not declared")
        parameter = None if identifier in self.assignments else self.model.getParameter(identifier)
        amount = symbol(self.name(identifier), identifier, parameter is not None and parameter.getValue() < 0)
        if at_start and identifier in self.variable:
            amount = self.initial_amount(identifier)
        if identifier in self.initial_names:
            amount = symbol(self.initial_names[identifier]) if at_start else symbol(self.name(identifier), identifier)
        compartment = self.compartment_of(identifier)
        return combine("/", amount, self.meaning(compartment, at_start)) if compartment else amount

    def formula(
        self, element: Any, where: str, at_start: bool, local: Callable[[str], Term | None] = lambda name: None
    ) -> Term:
        try:
            math_ = element and element.getMath()
            time = ZERO if at_start else TIME
            return self.translate(math_, lambda name: local(name) or self.meaning(name, at_start), time)
        except ModelError as error:
            raise (error if str(error).endswith(".") else ModelError(f"{where} cannot be used: {error}.")) from None

    def as_amount(self, identifier: str, value: Term, at_start: bool) -> Term:
        compartment = self.compartment_of(identifier)
        return combine("*", value, self.meaning(compartment, at_start)) if compartment else value

    def _initial_amount(self, identifier: str) -> Term:
        if identifier in self.assignments:
            value = self.formula(self.assignments[identifier], f"the initial assignment to {identifier!r}", True)
            return self.as_amount(identifier, value, True)
        element = self.species.get(identifier) or self.values[identifier]
        if identifier in self.values:
            is_compartment = element.getElementName() == "compartment"
            number = element.getSize() if is_compartment else element.getValue()
            if (element.isSetSize() if is_compartment else element.isSetValue()) and math.isfinite(number):
                return constant(number)
        elif element.isSetInitialAmount():
            return constant(element.getInitialAmount())
        elif element.isSetInitialConcentration():
            compartment = element.getCompartment()
            size = self.meaning(compartment, True)
            if identifier not in self.variable and compartment not in self.rules and self.is_sized(compartment):
                size = self.initial_amount(compartment)  # a number, so that it can be given another value
            return combine("*", constant(element.getInitialConcentration()), size)
        raise ModelError(f"{identifier!r} has no initial value")

    @functools.cached_property
    def local_parameters(self) -> dict[str, dict[str, Term]]:
        scopes: dict[str, dict[str, Term]] = {identifier: {} for identifier in self.reactions}
        for identifier, reaction in self.reactions.items():
            law = reaction.getKineticLaw()
            for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
                name = self.fresh(f"{identifier}_{parameter.getId()}")
                scopes[identifier][parameter.getId()] = symbol(name, is_negative=parameter.getValue() < 0)
                if parameter.isSetValue():
                    self.local_defaults.append(f"{name} = {constant(parameter.getValue()).text}")
        return scopes

    def law(self, reaction: Any, at_start: bool = False) -> Term:
        where = f"the kinetic law of {reaction.getId()!r}"
        return self.formula(reaction.getKineticLaw(), where, at_start, self.local_parameters[reaction.getId()].get)

    def counts(self, reaction: Any, references: Any) -> Counter[str]:
        counts = Counter[str]()
        for part in references:
            count = _count(part)
            if part.getSpecies() in self.variable and (not count.is_integer() or count < 0):
                raise ModelError(
                    f"reaction {reaction.getId()!r} has the stoichiometry {count:g}; molecules come whole."
                )
            counts[part.getSpecies()] += math.ceil(count) if math.isfinite(count) else 1
        return +counts

    def side(self, counts: Counter[str]) -> str:
        return write_side((self.name(species), count) for species, count in counts.items() if species in self.variable)

    def scheme(self, reaction: Any, reactants: Counter[str], products: Counter[str]) -> Scheme:
        volumes = frozenset(each.getId() for each in self.model.compartments)
        scheme = Scheme(repr(reaction.getId()), reactants, products, self.variable, "irreversible", volumes)
        if reaction.getReversible():
            return scheme._replace(marking="arrow" if self.is_antimony else "reversible")
        return scheme

    def reaction_lines(self, reaction: Any) -> list[str]:
        reactants, products = (self.counts(reaction, side) for side in (reaction.reactants, reaction.products))
        left = self.side(reactants)
        right = self.side(products)
        if not left and not right:
            return []
        forward, backward, warning = split_directions(self.law(reaction), self.scheme(reaction, reactants, products))
        if warning:
            warn(warning)
        name = self.name(reaction.getId())
        lines = [f"{name}: {left} -> {right}; {forward.text}"] if forward else []
        if backward:
            lines.append(f"{self.fresh(name + '_reverse') if forward else name}: {right} -> {left}; {backward.text}")
        return lines

    def definition_lines(self) -> Iterator[str]:
        for identifier in (*self.values, *self.species):
            name = self.initial_names.get(identifier, self.name(identifier))
            if identifier in self.rules:
                yield f"{name} := {self.as_amount(identifier, self.meaning(identifier), False).text}"
                continue
            try:
                value = self.initial_amount(identifier)
            except ModelError as error:
                if str(error) == f"{identifier!r} has no initial value":  # left for params, or for initial=
                    continue
                raise
            yield f"{name} {'=' if identifier in self.variable or not value.names else ':='} {value.text}"

    def list_firings(self, event: Any) -> list[Firing]:
        def read_timing(element: Any, what: str) -> Term:
            term = self.formula(element, f"its {what}", False)
            if moving := term.names & {*self.variable, *self.initial_names}:
                raise ModelError(f"its {what} depends on {quote(sorted(moving))}, not on time and parameters alone")
            return term

        trigger = event.getTrigger()
        firings = find_firings(read_timing(trigger, "trigger"), trigger.getInitialValue())
        values = {}
        for part in (each for each in event.event_assignments if each.isSetMath()):
            target = part.getVariable()
            if target in self.rules or target not in {*self.species, *self.values}:
                raise ModelError(f"it sets {target!r}, which is no free species, parameter or compartment")
            values[target] = self.as_amount(target, self.formula(part, f"its value of {target!r}", False), False)
            if target not in self.variable and (used := values[target].names & self.variable):
                raise ModelError(f"it sets {target!r}, which no reaction changes, from {quote(sorted(used))}")
        if event.isSetDelay():
            delay = read_timing(event.getDelay(), "delay")
            moving = {*self.variable, *self.initial_names}
            is_dated = any(value.names & moving or TIME in value.walk() for value in values.values())
            may_lapse = len(firings) > 1 and not trigger.getPersistent()
            if TIME in delay.walk() or may_lapse or (is_dated and event.getUseValuesFromTriggerTime()):
                raise ModelError("it has a delay, during which its values or its trigger may change")
            firings = [each._replace(time=combine("+", each.time, delay)) for each in firings]
        return [each._replace(values=values) for each in firings]

    def event_lines(self) -> Iterator[str]:
        firings: list[Firing] = []
        priorities = {}
        for place, event in enumerate(self.model.events):
            name = event.getId() or "unnamed"
            priority = self.formula(event.getPriority(), "a priority", False) if event.isSetPriority() else ZERO
            priorities[place] = priority.number
            if priority.number is None:
                raise ModelError(f"it uses events ({name!r}) whose priority is a formula, which is not supported.")
        for place in sorted(priorities, key=lambda place: -(priorities[place] or 0)):
            event = self.model.getEvent(place)
            try:
                own = self.list_firings(event)
                check_independent(own, firings if event.getUseValuesFromTriggerTime() else [])
            except ModelError as error:
                cause = str(error).rstrip(".")
                name = event.getId() or "unnamed"
                raise ModelError(f"it uses events ({name!r}) of a kind that is not supported: {cause}.") from None
            firings += own
        names = {identifier: self.name(identifier) for firing in firings for identifier in firing.values}
        return Timetable(firings, names, {x: symbol(name) for x, name in self.initial_names.items()}).list_lines()

    def lines(self) -> list[str]:
        reactions = [line for reaction in self.reactions.values() for line in self.reaction_lines(reaction)]
        if molar := [name for name in self.species if name in self.variable and self.is_molar(self.species[name])]:
            warn(
                f"The SBML model declares {quote(molar, 3)} in moles, or another unit than one molecule, "
                "but its amounts are used as numbers of "
                "molecules. Unless that is what they are, rescale the model, or its noise will be wrong."
            )
        return [*reactions, *self.definition_lines(), *self.local_defaults, *self.event_lines()]

    def is_molar(self, species: Any) -> bool:
        """Whether its unit of amount is anything but one molecule."""
        unit = species.getSubstanceUnits() or self.model.getSubstanceUnits() or "substance"
        if definition := self.model.getUnitDefinition(unit):
            return any(
                self.libsbml.UnitKind_toString(each.getKind()) not in _COUNTING_UNITS
                or not math.isclose(each.getMultiplier() * 10.0 ** min(each.getScale(), 300), 1)
                for each in definition.units
            )
        if unit != "substance" or self.model.getLevel() > 2:
            return unit not in (*_COUNTING_UNITS, "substance")
        # Level 2 has moles by default, but whole numbers are often meant as counts.
        amount = species.getInitialAmount()
        compartment = self.model.getCompartment(species.getCompartment())
        if species.isSetInitialConcentration():
            amount = species.getInitialConcentration() * (compartment.getSize() if compartment else 1)
        return math.isfinite(amount) and not math.isclose(amount, round(amount))


def _count(reference: Any) -> float:
    if reference.isSetStoichiometryMath():
        return reference.getStoichiometryMath().getMath().getValue()
    if reference.getLevel() == 2:  # libsbml holds a rational number as these two
        return reference.getStoichiometry() / reference.getDenominator() if reference.getDenominator() else math.inf
    return reference.getStoichiometry() if reference.isSetStoichiometry() else 1.0
