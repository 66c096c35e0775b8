"""The reader of SBML: `document` opens a file safely with libSBML, and `network` interprets it."""

from sweeps.formats.description import Description
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.network import describe


def read(text: str, place: str) -> Description:
    return describe(Document(text, place))
