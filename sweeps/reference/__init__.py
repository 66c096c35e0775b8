"""Trajectories the plain way: the user's own function, in its own coordinates, under diffrax.

This is what `solve` runs, and what `verify` holds a result against. It is of use as a check only
while it shares no numerical code with the engine, so it imports nothing from `dynamics`,
`integrate`, `classify`, `engine` or the compiler.
"""
