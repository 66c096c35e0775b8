"""Where a method runs: traced for a CPU, traced for an accelerator, or at once in NumPy.

The numerics are written once for all three. Given JAX arrays they are traced. Given only NumPy
arrays they run on the host, which spares a few small problems a second or more of compilation.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from threadpoolctl import threadpool_limits

Array: TypeAlias = jax.Array | np.ndarray
Same = TypeVar("Same", bound=Array)  # a result is of the same library as the arguments
_T = TypeVar("_T")

_ON_HOST = frozenset({np.ndarray, *np.ScalarType})
_THREADED = 16  # states, up to which LAPACK starts no threads anyway
_lapack = True


def namespace(*trees: object) -> ModuleType:
    """`numpy` if these trees hold only its arrays and plain numbers, and otherwise `jax.numpy`."""
    return np if _ON_HOST.issuperset(map(type, jax.tree.leaves(trees))) else jnp


def while_loop(going: Callable[[_T], Array], advance: Callable[[_T], _T], state: _T) -> _T:
    """`lax.while_loop`, or Python's own on NumPy arrays."""
    if namespace(state) is jnp:
        return lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def for_loop(count: int, advance: Callable[[int, _T], _T], state: _T) -> _T:
    """`lax.fori_loop` from zero, or Python's own on NumPy arrays."""
    if namespace(state) is jnp:
        return lax.fori_loop(0, count, advance, state)
    for index in range(count):
        state = advance(index, state)
    return state


def switch(index: Array, branches: Sequence[Callable[[], _T]]) -> _T:
    """Run only the branch with this index, which may be a boolean."""
    if namespace(index) is jnp:
        return lax.switch(index.astype(int), branches)
    return branches[int(index)]()


def by_platform(cpu: Callable[..., _T], accelerator: Callable[..., _T], *arrays: Array) -> _T:
    """LAPACK is for a CPU: elsewhere it would be a library call per matrix, or a trip home."""
    if not _lapack:
        return accelerator(*arrays)
    return lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


@contextmanager
def as_accelerator() -> Iterator[None]:
    """For tests: whatever is first traced in here uses an accelerator's algorithms on a CPU too."""
    global _lapack
    before, _lapack = _lapack, False
    try:
        yield
    finally:
        _lapack = before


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
    """Around work on matrices of this size. With 100 states, threads made it ten times slower."""
    return _blas_limit if states > _THREADED else nullcontext()


def one_by_one(routine: Callable[..., jax.Array], *arrays: Array) -> jax.Array:
    """Call a LAPACK routine on each lane in turn.

    Given a batch of large matrices, JAX hands parts to XLA's threads and waits for them. When each
    of those threads runs a pool that does so, they all wait for ever.
    """
    lanes = [jnp.moveaxis(array, -1, 0) for array in arrays]
    return jnp.moveaxis(lax.map(lambda lane: routine(*lane), lanes), 0, -1)
