"""Steady states without integration: their equations, their stability, and the search for them.

A *face* is a set of populations that are present while the others are zero. A *lane* is one of many
problems that are solved side by side, and the last axis of every array. Code that works lane by
lane runs in NumPy or is traced. The engine finds the centre of noise here, and `analysis` starts
from here.
"""
