"""SBML, through libSBML: `document` opens a file safely, and `network` says what it means."""

from sweeps.formats.description import Description
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.network import describe


def read(text: str, place: str) -> Description:
    return describe(Document(text, place))
