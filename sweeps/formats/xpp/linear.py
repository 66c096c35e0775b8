"""Formulas that are linear in some names: white noise, and fixed quantities that form a loop."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sweeps.formats.xpp.terms import Term, apply, named, number

Coefficients = dict[str, Term]
"""A linear form: the coefficient of each name, and under `CONSTANT_TERM` what remains."""

CONSTANT_TERM = ""
MAX_ALGEBRAIC_LOOP = 6  # solving one writes out a number of terms that grows exponentially


class NotLinear(Exception):
    """A formula multiplies two of the names, or takes a function of one."""


def split(term: Term, known: Mapping[str, Coefficients]) -> Coefficients:
    """Write a term as a linear form, given the linear forms of some of the names in it."""
    if term.names.isdisjoint(known.keys()):
        return {CONSTANT_TERM: term}
    if term.op == "name":
        return known[str(term.expression.value)]
    args = [split(arg, known) for arg in term.args]
    dependent = [i for i, arg in enumerate(args) if arg.keys() - {CONSTANT_TERM}]
    keys = dict.fromkeys(key for arg in args for key in arg)
    if term.op in ("add", "sub", "neg") or term.op == "if" and 0 not in dependent:
        first = int(term.op == "if")  # the condition is kept as it is
        return {
            key: apply(term.op, *term.args[:first], *(x.get(key, number(0)) for x in args[first:]))
            for key in keys
        }
    if term.op == "mul" and len(dependent) == 1 or term.op == "div" and dependent == [0]:
        before, after = term.args[: dependent[0]], term.args[dependent[0] + 1 :]
        return {key: apply(term.op, *before, x, *after) for key, x in args[dependent[0]].items()}
    raise NotLinear


def loops(uses: Mapping[str, Collection[str]]) -> list[list[str]]:
    """The groups of names that use each other (strongly connected components), in given order."""
    rows = {name: i for i, name in enumerate(uses)}
    pairs = [(i, rows[other]) for name, i in rows.items() for other in uses[name] if other in rows]
    if all(i > k for i, k in pairs):
        return []
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (len(rows),) * 2)
    groups: dict[int, list[str]] = {}
    _, components = csgraph.connected_components(graph, connection="strong")
    for name, group in zip(rows, components, strict=True):
        groups.setdefault(group, []).append(name)
    return [names for names in groups.values() if len(names) > 1 or names[0] in uses[names[0]]]


def solve(loop: Mapping[str, Term]) -> dict[str, Term] | None:
    """Solve a linear algebraic loop by Gaussian elimination, into formulas that have no loop.

    xppaut evaluates the loop once for each call of the equations, which is a Gauss-Seidel
    iteration. So the result is None unless that converges, and the loop is linear and short.
    """
    names = list(loop)
    if len(names) > MAX_ALGEBRAIC_LOOP:
        return None
    try:
        rows = [split(term, {name: {name: number(1)} for name in names}) for term in loop.values()]
    except NotLinear:
        return None
    if not _converges(rows, names):
        return None
    for i, (name, row) in enumerate(zip(names, rows, strict=True)):
        if diagonal := row.pop(name, None):
            pivot = apply("sub", number(1), diagonal)
            row |= {key: apply("div", x, pivot) for key, x in row.items()}
        for later in rows[i + 1 :]:
            if weight := later.pop(name, None):
                for key, x in row.items():
                    later[key] = apply("add", later.get(key, number(0)), apply("mul", weight, x))
    return {
        name: apply("add", *(apply("mul", x, named(key)) if key else x for key, x in row.items()))
        for name, row in zip(names, rows, strict=True)
    }


def _converges(rows: Sequence[Coefficients], names: Sequence[str]) -> bool:
    """Whether the Gauss-Seidel iteration has a spectral radius below 1 at the default values."""
    weights = [[row.get(name, number(0)).default for name in names] for row in rows]
    if any(None in row for row in weights):
        return False
    matrix = np.array(weights, float)
    try:
        iteration = np.linalg.solve(np.eye(len(names)) - np.tril(matrix, -1), np.triu(matrix))
        return bool(np.abs(np.linalg.eigvals(iteration)).max() < 1)
    except np.linalg.LinAlgError:
        return False
