"""The errors that a user is meant to read."""

import sys
from collections.abc import Iterable, Mapping
from difflib import get_close_matches


class InputError(ValueError):
    """A model, grid, option or path is invalid. A command ends on this with the status 2.

    The message names the place, the value and the fix.

    Example:
        >>> try:
        ...     sweeps.run({"model": "fear", "grid": {"kk": [0, 1]}})
        ... except sweeps.InputError as error:
        ...     print(error)
        grid: [grid] has "kk", which fear does not have. Did you mean "k"?
    """


class AnalysisError(RuntimeError):
    """The input is valid, but what was asked for does not exist or could not be computed.

    A command ends on this with the status 1.

    Example:
        >>> try:  # with this death rate, the three species cannot coexist
        ...     sweeps.sensitivity({"model": "fear", "params": {"d": 100}}, present="x,y,z")
        ... except sweeps.AnalysisError as error:
        ...     print(str(error).split(".")[0])
        Newton's method found no equilibrium with x, y, z present
    """


def traced_error(place: str) -> InputError:
    """The error for a value under a JAX transformation, where only a plain number will do."""
    return InputError(
        f"{place} is a value that JAX is tracing, under jax.grad, jit, vmap or the like. Only "
        "`sweeps.solve` (a trajectory) and `sweeps.equilibrium` can be transformed: call one of "
        "those with the value in params, or give a plain number here."
    )


def refuse_traced(value: object, place: str, max_depth: int = 32) -> None:
    """Raise InputError for a JAX tracer, or for one anywhere within dicts and lists.

    A tracer's value can often be read, but every derivative with respect to it would then be 0.
    """
    if not max_depth:  # nothing valid nests so deep, and the caller's checks will say so
        return
    if isinstance(value, Mapping):
        for key, entry in value.items():
            refuse_traced(entry, f"{place}[{key!r}]", max_depth - 1)
    elif isinstance(value, list | tuple):
        for index, entry in enumerate(value):
            if not isinstance(entry, int | float):
                refuse_traced(entry, f"{place}[{index}]", max_depth - 1)
    elif "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer):
        raise traced_error(place)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them all."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    if close := get_close_matches(name.casefold(), folded, n=1):
        return f'Did you mean "{folded[close[0]]}"?'
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."
