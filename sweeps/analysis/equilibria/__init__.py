"""Equilibria: all of them at a point, one as a JAX function, and one in each cell of a grid."""
