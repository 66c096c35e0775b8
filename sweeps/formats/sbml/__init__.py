"""The reader of SBML: `document` opens a file safely with libSBML, and `network` interprets it."""

from sweeps.formats.description import Description
from sweeps.formats.sbml.document import Document
from sweeps.formats.sbml.network import Network


def read(text: str, place: str) -> Description:
    return Network(Document(text, place)).describe()
