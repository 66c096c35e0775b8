"""XPPAUT's .ode files, read as xppaut 6.11b reads them.

`lines` writes out arrays, `statements` sorts the lines and parses them with `grammar`, `formulas`
resolves their names, and `reader` puts the model together.
"""

from sweeps.formats.xpp.reader import read

__all__ = ["read"]
