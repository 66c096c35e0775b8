"""XML that is safe to give to libSBML, and libSBML's complaints as ours."""

import re
from collections.abc import Callable
from typing import NoReturn
from xml.parsers import expat

import libsbml

from sweeps.errors import InputError
from sweeps.formats.description import refusal
from sweeps.formats.limits import MOST_ELEMENTS, MOST_NESTING, MOST_TERMS

_DECLARATION = re.compile(r"\A(\s*)(<\?xml[^>]*\?>)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_HARMLESS = ("layout", "render", "groups", "fbc", "req")  # they do not change the equations
_ASIDE = ("notes", "annotation", "message")


class Document:
    """A file's model. `line_of` says where an element stands, if the text is not the user's own."""

    def __init__(
        self, text: str, place: str, line_of: Callable[[libsbml.SBase], int] | None = None
    ) -> None:
        self.place, self.line = place, line_of or (lambda element: int(element.getLine()))
        # The text is decoded already, whatever encoding it declares.
        text = _DECLARATION.sub(_declared_as_utf8, text, 1)
        self._numbered = line_of is None
        _Screen(self._refusal).check(text)
        self._owner = libsbml.readSBMLFromString(text)  # the elements live as long as this does
        for error in map(self._owner.getError, range(self._owner.getNumErrors())):
            if _changes_the_meaning(error):
                detail = " ".join(error.getMessage().strip().split("\n")[-1].split())
                detail = "" if detail.startswith("Reference") else detail
                message = f"it is not valid SBML: {error.getShortMessage()}. {detail[:300]}"
                raise self._refusal(error.getLine(), message.strip())
        self.model: libsbml.Model = self._owner.getModel()
        if self.model is None:
            raise refusal(place, 0, "it has no <model>. Export the model as SBML again.")

    def refuse(self, element: libsbml.SBase, message: str) -> NoReturn:
        raise refusal(self.place, self.line(element), message)

    def _refusal(self, line: int, message: str) -> InputError:
        return refusal(self.place, line * self._numbered, message)


def _declared_as_utf8(start: re.Match[str]) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * start[0].count("\n")


def _changes_the_meaning(error: libsbml.SBMLError) -> bool:
    """Published files often have faults in their notes, annotations or layout."""
    code = error.getErrorId()
    aside = 10307 <= code <= 10309 or 10401 <= code <= 10404 or 10801 <= code <= 10805
    aside |= bool(re.search(r"(?i)'\w*(layout|render)", error.getMessage()))
    harmless = aside or error.getPackage() in _HARMLESS or code == libsbml.EmptyListElement
    return (error.isError() or error.isFatal()) and not harmless


class _Screen:
    """Refuses entities, packages and all that is too large, before libSBML can be hurt by it."""

    def __init__(self, fail: Callable[[int, str], InputError]) -> None:
        self.fail, self.parser = fail, expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.elements = 0
        self.open: list[str] = []
        self.terms = [[0, 0]]  # of each open element: its children, and the most terms in one

    def check(self, text: str) -> None:
        if re.search(r"(?i)<(!doctype )?html[\s>]", text[:1000]) and "<sbml" not in text[:1000]:
            raise self.fail(0, "it is a web page, not SBML. Download the model's file itself.")
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            message = f"it is not well-formed XML: {expat.ErrorString(error.code)}."
            raise self.fail(error.lineno, f"{message} Export or download it again.") from None

    def _stop(self, message: str) -> NoReturn:
        raise self.fail(self.parser.CurrentLineNumber, message)

    def _doctype(self, *_: object) -> None:
        self._stop("a DOCTYPE is not read, as its entities could name other files. Remove it.")

    def _start(self, name: str, _: object) -> None:
        space, _, tag = name.rpartition(" ")
        if not self.open and tag != "sbml":
            self._stop(f"it is XML, but not SBML: it starts with <{tag}>. Export it as SBML.")
        package = _PACKAGE.fullmatch(space)
        if package and package[1] not in _HARMLESS and not set(_ASIDE) & set(self.open):
            flatten = package[1] == "comp"
            fix = "Flatten the model first" if flatten else "Export the model as core SBML"
            if not (flatten and tag in ("listOfPorts", "port")):
                self._stop(f'<{tag}> of the package "{package[1]}" is not supported. {fix}.')
        self.elements += 1
        self.open.append(tag)
        self.terms.append([0, 0])
        if len(self.open) > MOST_NESTING:
            self._stop(f"its elements nest more than {MOST_NESTING} deep, which is the limit.")
        if self.elements > MOST_ELEMENTS:
            self._stop(f"it has more than {MOST_ELEMENTS:,} elements, which is the limit.")

    def _end(self, _: str) -> None:
        children, longest = self.terms.pop()
        terms = longest + children * (self.open.pop() in ("apply", "piecewise"))
        if terms > MOST_TERMS:
            self._stop(f"a formula has more than {MOST_TERMS:,} terms in a row. Split it up.")
        self.terms[-1] = [self.terms[-1][0] + 1, max(self.terms[-1][1], terms)]
