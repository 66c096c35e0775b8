"""Keeping translated stages between processes, which spares a second run most of its tracing."""

from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

from sweeps.backend import disk_cache
from sweeps.backend.compiler.loop import Loop
from sweeps.backend.compiling import Tuning
from sweeps.backend.records import RecordLayout
from sweeps.backend.stages import Stage, Strategy
from sweeps.dynamics import fallbacks
from sweeps.model import Model, snapshot


class TranslatedStage(NamedTuple):
    """All that tracing a stage finds out."""

    loop: Loop
    writes: dict[str, RecordLayout]
    changes: dict[str, tuple[int, ...]]


class StageEntry:
    """The place in the cache of one stage's function, on records of these layouts."""

    def __init__(
        self, strategy: Strategy, tuning: Tuning, stage: Stage, reads: dict[str, RecordLayout]
    ) -> None:
        self._models: list[Model] = []
        function = [each.function for each in strategy.stages].index(stage.function)
        self._key = self._described(strategy.system), tuning, function, stage.resident, reads
        # Only a model's hash can vouch for what a stage computes.
        self._is_known = bool(self._models) and all(
            snapshot.is_snapshot(model) and not snapshot.unhashable_part(model)
            for model in self._models
        )

    def load(self) -> TranslatedStage | None:
        return disk_cache.load(self._key) if self._is_known else None

    def save(self, translated: TranslatedStage) -> None:
        """Keep it, unless tracing has warned of the model: a later run must hear that too."""
        if self._is_known and not any(map(fallbacks.has_warned, self._models)):
            disk_cache.save(self._key, translated)

    def _described(self, part: Any) -> Any:
        """A system of equations as plain values, with each model replaced by its identity."""
        if isinstance(part, Model):
            self._models.append(part)
            return snapshot.identity(part) if snapshot.is_snapshot(part) else None
        if is_dataclass(part):
            part = type(part).__name__, *(getattr(part, field.name) for field in fields(part))
        return tuple(map(self._described, part)) if isinstance(part, tuple) else part
