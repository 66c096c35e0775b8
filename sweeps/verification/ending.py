"""What an orbit has ended up doing, for when that is not what was claimed."""

from typing import NamedTuple

import numpy as np

from sweeps.labels import Label
from sweeps.verification import losses, twins
from sweeps.verification.objections import EXACT, MARGINS, SAME_STATE, Evidence
from sweeps.verification.recurrence import STILL, returns

LEAST_STEPS = 2**13  # before a slow drift can be told from none
LEAST_LAPS = 100  # of a torus
MOST_NAMED = 4  # states in a description


class Ending(NamedTuple):
    """An attractor that the orbit has reached beyond doubt."""

    kind: Label
    survives: tuple[bool, ...]
    words: str


def ending(evidence: Evidence, irregular_too: bool) -> Ending | None:
    """None while the orbit may still be in a transient.

    Chaos and tori count only if `irregular_too`, since a transient can pass for either for long.
    """
    follower, window, earlier = evidence
    lost = losses.is_fading(follower, window, earlier, losses.GONE)
    chosen = ~lost & ~(follower.unread & (window.swing > earlier.swing))
    swings, sizes = evidence.swings(window), evidence.sizes()
    long_enough = follower.steps >= LEAST_STEPS or follower.method.implicit or evidence.is_idle
    if not long_enough or not chosen.any() and not lost.any():
        return None
    at_rest = SAME_STATE if follower.zigzags else EXACT
    if not (chosen & (swings > at_rest * sizes)).any():
        if follower.is_held_back and not evidence.is_idle:
            return None
        kind, words = Label.EQUILIBRIUM, "an equilibrium"
    else:
        laps = returns(follower, window, chosen)
        change = np.abs(swings - evidence.swings(earlier)) / np.maximum(swings, STILL * sizes)
        drift = np.max(change, where=chosen, initial=0)
        if loops := laps.exact_loops(10 * evidence.exact):
            kind, words = Label.LIMIT_CYCLE, f"a cycle of period {laps.period(loops):.6g}"
        elif not irregular_too or drift > MARGINS[Label.CHAOS].extreme:
            return None
        elif parting := twins.exponent(follower, window, chosen, follower.steps_of_solver // 2):
            kind, words = Label.CHAOS, f"chaos with the exponent {parting.value:.2g}"
        elif drift <= SAME_STATE and len(laps.times) >= LEAST_LAPS and _fills(laps.closing(0.01)):
            kind, words = Label.TORUS, "a torus"
        else:
            return None
    if not _attracts(evidence, kind, chosen, lost):
        return None
    return Ending(kind, tuple((~lost).tolist()), f"{words} with {described(evidence, lost)}")


def _fills(closing: list[int]) -> bool:
    """Whether it is far from every cycle of a few loops, which it might be creeping towards."""
    return min(closing, default=np.inf) > 8


def _attracts(evidence: Evidence, kind: Label, chosen: np.ndarray, lost: np.ndarray) -> bool:
    """Whether it is more than the place where rounding, or an underflow, has left the orbit."""
    follower, window, _ = evidence
    rates = losses.growth_rates(follower, window, lost, None)
    if (rates.value + 2 * rates.error > 0).any():
        return False
    if kind == Label.CHAOS or not follower.equations.model.discrete:
        return True
    copy = follower.moved(0 * follower.u)
    return twins.parting_time(copy, window, chosen, LEAST_STEPS) is None


def described(evidence: Evidence, lost: np.ndarray | bool = False) -> str:
    """The states of the latest window, in a few words."""
    window, sizes = evidence.window, evidence.sizes()
    turning = evidence.follower.equations.angles & (window.swing > 2 * np.pi)
    lost, parts = np.broadcast_to(lost, sizes.shape), []
    for row, name in enumerate(evidence.names):
        low, high = window.low[row], window.high[row]
        if lost[row] or turning[row]:
            parts.append(f"{name} {'lost' if lost[row] else 'turning'}")
        elif high - low <= SAME_STATE * sizes[row]:
            parts.append(f"{name} = {high:.6g}")
        else:
            parts.append(f"{name} from {low:.4g} to {high:.4g}")
    return ", ".join(parts[:MOST_NAMED] + ["..."] * (len(parts) > MOST_NAMED))
