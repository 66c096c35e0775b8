"""Errors and warnings about the lines of an .ode file."""

from collections import defaultdict

from sweeps.errors import InputError
from sweeps.formats.errors import file_error, located

MAX_WARNINGS_OF_A_KIND = 3  # an array or a habit would repeat one without end
_MAX_QUOTED_CHARACTERS = 60


class UnsupportedFeature(InputError):
    """Valid XPPAUT that has no counterpart here. It does no harm where no equation needs it."""


class MessageLog:
    """Makes a file's errors, and collects its warnings."""

    def __init__(self, place: str) -> None:
        self.place = place
        self.warnings: list[str] = []
        self._warned_lines: dict[str, set[int]] = defaultdict(set)  # by the kind of warning

    def error(self, line: int, message: str) -> InputError:
        return file_error(self.place, line, message)

    def unsupported(self, line: int, what: str, fix: str) -> UnsupportedFeature:
        return UnsupportedFeature(located(self.place, line, f"{what} is not supported. {fix}"))

    def warn(self, kind: str, line: int, message: str) -> None:
        lines = self._warned_lines[kind]
        if line not in lines and len(lines) < MAX_WARNINGS_OF_A_KIND:
            lines.add(line)
            self.warnings.append(located(self.place, line, message))


def quoted(text: str) -> str:
    """Quote a piece of the file for a message: shortened, and without control characters."""
    text = " ".join(text.split())
    shown = "".join(x if x.isprintable() else "?" for x in text[:_MAX_QUOTED_CHARACTERS])
    return f"`{shown}{'...' * (len(text) > _MAX_QUOTED_CHARACTERS)}`"
