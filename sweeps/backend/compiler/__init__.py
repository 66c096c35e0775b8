"""Our compiler, which runs a function of one lane on all the lanes of a CPU's vector registers.

XLA makes a kernel of every array in a step. On a CPU each takes longer to launch than to run, and
all of them take seconds to compile. So `translate` turns the traced function into a program of
operations on single numbers (`values`), without those on structural zeros, and `assemble` gives
them registers. In `machine`, an interpreter starts on those instructions at once, and LLVM compiles
the parts that it runs often. Both do the same arithmetic, and a lane's bits depend neither on which
of them ran nor on the other lanes.

Branches and loops run under a mask, as in ispc (Pharr and Mark, 2012). Start at `loop.for_each`.
"""

from sweeps.backend.compiler.primitives import in_memory, is_tracing, lapack, share_of_pool

__all__ = ["in_memory", "is_tracing", "lapack", "share_of_pool"]
