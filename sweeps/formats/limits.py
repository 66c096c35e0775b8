"""How large a model file may be. Each limit is far above what published models need."""

from sweeps.model.declaration import MAX_MODEL_STATES

MAX_FILE_BYTES = 16 * 2**20  # annotations are most of a large SBML file
MAX_TEXT_BYTES = 2**20  # of Antimony and XPPAUT files, which have no annotations
MAX_NESTING = 200  # of brackets or of XML elements
MAX_ARRAY_LENGTH = 4 * MAX_MODEL_STATES
MAX_FILE_PARAMS = 5_000
MAX_FILE_EVENTS = 4 * MAX_MODEL_STATES
MAX_FILE_OPERATIONS = 200_000  # in all formulas, with every call of a function written out
MAX_XML_ELEMENTS = 200_000
MAX_MATHML_TERMS = 2_000  # along any path into a formula: libSBML nests each in the next
ANTIMONY_SECONDS = 10  # of CPU time, for the Antimony library to expand a file's modules
ANTIMONY_MEMORY = 2**30  # bytes of address space for that library
