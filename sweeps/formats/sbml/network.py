"""Interpreting an SBML model as equations, by Level 3 Version 2 (Hucka et al. 2019)."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import libsbml

from sweeps.dynamics.graph import reachable
from sweeps.formats import description
from sweeps.formats.description import Description, Expression, FileEvent, apply, name, number
from sweeps.formats.errors import file_error, located
from sweeps.formats.sbml import mathml
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.mathml import UNITY, ZERO
from sweeps.formats.sbml.units import Units, label

_JUMP_OPS = ("if", "floor", "ceil", "trunc", "mod", "lt", "le", "gt", "ge", "eq", "ne", "delay")


def _with_operations(formulas: Mapping[str, Expression], ops: Collection[str]) -> list[str]:
    """The symbols whose formulas contain any of these operations."""
    parts = {symbol: mathml.subexpressions(formula) for symbol, formula in formulas.items()}
    return [symbol for symbol in formulas if any(part.op in ops for part in parts[symbol])]


class Network:
    """Fills a description, `file`, from the elements of an SBML model."""

    def __init__(self, document: Document) -> None:
        self.document, self.model, self.units = document, document.model, Units(document.model)
        self.file = Description(document.place, title=" ".join(self.model.getName().split()))
        self.compartments = {each.getId(): each for each in self.model.getListOfCompartments()}
        self.species = {each.getId(): each for each in self.model.getListOfSpecies()}
        self.initial: dict[str, Expression | None] = {}  # each symbol's value at t = 0
        self.not_constant: set[str] = set()
        # For each species: the stoichiometry, the sign and the reaction of each change to it.
        self.changes: dict[str, list[tuple[Expression, int, str]]] = defaultdict(list)
        self.random_functions: set[str] = set()

    def describe(self) -> Description:
        file = self.file
        self._read_functions()
        self._read_symbols()
        self._read_reactions()
        self._read_rules()
        events = self._read_events()
        assigned = {name for event in events for name in event.steps[0]}
        moving = {*file.rates, *assigned, *filter(self._reacts, self.species)}
        varying = self._dependants(moving, timed=True)
        # A concentration is diluted if the size of its compartment varies.
        diluted = {x for x in self.species if self._volume(x) in varying} - file.quantities.keys()
        states = moving | diluted or self._states_without_dynamics(varying)
        for symbol, value in self.initial.items():
            if symbol in states and value is None and symbol in self.species:
                value = self._assume(symbol, "initial value", 0)
            if symbol in states and value is None:
                message = f'"{symbol}" has no initial value. Give it one.'
                raise file_error(file.place, file.lines[symbol], message)
            if value is not None and symbol not in file.quantities:
                (file.states if symbol in states else file.params)[symbol] = value
        for species in self.species:
            if species in file.states and species not in file.rates:
                file.rates[species] = self._species_rate(species, species in diluted)
        # Rate constants come first: they are what is most often swept.
        rank = dict.fromkeys(self.species, 1) | dict.fromkeys(self.compartments, 2)
        file.params = dict(sorted(file.params.items(), key=lambda item: rank.get(item[0], 0)))
        file.amounts = self.species.keys() & file.states.keys()
        # An initial assignment also holds before the start.
        file.history = {x: file.states[x] for x in _with_operations(file.states, ["time"])}
        file.events = [self._conserving_amounts(event, diluted) for event in events]
        file.labels = {key: text for key, text in file.labels.items() if text}
        return file

    def _formula(self, element: libsbml.SBase, renamed: Mapping[str, str] = {}) -> Expression:
        """Convert the MathML of an element, or the body of a function."""
        is_function = isinstance(element, libsbml.FunctionDefinition)
        tree = element.getBody() if is_function else element.getMath()
        try:
            formula = mathml.expression(tree, renamed)
        except mathml.UnsupportedOperator as error:
            self.document.refuse(element, f"{error} is not supported. Write it in another way.")
        for part in mathml.subexpressions(formula) if self.random_functions else ():
            if part.op == "call" and part.value in self.random_functions:
                message = f"{part.value} draws random numbers, which is not supported."
                self.document.refuse(element, f"{message} Put a parameter in its place.")
        return formula._replace(line=self.document.line(element))

    def _define(self, element: libsbml.SBase, symbol: str) -> None:
        if symbol in self.file.lines:
            self.document.refuse(element, f'"{symbol}" is defined twice. Rename one.')
        self.file.lines[symbol] = self.document.line(element)

    def _assume(self, symbol: str, what: str, value: float) -> Expression:
        """Supply a value that the file leaves out, with a warning."""
        message = f'"{symbol}" has no {what}, so it is taken as {value}.'
        self.file.warnings.append(located(self.file.place, self.file.lines[symbol], message))
        return number(value)

    def _read_functions(self) -> None:
        """Before Level 3 Version 2, annotations mark functions as random or as derivatives."""
        functions = [each for each in self.model.getListOfFunctionDefinitions() if each.getBody()]
        notes = {each.getId(): each.getAnnotationString() for each in functions}
        self.random_functions = {x for x in notes if "annotations/distribution" in notes[x]}
        for function in functions:
            self._define(function, symbol := function.getId())
            count = function.getNumArguments()
            arguments = tuple(function.getArgument(i).getName() for i in range(count))
            if "wiki/Derivative" in notes[symbol] and count == 1:
                body = apply("rate", name(arguments[0]))
            elif symbol in self.random_functions:
                continue
            else:
                body = self._formula(function)
            self.file.functions[symbol] = description.FileFunction(arguments, body)

    def _add_symbol(
        self, element: libsbml.SBase, symbol: str, value: Expression | None, unit: str
    ) -> None:
        self._define(element, symbol)
        self.initial[symbol], self.file.labels[symbol] = value, label(element, unit)
        if not element.getConstant():
            self.not_constant.add(symbol)

    def _read_symbols(self) -> None:
        self.file.labels["t"] = self.units.format(self.model.getTimeUnits() or "time")
        for species in self.model.getListOfSpecies():
            symbol = species.getId()
            if species.getCompartment() not in self.compartments:
                message = f'"{symbol}" is in "{species.getCompartment()}", which is no compartment.'
                self.document.refuse(species, f"{message} Define it.")
            volume, size, value = self._volume(symbol), name(species.getCompartment()), None
            if species.isSetInitialAmount():
                value = number(species.getInitialAmount())
                value = apply("div", value, size) if volume and value != ZERO else value
            elif species.isSetInitialConcentration():
                value = number(species.getInitialConcentration())
                value = apply("mul", value, size) if not volume and value != ZERO else value
            unit = self.units.of_species(species, self.compartments.get(volume))
            self._add_symbol(species, symbol, value, unit)
        for parameter in self.model.getListOfParameters():
            self._add_parameter(parameter, parameter.getId())
        for compartment in self.model.getListOfCompartments():
            value = number(compartment.getSize()) if compartment.isSetSize() else None
            unit = self.units.of_size(compartment)
            self._add_symbol(compartment, compartment.getId(), value, unit)

    def _add_parameter(self, parameter: libsbml.Parameter, symbol: str) -> None:
        value = number(parameter.getValue()) if parameter.isSetValue() else None
        self._add_symbol(parameter, symbol, value, self.units.format(parameter.getUnits()))

    def _volume(self, species: str) -> str:
        """The compartment by whose size a species is divided, or "" if it is an amount."""
        element = self.species[species]
        is_point = self.compartments[element.getCompartment()].getSpatialDimensionsAsDouble() == 0
        is_amount = element.getHasOnlySubstanceUnits() or is_point
        return "" if is_amount else str(element.getCompartment())

    def _reacts(self, species: str) -> bool:
        """Whether reactions may change a species."""
        element = self.species[species]
        fixed = element.getBoundaryCondition() or element.getConstant()
        return not fixed and species not in self.file.quantities

    def _read_reactions(self) -> None:
        file, reactions = self.file, list(self.model.getListOfReactions())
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
                file.quantities[symbol] = self._assume(symbol, "rate law", 0)
            else:
                renamed = {}
                for local in map(law.getParameter, range(law.getNumParameters())):
                    unique = f"{symbol}_{local.getId()}"
                    while unique in file.lines:
                        unique += "_"
                    renamed[local.getId()] = unique
                    self._add_parameter(local, unique)
                file.quantities[symbol] = self._formula(law, renamed)
            sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
            for sign, side in sides.items():
                for reference in side:
                    if (species := reference.getSpecies()) not in self.species:
                        message = f'"{species}" in the reaction "{symbol}" is no species.'
                        self.document.refuse(reference, f"{message} Define it.")
                    self.changes[species].append((self._stoichiometry(reference), sign, symbol))

    def _stoichiometry(self, reference: libsbml.SpeciesReference) -> Expression:
        value = number(reference.getStoichiometry() / (reference.getDenominator() or 1))
        is_set = reference.getLevel() < 3 or reference.isSetStoichiometry()
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            value = self._formula(reference.getStoichiometryMath())
        if not reference.isSetId():
            if not is_set:
                message = f'"{reference.getSpecies()}" has no stoichiometry. Give one.'
                self.document.refuse(reference, message)
            return value
        # It becomes a state or a parameter only if something is assigned to it: see `_target`.
        self._define(reference, reference.getId())
        if is_set:
            self.file.quantities[reference.getId()] = value
        return name(reference.getId())

    def _target(self, element: libsbml.SBase, symbol: str) -> str:
        """Check and return the symbol that a rule, an initial assignment or an event sets."""
        if symbol not in self.initial:
            if self.model.getSpeciesReference(symbol) is None:
                message = f'"{symbol}" is set here, but it is no species, parameter or compartment.'
                self.document.refuse(element, f"{message} Define it.")
            self.initial[symbol] = self.file.quantities.pop(symbol, None)
        return symbol

    def _read_rules(self) -> None:
        file = self.file
        for assignment in self.model.getListOfInitialAssignments():
            if assignment.isSetMath():
                formula = self._formula(assignment)
                self.initial[self._target(assignment, assignment.getSymbol())] = formula
        for rule in (rule for rule in self.model.getListOfRules() if rule.isSetMath()):
            if rule.isAlgebraic():
                message = "algebraic rules are not supported."
                self.document.refuse(rule, f"{message} Solve it, and write an assignment rule.")
            symbol = self._target(rule, rule.getVariable())
            if symbol in file.rates or symbol in file.quantities:
                self.document.refuse(rule, f'"{symbol}" has two rules. Keep one.')
            if symbol in self.changes and self._reacts(symbol):
                message = f'"{symbol}" is changed both by this rule and by a reaction.'
                self.document.refuse(rule, f"{message} Make it a boundary species.")
            (file.rates if rule.isRate() else file.quantities)[symbol] = self._formula(rule)
            file.lines[symbol] = self.document.line(rule)
        for symbol in self.compartments:
            if self.initial[symbol] is None and symbol not in file.quantities:
                used = any(self._volume(species) == symbol for species in self.species)
                self.initial[symbol] = self._assume(symbol, "size", 1) if used else UNITY

    def _read_events(self) -> list[FileEvent]:
        """The events, in order of decreasing priority."""
        ranked = []
        for element in self.model.getListOfEvents():
            trigger = element.getTrigger()
            which = f'the event "{element.getId()}"' if element.getId() else "an event"
            if trigger is None or not trigger.isSetMath():
                continue
            delay, priority = (
                self._formula(part) if part is not None and part.isSetMath() else ZERO
                for part in (element.getDelay(), element.getPriority())
            )
            if delay._replace(line=0) != ZERO:
                message = f"{which} has a delay, which is not supported."
                self.document.refuse(element, f"{message} Put the later time into its trigger.")
            if priority.op != "number":
                message = f"{which} has a priority that is a formula, which is not supported."
                self.document.refuse(element, f"{message} Give it a number.")
            step = {
                self._target(each, each.getVariable()): self._formula(each)
                for each in element.getListOfEventAssignments()
                if each.isSetMath()
            }
            for symbol in step.keys() & self.file.quantities.keys():
                message = f'"{symbol}" is set both by {which} and by an assignment rule.'
                self.document.refuse(element, f"{message} Keep one.")
            event = FileEvent(
                trigger=self._formula(trigger),
                steps=(step,),
                at_start=element.getLevel() > 2 and not trigger.getInitialValue(),
                line=self.document.line(element),
                from_trigger_time=element.getUseValuesFromTriggerTime(),
                persistent=element.getLevel() < 3 or trigger.getPersistent(),
            )
            ranked.append((-float(priority.value), event))
        return [event for _, event in sorted(ranked, key=lambda each: each[0])]

    def _dependants(self, symbols: set[str], timed: bool = False) -> set[str]:
        """These symbols and the quantities that depend on them, or if `timed`, also on time."""
        users = defaultdict(list)
        for symbol, formula in self.file.quantities.items():
            for part in mathml.subexpressions(formula):
                if part.op in ("name", "time"):
                    users[part.value if part.op == "name" else ""].append(symbol)
        time = ""  # its key in `users`
        return reachable([*symbols, time] if timed else symbols, users.__getitem__) - {time}

    def _states_without_dynamics(self, varying: set[str]) -> set[str]:
        """Choose states for a model without differential equations: the symbols that may vary.

        A symbol with a continuous assignment rule gets that rule's derivative as its rate.
        """
        file = self.file
        with_jumps = _with_operations(file.quantities, _JUMP_OPS)
        discontinuous = self._dependants(varying.intersection(with_jumps))
        ruled = [x for x in self.initial if x in file.quantities and x not in discontinuous]
        for symbol in ruled:
            self.initial[symbol] = formula = file.quantities.pop(symbol)
            file.rates[symbol] = apply("rate", formula, line=formula.line)
        given = {
            x: value for x, value in self.initial.items() if value and x not in file.quantities
        }
        if given:
            message = "it has no reaction, rate rule or event, so it has no dynamics of its own."
            file.warnings.append(located(file.place, 0, message))
        computed = [x for x in given if x in self.not_constant or given[x].op != "number"]
        return set(computed or given)

    def _species_rate(self, species: str, diluted: bool) -> Expression:
        """The rate of a species, from its reactions and from the growth of its compartment."""
        element, volume = self.species[species], self._volume(species)
        net: dict[tuple[str, Expression], float] = defaultdict(float)
        for count, sign, reaction in self.changes[species] if self._reacts(species) else ():
            if count.op == "number":
                net[reaction, UNITY] += sign * float(count.value)
            else:
                net[reaction, count] += sign
        per_volume = absolute = ZERO  # sums of the rate laws with and without the volume as factor
        for (reaction, count), times in net.items():
            rate = mathml.without_factor(self.file.quantities[reaction], volume)
            term = apply("mul", number(abs(times)), count, rate or name(reaction))
            op = "add" if times > 0 else "sub"
            if rate is None:
                absolute = apply(op, absolute, term)
            else:
                per_volume = apply(op, per_volume, term)
        total = apply("add", per_volume, apply("div", absolute, name(volume) if volume else UNITY))
        if factor := element.getConversionFactor() or self.model.getConversionFactor():
            total = apply("mul", name(factor), total)
        if diluted:
            growth = apply("div", apply("rate", name(volume)), name(volume))
            total = apply("sub", total, apply("mul", name(species), growth))
            return total._replace(line=self.file.lines[volume])
        return total

    def _conserving_amounts(self, event: FileEvent, diluted: set[str]) -> FileEvent:
        """Add a step that rescales concentrations, if the event resizes their compartment."""
        resized, step = self._dependants(set(event.steps[0])) if diluted else set(), {}
        for species in (x for x in self.species if x in diluted and self._volume(x) in resized):
            size = name(self._volume(species))
            step[species] = apply("mul", name(species), apply("div", apply("before", size), size))
        return event._replace(steps=(*event.steps, step))
