"""Opening SBML with libSBML, after screening the XML for anything that could harm that library."""

import re
from collections.abc import Callable
from typing import NoReturn
from xml.parsers import expat

import libsbml

from sweeps.errors import InputError
from sweeps.formats.errors import file_error
from sweeps.formats.limits import MAX_MATHML_TERMS, MAX_NESTING, MAX_XML_ELEMENTS

_DECLARATION = re.compile(r"\A(\s*)(<\?xml[^>]*\?>)?")
_UTF8_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_PACKAGE_NAMESPACE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_IGNORED_PACKAGES = ("layout", "render", "groups", "fbc", "req")  # they do not change the equations
_FREE_TEXT_TAGS = {"notes", "annotation", "message"}


class Document:
    """A parsed SBML model. For translated text, `line_of` maps an element to the user's line."""

    def __init__(
        self, text: str, place: str, line_of: Callable[[libsbml.SBase], int] | None = None
    ) -> None:
        self.place, self.line = place, line_of or (lambda element: int(element.getLine()))
        # The text is decoded already, whatever encoding it declares.
        text = _DECLARATION.sub(lambda old: _UTF8_DECLARATION + "\n" * old[0].count("\n"), text, 1)
        self._has_users_lines = line_of is None
        _Screen(self._error_at).check(text)
        self._sbml = libsbml.readSBMLFromString(text)  # the elements live as long as this does
        for error in map(self._sbml.getError, range(self._sbml.getNumErrors())):
            if _changes_the_meaning(error):
                detail = " ".join(error.getMessage().strip().split("\n")[-1].split())
                detail = "" if detail.startswith("Reference") else detail
                message = f"it is not valid SBML: {error.getShortMessage()}. {detail[:300]}"
                raise self._error_at(error.getLine(), message.strip())
        self.model: libsbml.Model = self._sbml.getModel()
        if self.model is None:
            raise file_error(place, 0, "it has no <model>. Export the model as SBML again.")

    def refuse(self, element: libsbml.SBase, message: str) -> NoReturn:
        raise file_error(self.place, self.line(element), message)

    def _error_at(self, line: int, message: str) -> InputError:
        return file_error(self.place, line if self._has_users_lines else 0, message)


def _changes_the_meaning(error: libsbml.SBMLError) -> bool:
    """Whether an error matters: published files often have some in notes, annotations or layout."""
    code = error.getErrorId()
    is_cosmetic = 10307 <= code <= 10309 or 10401 <= code <= 10404 or 10801 <= code <= 10805
    is_cosmetic |= bool(re.search(r"(?i)'\w*(layout|render)", error.getMessage()))
    harmless = error.getPackage() in _IGNORED_PACKAGES or code == libsbml.EmptyListElement
    return (error.isError() or error.isFatal()) and not (is_cosmetic or harmless)


class _Screen:
    """A pass over the XML that refuses entities, unsupported packages and excessive sizes."""

    def __init__(self, error_at: Callable[[int, str], InputError]) -> None:
        self.error_at, self.parser = error_at, expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.elements = 0
        self.open_tags: list[str] = []
        # For each open element: its number of children, and the longest chain of terms in any.
        self.terms = [(0, 0)]

    def check(self, text: str) -> None:
        if re.search(r"(?i)<(!doctype )?html[\s>]", text[:1000]) and "<sbml" not in text[:1000]:
            raise self.error_at(0, "it is a web page, not SBML. Download the model's file itself.")
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            message = f"it is not well-formed XML: {expat.ErrorString(error.code)}."
            raise self.error_at(error.lineno, f"{message} Export or download it again.") from None

    def _refuse(self, message: str) -> NoReturn:
        raise self.error_at(self.parser.CurrentLineNumber, message)

    def _doctype(self, *_: object) -> None:
        self._refuse("a DOCTYPE is not read, as its entities could name other files. Remove it.")

    def _start(self, name: str, _: object) -> None:
        namespace, _, tag = name.rpartition(" ")
        if not self.open_tags and tag != "sbml":
            self._refuse(f"it is XML, but not SBML: it starts with <{tag}>. Export it as SBML.")
        package = _PACKAGE_NAMESPACE.fullmatch(namespace)
        is_required = package and package[1] not in _IGNORED_PACKAGES
        if package and is_required and _FREE_TEXT_TAGS.isdisjoint(self.open_tags):
            flatten = package[1] == "comp"
            fix = "Flatten the model first" if flatten else "Export the model as core SBML"
            if not (flatten and tag in ("listOfPorts", "port")):
                self._refuse(f'<{tag}> of the package "{package[1]}" is not supported. {fix}.')
        self.elements += 1
        self.open_tags.append(tag)
        self.terms.append((0, 0))
        if len(self.open_tags) > MAX_NESTING:
            self._refuse(f"its elements nest more than {MAX_NESTING} deep, which is the limit.")
        if self.elements > MAX_XML_ELEMENTS:
            self._refuse(f"it has more than {MAX_XML_ELEMENTS:,} elements, which is the limit.")

    def _end(self, _: str) -> None:
        children, longest = self.terms.pop()
        terms = longest + children * (self.open_tags.pop() in ("apply", "piecewise"))
        if terms > MAX_MATHML_TERMS:
            message = f"a formula has more than {MAX_MATHML_TERMS:,} terms in a row."
            self._refuse(f"{message} Split it up.")
        siblings, longest_sibling = self.terms[-1]
        self.terms[-1] = siblings + 1, max(longest_sibling, terms)
