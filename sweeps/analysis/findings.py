"""What the analysis hands back: findings with their caveats."""

from collections.abc import Iterable
from typing import Any


class Findings(list[dict[str, Any]]):
    """A list of plain dicts, ready for JSON. `notes` says what the list may be missing."""

    def __init__(self, entries: Iterable[dict[str, Any]] = (), notes: Iterable[str] = ()) -> None:
        super().__init__(entries)
        self.notes = list(dict.fromkeys(notes))
