"""Steady states without integration: their equations, their stability, and the search for them.

The engine finds the centre of noise here, and `analysis` starts from here. Arrays have their lanes
last, and what works lane by lane can run in NumPy or be traced.
"""
