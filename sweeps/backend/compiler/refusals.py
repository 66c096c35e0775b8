"""The ways in which the compiler declines a function, which is then left to XLA."""

from typing import NamedTuple

MAX_OPERATIONS = 2**20  # these take seconds to make, and beyond them XLA's loops do better


class Refusal(NamedTuple):
    """Why a function cannot be native code."""

    cause: str
    primitive: str | None  # the one at which its translation stopped
    is_too_large: bool


class Unsupported(Exception):
    """The function has an operation for which the compiler has no rule."""

    primitive: str | None = None

    @property
    def refusal(self) -> Refusal:
        """The error without its traceback, which holds the whole unfinished program."""
        return Refusal(str(self), self.primitive, isinstance(self, TooLarge))


class TooLarge(Unsupported):
    """The function has too many operations on single numbers."""
