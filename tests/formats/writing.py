"""Small model files, from formulas in SBML's own infix syntax."""

from itertools import count

import libsbml

from sweeps.formats import from_bytes


def math(formula):
    node = libsbml.parseL3Formula(formula)
    assert node is not None, libsbml.getLastParseL3Error()
    return node


def sbml(
    *,
    params=None,
    species=None,
    sizes=None,
    rates=None,
    rules=None,
    initial=None,
    reactions=(),
    events=(),
    level=(3, 2),
):
    """A document. A species is a concentration in the compartment c, or a dict of attributes.

    A reaction is its reactants, its products and its law; an event, its trigger, its assignments
    and perhaps a dict of its attributes and its trigger's.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()

    def made(kind, parent=model, **attributes):
        element = getattr(parent, f"create{kind}")()
        for key, value in attributes.items():
            getattr(element, f"set{key}")(math(value) if key == "Math" else value)
        return element

    for name, size in (sizes or {"c": 1} if species else {}).items():
        made("Compartment", Id=name, Size=size, Constant=False)
    for name, own in (species or {}).items():
        plain = dict.fromkeys(("HasOnlySubstanceUnits", "BoundaryCondition", "Constant"), False)
        own = own if isinstance(own, dict) else {"InitialConcentration": own}
        made("Species", Id=name, **{"Compartment": "c", **plain, **own})
    for name, value in (params or {}).items():
        made("Parameter", Id=name, Constant=False, **({} if value is None else {"Value": value}))
    for name, formula in (initial or {}).items():
        made("InitialAssignment", Symbol=name, Math=formula)
    for kind, formulas in (("AssignmentRule", rules), ("RateRule", rates)):
        for name, formula in (formulas or {}).items():
            made(kind, Variable=name, Math=formula)
    for number, (*sides, law) in zip(count(1), reactions):
        reaction = made("Reaction", Id=f"r{number}", Reversible=False)
        for kind, side in zip(("Reactant", "Product"), sides, strict=True):
            for name in side.split():
                made(kind, reaction, Species=name, Stoichiometry=1, Constant=True)
        made("KineticLaw", reaction, Math=law)
    for trigger, assignments, *options in events:
        own = {"UseValuesFromTriggerTime": True, "Persistent": True, "InitialValue": True}
        own |= options[0] if options else {}
        event = made("Event", UseValuesFromTriggerTime=own.pop("UseValuesFromTriggerTime"))
        for kind in {"Delay", "Priority"} & own.keys():
            made(kind, event, Math=own.pop(kind))
        made("Trigger", event, Math=trigger, **own)
        for name, formula in assignments.items():
            made("EventAssignment", event, Variable=name, Math=formula)
    return libsbml.writeSBMLToString(document)


def read(text, name="cell.xml"):
    return from_bytes(text.encode(), name)


def model_of(**parts):
    return read(sbml(**parts))
