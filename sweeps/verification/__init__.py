"""A second opinion on a result: its claims, held against orbits from `reference`.

It tests what is stored, and does not classify again. It imports none of the engine's criteria.
"""
