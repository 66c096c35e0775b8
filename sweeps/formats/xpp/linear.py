"""Formulas that are linear in some names: white noise, and fixed quantities that form a loop."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sweeps.formats.xpp.terms import Term, apply, named, number

Parts = dict[str, Term]
"""The coefficient of each name, and under REST what remains."""

REST = ""
LONGEST_LOOP = 6  # solving one writes out a number of terms that grows exponentially


class NotLinear(Exception):
    """A formula multiplies two of the names, or takes a function of one."""


def split(term: Term, known: Mapping[str, Parts]) -> Parts:
    """The parts of a term, from those of the names in it that have any."""
    if term.names.isdisjoint(known.keys()):
        return {REST: term}
    if term.op == "name":
        return known[str(term.expression.value)]
    args = [split(arg, known) for arg in term.args]
    mixed = [i for i, arg in enumerate(args) if arg.keys() - {REST}]
    keys = dict.fromkeys(key for arg in args for key in arg)
    if term.op in ("add", "sub", "neg") or term.op == "if" and 0 not in mixed:
        first = int(term.op == "if")
        return {
            key: apply(term.op, *term.args[:first], *(x.get(key, number(0)) for x in args[first:]))
            for key in keys
        }
    if term.op == "mul" and len(mixed) == 1 or term.op == "div" and mixed == [0]:
        before, after = term.args[: mixed[0]], term.args[mixed[0] + 1 :]
        return {key: apply(term.op, *before, x, *after) for key, x in args[mixed[0]].items()}
    raise NotLinear


def loops(uses: Mapping[str, Collection[str]]) -> list[list[str]]:
    """The groups of names that use each other, each in the order given."""
    rows = {name: i for i, name in enumerate(uses)}
    pairs = [(i, rows[other]) for name, i in rows.items() for other in uses[name] if other in rows]
    if all(i > k for i, k in pairs):
        return []
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (len(rows),) * 2)
    groups: dict[int, list[str]] = {}
    for name, group in zip(
        rows, csgraph.connected_components(graph, connection="strong")[1], strict=True
    ):
        groups.setdefault(group, []).append(name)
    return [names for names in groups.values() if len(names) > 1 or names[0] in uses[names[0]]]


def solve(loop: Mapping[str, Term]) -> dict[str, Term] | None:
    """Formulas without the loop, or None unless evaluating it over and over comes to them.

    That is what xppaut does, once for each call of the equations: a Gauss-Seidel iteration.
    """
    names = list(loop)
    if len(names) > LONGEST_LOOP:
        return None
    try:
        rows = [split(term, {name: {name: number(1)} for name in names}) for term in loop.values()]
    except NotLinear:
        return None
    if not _converges(rows, names):
        return None
    for i, (name, row) in enumerate(zip(names, rows, strict=True)):
        if own := row.pop(name, None):
            row |= {key: apply("div", x, apply("sub", number(1), own)) for key, x in row.items()}
        for later in rows[i + 1 :]:
            if weight := later.pop(name, None):
                for key, x in row.items():
                    later[key] = apply("add", later.get(key, number(0)), apply("mul", weight, x))
    return {
        name: apply("add", *(apply("mul", x, named(key)) if key else x for key, x in row.items()))
        for name, row in zip(names, rows, strict=True)
    }


def _converges(rows: Sequence[Parts], names: Sequence[str]) -> bool:
    weights = [[row.get(name, number(0)).default for name in names] for row in rows]
    if any(None in row for row in weights):
        return False
    matrix = np.array(weights, float)
    try:
        sweep = np.linalg.solve(np.eye(len(names)) - np.tril(matrix, -1), np.triu(matrix))
        return bool(np.abs(np.linalg.eigvals(sweep)).max() < 1)
    except np.linalg.LinAlgError:
        return False
