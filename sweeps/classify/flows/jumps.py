"""Where the next lap of shooting starts: Newton's step, kept to where the orbit is heading."""

import jax.numpy as jnp

from sweeps.backend.lanes import fence
from sweeps.backend.stages import Flags, Lanes, PerState, StateFlags
from sweeps.classify.flows import monodromy
from sweeps.classify.flows.floquet import Orbit, Trial
from sweeps.classify.flows.monodromy import Aim, Lap
from sweeps.classify.flows.windows import is_followed
from sweeps.classify.scales import CLOSED, FINER, SMALL, TIGHTEST_RTOL
from sweeps.integrate.flows import solvers
from sweeps.integrate.flows.flow import Flow, Inputs
from sweeps.integrate.flows.observers import Section
from sweeps.integrate.flows.runs import Run
from sweeps.integrate.flows.stepper import Tolerance

SPARE_STEPS = 32  # a lap may take twice the steps expected, and these
FAR = 0.03  # of the radius: after a longer jump the next is still above `CLOSED`
LONGEST_JUMP = 0.5  # of the orbit's radius, so that none passes its centre
FORCED_RADIUS = 0.2  # the least radius that limits a jump, as a forced orbit may be a point
MOST_FACTOR = 3.0  # by which a jump may change a population that is not on its way out
JUMP_ERROR = 1e-3  # of the radius: a lap whose error could move the jump further makes none
SHORT_JUMP = 0.05  # of the radius: a longer one is checked for cycles that it may have passed
JUMP_MISFIT = 0.5  # of the drift, which must bend by its whole size to hide a pair of cycles


def drift_along(lap: Lap, aim: Aim, orbit: Orbit, survives: StateFlags, jump: PerState) -> Lanes:
    """How far a lap moves along its slowest mode, in lengths of a jump in the states."""
    jump = jump / lap.unit
    along = lap.dot(aim.step, jump, survives) / lap.dot(jump, jump, survives)
    return jnp.sqrt((1 - orbit.multiplier) ** 2 + orbit.turn**2) * along


def has_overshot(trial: Trial, orbit: Orbit, drift: Lanes) -> Flags:
    """Whether the last jump may have passed a cycle: the drift along it is no gentle parabola."""
    first, last = trial.last.multiplier - 1, orbit.multiplier - 1  # the drift's slopes
    misfit = jnp.abs(drift - trial.drift - (first + last) / 2)
    bend = jnp.abs(last - first) / 4  # twice its height above its chord
    return jnp.maximum(misfit, bend) > JUMP_MISFIT * jnp.maximum(
        jnp.abs(trial.drift), jnp.abs(drift)
    )


def following(
    flow: Flow,
    inputs: Inputs,
    run: Run,
    trial: Trial,
    lap: Lap,
    aim: Aim,
    orbit: Orbit,
    survives: StateFlags,
    one_sided: StateFlags,
    going: Flags,
) -> tuple[Trial, tuple[Tolerance, Section, Lanes]]:
    """The next lap starts from this one's end, and jumps if this one was accurate enough."""
    end, log, rtol = run.now.lane.y[: flow.n], flow.log(inputs), run.tolerance.rtol
    margin, room = jnp.abs(orbit.margin), jnp.maximum(orbit.radius, FORCED_RADIUS * flow.forced)
    length = jnp.sqrt(lap.dot(aim.jump, aim.jump, survives))
    tame = jnp.isfinite(aim.jump) & (~survives | ~flow.populations | (jnp.abs(lap.growth) < 1))
    accurate = going & (rtol <= JUMP_ERROR * margin * jnp.minimum(room, 1)) & tame.all(axis=0)
    share = fence(jnp.where(accurate, jnp.fmin(1, LONGEST_JUMP * room / length), 0))
    jump = jnp.where((share > 0) & is_followed(flow, trial.peak), share * aim.jump, 0)
    least = jnp.where(aim.vanishing, SMALL, 1 / MOST_FACTOR)
    if inputs.laws is not None:  # all of it is shortened alike, or a total would change
        change = jump * jnp.where(flow.populations, 1 / (1 + lap.gap), one_sided * lap.unit / end)
        allowed = jnp.where(change < 0, least - 1, MOST_FACTOR - 1) / change
        jump *= jnp.where(inputs.laws.any(axis=0) & (allowed > 0), allowed, 1).min(
            axis=0, initial=1
        )
    factor = jnp.clip(1 + jump / (1 + lap.gap), least, MOST_FACTOR)
    factor = jnp.where(jnp.isnan(factor), 1, factor)
    # A signed state that keeps its sign may be unable to change it, so no jump does.
    shifted = end + jump * lap.unit
    shifted = jnp.where(one_sided & (shifted / end < SMALL), SMALL * end, shifted)
    y = fence(
        jnp.where(flow.populations, jnp.where(log, end + jnp.log(factor), end * factor), shifted)
    )

    # The lap's own error, magnified by 1 / margin, must stay well below what counts as closed.
    needed = CLOSED / 5 * jnp.minimum(orbit.radius, 1) * margin
    needed = jnp.where(trial.held > 0, jnp.minimum(needed, FINER * trial.held), needed)
    finer = jnp.fmin(jnp.minimum(rtol, trial.rtol), jnp.maximum(needed, TIGHTEST_RTOL))
    finer = jnp.where((rtol > trial.rtol) & (share * length > FAR * room), rtol, finer)
    moved = fence(flow.wrapped(flow.states(inputs, y) - lap.u))
    drift = drift_along(lap, aim, orbit, survives, moved)
    trial = trial._replace(
        basis=monodromy.basis_across(
            flow, jnp.where(survives, run.section.weight * run.now.lane.f[: flow.n], 0)
        ),
        last=orbit,
        drift=jnp.where(share * length > SHORT_JUMP * room, drift, jnp.nan),
        jump=moved,
        jumped=trial.jumped | (jnp.abs(jump) > CLOSED * orbit.radius).any(axis=0),
    )
    section = Section(
        run.now.lane.t, y, jnp.where(aim.vanishing, 0, run.section.weight), run.section.near
    )
    return trial, (
        run.tolerance._replace(rtol=finer),
        section,
        allowance(flow, run.now.steps, rtol, finer),
    )


def allowance(flow: Flow, steps: Lanes, rtol: Lanes, next_rtol: Lanes) -> Lanes:
    more = jnp.exp(
        jnp.log((rtol / next_rtol).astype(jnp.float32)) / solvers.error_order(flow.method)
    )
    return 2 * steps * more + SPARE_STEPS
