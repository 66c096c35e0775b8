"""The criteria that turn an orbit into a verdict, for flows, for maps and with noise.

All are pure functions of a pool of lanes.
"""
