"""The ways in which the compiler declines a function, which is then left to XLA."""

MAX_OPERATIONS = 2**20  # these take seconds to make, and beyond them XLA's loops do better
MAX_KERNEL_OPERATIONS = 2**16  # on which NVIDIA's assembler spends a minute or more


class Unsupported(Exception):
    """The function has an operation for which the compiler has no rule."""

    primitive: str | None = None  # the one at which its translation stopped


class TooLarge(Unsupported):
    """The function has too many operations on single numbers."""
