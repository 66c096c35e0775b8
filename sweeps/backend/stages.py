"""How the engine's work is cut up: into stages, which pass records of a cell to one another.

A stage is a pure function of a pool of lanes. Its first parameter is the static description of the
equations, and the names of the others are the records that it reads. A record is a tree of arrays
with the lanes on their last axis. The stage returns a `Move`: the records that it writes, and the
stage that each lane goes to next.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

Lanes = Float[Array, " lanes"]
Counts = Int[Array, " lanes"]
Flags = Bool[Array, " lanes"]
PerState = Float[Array, "states lanes"]
StateFlags = Bool[Array, "states lanes"]


class Resident(NamedTuple):
    """A large leaf that a stage reads and writes where it lies, rather than have it copied."""

    table: Float[Array, "slots *shape"]
    slot: Counts  # of each lane


class Go(Enum):
    """Where a lane can go, besides a named stage."""

    DONE = "the record `verdict` is final"
    AGAIN = "the same stage"
    THEN = "the stage's own `then`"
    AGENDA = "the first stage on its agenda, which is struck off"


@dataclass(frozen=True, eq=False)
class Stage:
    """A function and its place in a strategy. Stages of one function share its compiled code."""

    function: Callable[..., "Move"]
    then: "Stage | Go" = Go.AGENDA
    records: Mapping[str, str] = field(default_factory=dict)  # the function's names, to the cell's
    integrates: bool = False  # a visit is long, so full pools are worth waiting for
    resident: str | None = None  # the name of the leaves that it takes as `Resident`

    @cached_property
    def reads(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)[1:]


Cases = Sequence[tuple[Flags | bool, Stage | Go]]


class Move(NamedTuple):
    """What a stage decided."""

    to: Cases  # the first that holds counts; if none does, the lane goes on with its agenda
    records: Mapping[str, Any]
    agenda: Cases | None = None  # in place of the old one, taken in the strategy's order


def move(*to: tuple[Flags | bool, Stage | Go], agenda: Cases | None = None, **records: Any) -> Move:
    return Move(to, records, agenda)


@dataclass(frozen=True)
class Strategy:
    """A way to decide cells. Each is given the records `inputs` and `spent`, its steps so far."""

    system: Hashable
    stages: tuple[Stage, ...]  # a cell begins at the first
    usual: tuple[Stage, ...] = ()  # nearly every map needs these; each follows those that it reads
    paths: int = 1  # lanes of work in a cell
    cell_bytes: int = 0  # of its records, roughly
    fenced: bool = True  # whether barriers speed up its steps, where XLA runs them
