"""Write a numerical method once, and either trace it with JAX or run it at once in NumPy.

Given JAX arrays, such a method is traced. Given only NumPy arrays it runs on the host, which spares
a small problem a second or more of compilation. The rules for calling LAPACK from several threads
are here too.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from threadpoolctl import threadpool_limits

Array: TypeAlias = jax.Array | np.ndarray
SameArray = TypeVar("SameArray", bound=Array)  # a result is of the same library as the arguments
_T = TypeVar("_T")

_NUMPY_TYPES = frozenset({np.ndarray, *np.ScalarType})
_MAX_UNTHREADED = 16  # the size of matrix up to which LAPACK starts no threads anyway


def namespace(*trees: object) -> ModuleType:
    """`numpy` if these trees hold only its arrays and plain numbers, and otherwise `jax.numpy`."""
    return np if _NUMPY_TYPES.issuperset(map(type, jax.tree.leaves(trees))) else jnp


def while_loop(condition: Callable[[_T], Array], body: Callable[[_T], _T], state: _T) -> _T:
    """`lax.while_loop`, or Python's own on NumPy arrays."""
    if namespace(state) is jnp:
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def for_loop(count: int, body: Callable[[int, _T], _T], state: _T) -> _T:
    """`lax.fori_loop` from zero, or Python's own on NumPy arrays."""
    if namespace(state) is jnp:
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state


def switch(index: Array, branches: Sequence[Callable[[], _T]]) -> _T:
    """Run only the branch with this index, which may be a boolean."""
    if namespace(index) is jnp:
        return lax.switch(index.astype(int), branches)
    return branches[int(index)]()


class _BlasLimit:
    """Keeps LAPACK to one thread a call while pools work: more would only wait for a core."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  (JAX calls its LAPACK, which must be loaded by now)

        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit.enter_context(threadpool_limits(1, "blas"))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_blas_limit = _BlasLimit()


def single_threaded(states: int) -> AbstractContextManager[None]:
    """A context that keeps LAPACK to one thread. With 100 states, more were ten times slower."""
    return _blas_limit if states > _MAX_UNTHREADED else nullcontext()


def one_by_one(routine: Callable[..., jax.Array], *arrays: Array) -> jax.Array:
    """Call a LAPACK routine on each lane in turn.

    Given a batch of large matrices, JAX hands parts to XLA's threads and waits for them. When each
    of those threads runs a pool that does so, they all wait for ever.
    """
    lanes = [jnp.moveaxis(array, -1, 0) for array in arrays]
    return jnp.moveaxis(lax.map(lambda lane: routine(*lane), lanes), 0, -1)
