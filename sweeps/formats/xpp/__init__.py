"""The reader of XPPAUT's .ode files, which reads them as xppaut 6.11b does.

`lines` expands arrays, `statements` sorts the lines and parses them with `grammar`, `translator`
resolves their names into `terms`, and `reader` puts the description together.
"""
