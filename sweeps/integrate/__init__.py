"""Time stepping, as pure functions of a pool of lanes: for flows, for maps and with noise.

Every array has the lanes on its last axis, so that one vector instruction serves several cells.
"""
