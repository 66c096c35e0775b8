"""What an SBML model means, by the specification of Level 3 Version 2 (Hucka et al. 2019)."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import libsbml

from sweeps.formats.description import (
    Description,
    Event,
    Expression,
    Function,
    apply,
    name,
    number,
    refusal,
)
from sweeps.formats.sbml import mathml
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.mathml import ONE, ZERO
from sweeps.formats.sbml.units import Units, label

_JUMPS = ("if", "floor", "ceil", "trunc", "mod", "lt", "le", "gt", "ge", "eq", "ne", "delay")


def describe(document: Document) -> Description:
    return _Network(document).described()


class _Network:
    def __init__(self, document: Document) -> None:
        self.document, self.model, self.units = document, document.model, Units(document.model)
        self.found = Description(document.place, title=" ".join(self.model.getName().split()))
        self.compartments = {own.getId(): own for own in self.model.getListOfCompartments()}
        self.species = {own.getId(): own for own in self.model.getListOfSpecies()}
        self.values: dict[str, Expression | None] = {}  # of each symbol at the start
        self.variable: set[str] = set()  # not declared constant
        self.flows: dict[str, list[tuple[Expression, int, str]]] = defaultdict(list)
        self.random: set[str] = set()  # functions that stand for random numbers

    def described(self) -> Description:
        found = self.found
        self._functions()
        self._symbols()
        self._reactions()
        self._rules()
        events = self._events()
        assigned = {name for event in events for name in event.steps[0]}
        moving = {*found.rates, *assigned, *filter(self._reacts, self.species)}
        varying = self._dependants(moving, timed=True)
        diluted = {x for x in self.species if self._volume(x) in varying} - found.quantities.keys()
        states = moving | diluted or self._observed(varying)
        for symbol, value in self.values.items():
            if symbol in states and value is None and symbol in self.species:
                value = self._assumed(symbol, "initial value", 0)
            if symbol in states and value is None:
                message = f'"{symbol}" has no initial value. Give it one.'
                raise refusal(found.place, found.lines[symbol], message)
            if value is not None and symbol not in found.quantities:
                (found.states if symbol in states else found.params)[symbol] = value
        for species in self.species:
            if species in found.states and species not in found.rates:
                found.rates[species] = self._balance(species, species in diluted)
        # Rate constants come first: they are what is most often swept.
        rank = dict.fromkeys(self.species, 1) | dict.fromkeys(self.compartments, 2)
        found.params = dict(sorted(found.params.items(), key=lambda own: rank.get(own[0], 0)))
        found.amounts = self.species.keys() & found.states.keys()
        # An initial assignment also holds before the start.
        found.history = {
            state: value
            for state, value in found.states.items()
            if any(part.op == "time" for part in mathml.parts(value))
        }
        found.events = [self._rescaled(event, diluted) for event in events]
        found.labels = {key: text for key, text in found.labels.items() if text}
        return found

    def _formula(
        self, element: libsbml.SBase, renamed: Mapping[str, str] | None = None
    ) -> Expression:
        return self._converted(element, element.getMath(), renamed or {})

    def _converted(
        self, element: libsbml.SBase, node: libsbml.ASTNode, renamed: Mapping[str, str]
    ) -> Expression:
        try:
            formula = mathml.expression(node, renamed)
        except mathml.Unsupported as error:
            self.document.refuse(element, f"{error} is not supported. Write it in another way.")
        for part in mathml.parts(formula) if self.random else ():
            if part.op == "call" and part.value in self.random:
                message = f"{part.value} draws random numbers, which is not supported."
                self.document.refuse(element, f"{message} Put a parameter in its place.")
        return formula._replace(line=self.document.line(element))

    def _define(self, element: libsbml.SBase, symbol: str) -> None:
        if symbol in self.found.lines:
            self.document.refuse(element, f'"{symbol}" is defined twice. Rename one.')
        self.found.lines[symbol] = self.document.line(element)

    def _assumed(self, symbol: str, what: str, value: float) -> Expression:
        message = f'"{symbol}" has no {what}, so it is taken as {value}.'
        self.found.warnings.append(
            str(refusal(self.found.place, self.found.lines[symbol], message))
        )
        return number(value)

    def _functions(self) -> None:
        """Before Level 3 Version 2, an annotation marks those that stand for something else."""
        own = [each for each in self.model.getListOfFunctionDefinitions() if each.getBody()]
        notes = {each.getId(): each.getAnnotationString() for each in own}
        self.random = {key for key, note in notes.items() if "annotations/distribution" in note}
        for function in own:
            self._define(function, symbol := function.getId())
            arguments = tuple(
                function.getArgument(i).getName() for i in range(function.getNumArguments())
            )
            if "wiki/Derivative" in notes[symbol] and len(arguments) == 1:
                self.found.functions[symbol] = Function(
                    arguments, apply("rate", name(arguments[0]))
                )
            elif symbol not in self.random:
                body = self._converted(function, function.getBody(), {})
                self.found.functions[symbol] = Function(arguments, body)

    def _add(
        self, element: libsbml.SBase, symbol: str, value: Expression | None, unit: str
    ) -> None:
        self._define(element, symbol)
        self.values[symbol], self.found.labels[symbol] = value, label(element, unit)
        if not element.getConstant():
            self.variable.add(symbol)

    def _symbols(self) -> None:
        self.found.labels["t"] = self.units.time()
        for symbol, own in ((each.getId(), each) for each in self.model.getListOfSpecies()):
            if own.getCompartment() not in self.compartments:
                message = f'"{symbol}" is in "{own.getCompartment()}", which is no compartment.'
                self.document.refuse(own, f"{message} Define it.")
            volume, size, value = self._volume(symbol), name(own.getCompartment()), None
            if own.isSetInitialAmount():
                value = number(own.getInitialAmount())
                value = apply("div", value, size) if volume and value != ZERO else value
            elif own.isSetInitialConcentration():
                value = number(own.getInitialConcentration())
                value = apply("mul", value, size) if not volume and value != ZERO else value
            self._add(own, symbol, value, self.units.of_species(own, self.compartments.get(volume)))
        for own in self.model.getListOfParameters():
            self._parameter(own, own.getId())
        for own in self.model.getListOfCompartments():
            value = number(own.getSize()) if own.isSetSize() else None
            self._add(own, own.getId(), value, self.units.of_size(own))

    def _parameter(self, own: libsbml.Parameter, symbol: str) -> None:
        value = number(own.getValue()) if own.isSetValue() else None
        self._add(own, symbol, value, self.units.shown(own.getUnits()))

    def _volume(self, species: str) -> str:
        """The compartment by whose size a species is divided, or "" if it is an amount."""
        own = self.species[species]
        point = self.compartments[own.getCompartment()].getSpatialDimensionsAsDouble() == 0
        return "" if own.getHasOnlySubstanceUnits() or point else str(own.getCompartment())

    def _reacts(self, species: str) -> bool:
        own = self.species[species]
        fixed = own.getBoundaryCondition() or own.getConstant()
        return not fixed and species not in self.found.quantities

    def _reactions(self) -> None:
        found, reactions = self.found, list(self.model.getListOfReactions())
        for reaction in reactions:
            self._define(reaction, reaction.getId())
        for reaction in reactions:
            symbol, law = reaction.getId(), reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                message = f'"{symbol}" is a fast reaction, which is not supported.'
                self.document.refuse(reaction, f"{message} Give it large rate constants instead.")
            if law is None or not law.isSetMath():
                if not any(other.isSetKineticLaw() for other in reactions):
                    message = f'the reaction "{symbol}" has no rate law, nor has any other.'
                    self.document.refuse(reaction, f"{message} Only kinetic models can be run.")
                found.quantities[symbol] = self._assumed(symbol, "rate law", 0)
            else:
                renamed = {}
                for local in map(law.getParameter, range(law.getNumParameters())):
                    own = f"{symbol}_{local.getId()}"
                    while own in found.lines:
                        own += "_"
                    renamed[local.getId()] = own
                    self._parameter(local, own)
                found.quantities[symbol] = self._formula(law, renamed)
            for sign, side in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            ):
                for part in side:
                    if part.getSpecies() not in self.species:
                        message = f'"{part.getSpecies()}" in the reaction "{symbol}" is no species.'
                        self.document.refuse(part, f"{message} Define it.")
                    self.flows[part.getSpecies()].append((self._stoichiometry(part), sign, symbol))

    def _stoichiometry(self, part: libsbml.SpeciesReference) -> Expression:
        value = number(part.getStoichiometry() / (part.getDenominator() or 1))
        is_set = part.getLevel() < 3 or part.isSetStoichiometry()
        if part.isSetStoichiometryMath() and part.getStoichiometryMath().isSetMath():
            value = self._formula(part.getStoichiometryMath())
        if not part.isSetId():
            if not is_set:
                self.document.refuse(part, f'"{part.getSpecies()}" has no stoichiometry. Give one.')
            return value
        # It is a symbol of the model's own only once something is assigned to it.
        self._define(part, part.getId())
        if is_set:
            self.found.quantities[part.getId()] = value
        return name(part.getId())

    def _target(self, element: libsbml.SBase, symbol: str) -> str:
        """A symbol that a rule, an initial assignment or an event sets."""
        if symbol not in self.values:
            if self.model.getSpeciesReference(symbol) is None:
                message = f'"{symbol}" is set here, but it is no species, parameter or compartment.'
                self.document.refuse(element, f"{message} Define it.")
            self.values[symbol] = self.found.quantities.pop(symbol, None)
        return symbol

    def _rules(self) -> None:
        found = self.found
        for own in self.model.getListOfInitialAssignments():
            if own.isSetMath():
                self.values[self._target(own, own.getSymbol())] = self._formula(own)
        for rule in (rule for rule in self.model.getListOfRules() if rule.isSetMath()):
            if rule.isAlgebraic():
                message = "algebraic rules are not supported."
                self.document.refuse(rule, f"{message} Solve it, and write an assignment rule.")
            symbol = self._target(rule, rule.getVariable())
            if symbol in found.rates or symbol in found.quantities:
                self.document.refuse(rule, f'"{symbol}" has two rules. Keep one.')
            if symbol in self.flows and self._reacts(symbol):
                message = f'"{symbol}" is changed both by this rule and by a reaction.'
                self.document.refuse(rule, f"{message} Make it a boundary species.")
            (found.rates if rule.isRate() else found.quantities)[symbol] = self._formula(rule)
            found.lines[symbol] = self.document.line(rule)
        for symbol in self.compartments:
            if self.values[symbol] is None and symbol not in found.quantities:
                used = any(self._volume(species) == symbol for species in self.species)
                self.values[symbol] = self._assumed(symbol, "size", 1) if used else ONE

    def _events(self) -> list[Event]:
        """Those of higher priority come first."""
        ranked = []
        for own in self.model.getListOfEvents():
            trigger, which = (
                own.getTrigger(),
                f'the event "{own.getId()}"' if own.getId() else "an event",
            )
            if trigger is None or not trigger.isSetMath():
                continue
            delay, priority = (
                self._formula(part) if part is not None and part.isSetMath() else ZERO
                for part in (own.getDelay(), own.getPriority())
            )
            if delay[:3] != ZERO[:3]:
                message = f"{which} has a delay, which is not supported."
                self.document.refuse(own, f"{message} Put the later time into its trigger.")
            if priority.op != "number":
                message = f"{which} has a priority that is a formula, which is not supported."
                self.document.refuse(own, f"{message} Give it a number.")
            step = {
                self._target(each, each.getVariable()): self._formula(each)
                for each in own.getListOfEventAssignments()
                if each.isSetMath()
            }
            for symbol in step.keys() & self.found.quantities.keys():
                message = f'"{symbol}" is set both by {which} and by an assignment rule.'
                self.document.refuse(own, f"{message} Keep one.")
            event = Event(
                trigger=self._formula(trigger),
                steps=(step,),
                at_start=own.getLevel() > 2 and not trigger.getInitialValue(),
                line=self.document.line(own),
                from_trigger_time=own.getUseValuesFromTriggerTime(),
                persistent=own.getLevel() < 3 or trigger.getPersistent(),
            )
            ranked.append((-float(priority.value), event))
        return [event for _, event in sorted(ranked, key=lambda each: each[0])]

    def _dependants(self, symbols: set[str], timed: bool = False) -> set[str]:
        """These symbols, and the quantities that follow them, or time as well."""
        users = defaultdict(list)
        for symbol, formula in self.found.quantities.items():
            for part in mathml.parts(formula):
                if part.op in ("name", "time"):
                    users[part.value if part.op == "name" else ""].append(symbol)
        found, waiting = set(), [*symbols, *[""] * timed]
        while waiting:
            if (symbol := waiting.pop()) not in found:
                found.add(symbol)
                waiting += users[symbol]
        return found - {""}

    def _observed(self, varying: set[str]) -> set[str]:
        """The states of a model without a differential equation: what it says may vary.

        One with an assignment rule follows that rule's derivative.
        """
        found = self.found
        jumpy = self._dependants(set(self._with_jumps()) & varying)
        ruled = [x for x in self.values if x in found.quantities and x not in jumpy]
        for symbol in ruled:
            self.values[symbol] = formula = found.quantities.pop(symbol)
            found.rates[symbol] = apply("rate", formula, line=formula.line)
        given = [x for x, value in self.values.items() if value and x not in found.quantities]
        if given:
            message = "it has no reaction, rate rule or event, so it has no dynamics of its own."
            found.warnings.append(f"{found.place}: {message}")
        computed = [x for x in given if x in self.variable or self.values[x].op != "number"]  # type: ignore[union-attr]
        return set(computed or given)

    def _with_jumps(self) -> Iterator[str]:
        for symbol, formula in self.found.quantities.items():
            if any(part.op in _JUMPS for part in mathml.parts(formula)):
                yield symbol

    def _balance(self, species: str, diluted: bool) -> Expression:
        """The rate of a species, from its reactions and from the growth of its compartment."""
        own, volume = self.species[species], self._volume(species)
        net: dict[tuple[str, Expression], float] = defaultdict(float)
        for count, sign, reaction in self.flows[species] if self._reacts(species) else ():
            is_number = count.op == "number"
            net[reaction, ONE if is_number else count] += sign * (
                float(count.value) if is_number else 1
            )
        totals = [ZERO, ZERO]  # of the rates that are per volume already, and of the others
        for (reaction, count), times in net.items():
            rate = mathml.without_factor(self.found.quantities[reaction], volume)
            term = apply("mul", number(abs(times)), count, rate or name(reaction))
            totals[rate is None] = apply("add" if times > 0 else "sub", totals[rate is None], term)
        total = apply("add", totals[0], apply("div", totals[1], name(volume) if volume else ONE))
        if factor := own.getConversionFactor() or self.model.getConversionFactor():
            total = apply("mul", name(factor), total)
        if diluted:
            growth = apply("div", apply("rate", name(volume)), name(volume))
            total = apply("sub", total, apply("mul", name(species), growth))
            return total._replace(line=self.found.lines[volume])
        return total

    def _rescaled(self, event: Event, diluted: set[str]) -> Event:
        """An event that resizes a compartment keeps amounts, and so changes concentrations."""
        resized, step = self._dependants(set(event.steps[0])) if diluted else set(), {}
        for species in (x for x in self.species if x in diluted and self._volume(x) in resized):
            size = name(self._volume(species))
            step[species] = apply("mul", name(species), apply("div", apply("before", size), size))
        return event._replace(steps=(*event.steps, step))
