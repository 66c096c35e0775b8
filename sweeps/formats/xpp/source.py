"""The file that is being read, for messages about its lines."""

from collections import Counter

from sweeps.errors import InputError
from sweeps.formats.description import refusal

MOST_WARNINGS = 3  # of one kind: an array or a habit would repeat it without end
_LONGEST_QUOTE = 60


class Unsupported(InputError):
    """Valid XPPAUT that has no counterpart here. It does no harm where no equation needs it."""


class Source:
    """Makes a file's errors, and collects its warnings."""

    def __init__(self, place: str) -> None:
        self.place = place
        self.warnings: list[str] = []
        self._warned: set[tuple[str, int]] = set()
        self._counts: Counter[str] = Counter()

    def fault(self, line: int, message: str) -> InputError:
        return refusal(self.place, line, message)

    def unsupported(self, line: int, what: str, fix: str) -> Unsupported:
        return Unsupported(str(self.fault(line, f"{what} is not supported. {fix}")))

    def warn(self, kind: str, line: int, message: str) -> None:
        if (kind, line) not in self._warned and self._counts[kind] < MOST_WARNINGS:
            self._warned.add((kind, line))
            self._counts[kind] += 1
            self.warnings.append(str(self.fault(line, message)))


def quoted(text: str) -> str:
    """A piece of the file for a message: short, and with nothing that a terminal would act on."""
    text = " ".join(text.split())
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_QUOTE])
    return f"`{shown}{'...' * (len(text) > _LONGEST_QUOTE)}`"
