"""Continuation of cycles, stable or not, and their bifurcations.

    field        the equations on one face, in logarithms, with a clock if they are forced
    cycle        a closed piecewise polynomial, whose intervals' durations are unknowns too
    collocation  Newton's method for it
    adaptation   its mesh
    floquet      its multipliers, and the growth of absent populations
    problems     what is continued: cycles in one parameter, or a bifurcation in two
    paths        pseudo-arclength continuation
    detection    bifurcations on a branch
    starts       first cycles: from a Hopf point, a sampled orbit or a bifurcation
    branches     all branches along one axis
    curves       bifurcations in two axes
    slopes       derivatives by the parameters

Only the model's derivatives are compiled, once for every mesh and face. Unlike in the rest of the
analysis, arrays have their states last, as LAPACK wants them.
"""
