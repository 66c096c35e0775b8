"""What an orbit has ended up doing, for when that is not what was claimed."""

from typing import NamedTuple

import numpy as np

from sweeps.labels import Label
from sweeps.verification import losses, twins
from sweeps.verification.objections import EXACT_GAP, MARGINS, STATE_RTOL, OrbitSoFar
from sweeps.verification.recurrence import SectionReturns, returns

MIN_ENDING_STEPS = 2**13  # before a slow drift can be told from none
MIN_TORUS_RETURNS, FEW_LOOPS = 100, 8
MAX_DESCRIBED_STATES = 4


class Ending(NamedTuple):
    """An attractor that the orbit has reached beyond doubt."""

    kind: Label
    survives: tuple[bool, ...]
    words: str

    def is_like(self, other: "Ending") -> bool:
        return (self.kind, self.survives) == (other.kind, other.survives)


def ending(evidence: OrbitSoFar, irregular_too: bool) -> Ending | None:
    """None while the orbit may still be in a transient.

    Chaos and tori count only if `irregular_too`, since a transient can pass for either for long.
    """
    follower, window, earlier = evidence
    lost = losses.is_fading(follower, window, earlier, losses.GONE_SHARE)
    chosen = ~lost & ~(follower.unread & (window.swing > earlier.swing))
    swings, sizes = evidence.swings(window), evidence.sizes()
    long_enough = follower.steps >= MIN_ENDING_STEPS or follower.method.implicit or evidence.is_idle
    if not long_enough or not chosen.any() and not lost.any():
        return None
    at_rest = STATE_RTOL if follower.zigzags else EXACT_GAP
    if not (chosen & (swings > at_rest * sizes)).any():
        if follower.is_held_back and not evidence.is_idle:
            return None
        kind, words = Label.EQUILIBRIUM, "an equilibrium"
    else:
        section = returns(follower, window, chosen)
        drift = np.max(evidence.swing_changes(), where=chosen, initial=0)
        if loops := section.exact_loops(10 * evidence.exact):
            kind, words = Label.LIMIT_CYCLE, f"a cycle of period {section.period(loops):.6g}"
        elif not irregular_too or drift > MARGINS[Label.CHAOS].extreme:
            return None
        elif parting := twins.exponent(follower, window, chosen, follower.steps_of_solver // 2):
            kind, words = Label.CHAOS, f"chaos with the exponent {parting.value:.2g}"
        elif drift <= STATE_RTOL and _fills_a_curve(section):
            kind, words = Label.TORUS, "a torus"
        else:
            return None
    if not _attracts(evidence, kind, chosen, lost):
        return None
    return Ending(kind, tuple((~lost).tolist()), f"{words} with {described(evidence, lost)}")


def _fills_a_curve(section: SectionReturns) -> bool:
    """Whether it is far from every cycle of a few loops, which it might be creeping towards."""
    loops = min(section.closing(10 * STATE_RTOL), default=np.inf)
    return len(section.times) >= MIN_TORUS_RETURNS and loops > FEW_LOOPS


def _attracts(evidence: OrbitSoFar, kind: Label, chosen: np.ndarray, lost: np.ndarray) -> bool:
    """Whether it is more than the place where rounding, or an underflow, has left the orbit."""
    follower, window, _ = evidence
    rates = losses.growth_rates(follower, window, lost, None)
    if (rates.value + 2 * rates.error > 0).any():
        return False
    if kind == Label.CHAOS or not follower.equations.model.discrete:
        return True
    copy = follower.moved(0 * follower.u)
    return twins.parting_time(copy, window, chosen, MIN_ENDING_STEPS) is None


def described(evidence: OrbitSoFar, lost: np.ndarray | bool = False) -> str:
    """The states of the latest window, in a few words."""
    window, sizes, turning = evidence.window, evidence.sizes(), evidence.turning
    lost, parts = np.broadcast_to(lost, sizes.shape), []
    for row, name in enumerate(evidence.names):
        low, high = window.low[row], window.high[row]
        if lost[row] or turning[row]:
            parts.append(f"{name} {'lost' if lost[row] else 'turning'}")
        elif high - low <= STATE_RTOL * sizes[row]:
            parts.append(f"{name} = {high:.6g}")
        else:
            parts.append(f"{name} from {low:.4g} to {high:.4g}")
    return ", ".join(parts[:MAX_DESCRIBED_STATES] + ["..."] * (len(parts) > MAX_DESCRIBED_STATES))
