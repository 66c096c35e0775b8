"""Continuation of cycles, stable or not, and their bifurcations.

    field          the equations on one face, in logarithms, with a clock if they are forced
    polynomials    the polynomial on one mesh interval, and the collocation rules
    cycle          a closed piecewise polynomial, whose mesh intervals are unknowns too
    collocation    the collocation equations and Newton's method
    adaptation     the adaptation of the mesh
    floquet        the Floquet multipliers, and the growth of absent populations
    problems       the corrector: for cycles in one parameter, or a bifurcation in two
    paths          a branch or curve that has been traced
    tracing        the problem that `continue_branch` follows, and the ways in which it ends
    detection      the bifurcations on a branch
    starts         first cycles: from a Hopf point, a sampled orbit or a bifurcation
    swept_cells    where a sweep has found cycles
    branches       all branches along one axis
    curves         curves of bifurcations in two axes
    slopes         derivatives by the parameters
    reports        the results as JSON and as arrays to draw

Only the model's derivatives are compiled, once for every mesh and face. Unlike in the rest of the
analysis, arrays have their states last, as LAPACK wants them.
"""
