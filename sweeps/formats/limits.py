"""How large a model file may be. Each limit is far above what published models need."""

from sweeps.model.declaration import MOST_STATES

MOST_BYTES = 16 * 2**20  # annotations are most of a large SBML file
MOST_TEXT_BYTES = 2**20  # of Antimony and XPPAUT, which have none
MOST_NESTING = 200  # of brackets or of XML elements
MOST_ENTRIES = 4 * MOST_STATES  # of an array
MOST_PARAMS = 5_000
MOST_EVENTS = 4 * MOST_STATES
MOST_OPERATIONS = 200_000  # in all formulas, with every call of a function written out
MOST_ELEMENTS = 200_000  # of XML
MOST_TERMS = 2_000  # of MathML along any path into a formula: libSBML nests each in the next
MOST_SECONDS = 10  # for Antimony to write out its modules
MOST_MEMORY = 2**30  # likewise, in bytes
