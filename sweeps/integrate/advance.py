"""The step loop: run a pool of lanes for a round, and report what they did."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweeps.integrate import observers, ring
from sweeps.integrate.observers import Extent, Returns, Section
from sweeps.integrate.segment import Segment
from sweeps.integrate.stepper import Lane, Setup, Stepper
from sweeps.numerics.lanes import choose, fence

ACCELERATOR_STRIDE = 16  # steps between two looks at whether any lane is active; each is a sync
# A round's last steps stop short of a surface: a return map has no derivative at a corner.
SHORT_OF_CORNER = 2
FLAT = 1e-3  # of the tolerance: a state that changes less in a step is sliding


class Orders(NamedTuple):
    """When a lane stops: after `steps` attempts, at time `until`, or at its first near return."""

    steps: Any
    until: Any
    stop_on_return: Any


class Report(NamedTuple):
    """What a round did."""

    lane: Lane
    steps: Any
    finite: Any  # the last trial step was
    extent: Extent
    returns: Returns
    first_f: Any  # the derivative at its start
    strobe: Any  # forced models: the latest (t, y) on a multiple of the period
    sides: Any = None  # of the model's surfaces, at the end


def advance(
    stepper: Stepper, exact: bool, lane: Lane, setup: Setup, section: Section, orders: Orders
) -> Report:
    """Step every lane until its orders say to stop. `exact` measures the extent between steps."""
    n = stepper.n
    lane = stepper.init(lane, setup)
    along = section.weight**2 * lane.f[:n]
    normal = jnp.where(jnp.any(section.normal != 0, axis=0), section.normal, along)
    section = section._replace(normal=normal)
    anchor_past = None
    if lane.ring is not None and not stepper.forced:
        anchor_past = stepper.past(setup, ring.span(lane.ring), lane.t - stepper.delays(setup))

    def is_active(report: Report, until: Array) -> Array:
        return (
            (report.steps < orders.steps) & (report.lane.t < until) & stepper.has_room(report.lane)
        )

    def one_step(carry: tuple) -> tuple:
        (lane, steps, finite, extent, returns, _, strobe, _), until, active = carry
        step = stepper.step(lane, setup, until, steps + SHORT_OF_CORNER < orders.steps)
        piece = Segment(*(part[:n] for part in step.piece))
        if not exact:
            piece = piece._replace(bulge=jnp.zeros_like(piece.start))
        end = step.trial.y[:n]
        taken = active & step.good

        if stepper.forced:
            met, t, y = step.strobe, step.end, end
            strobe = choose(taken & met, (t, y), strobe)
        else:
            met, s = observers.crossing(section, piece)
            t, y = lane.t + s * step.h, fence(piece.at(s))
        distance = observers.squared_distance(y - section.y, section.weight)
        if anchor_past is not None and step.span is not None:
            then = t - stepper.delays(setup)
            within = ((then - lane.t) / step.h)[:, None]  # a short delay ends within this step
            past = stepper.past(setup, step.span, then)[:, :n]
            moved = jnp.where(within > 0, piece.at(within), past) - anchor_past[:, :n]
            distance += sum(observers.squared_distance(lag, section.weight) for lag in moved)
        reach = observers.squared_distance(end - section.y, section.weight)
        reach = jnp.where(taken, jnp.maximum(returns.reach, reach), returns.reach)
        allowed = section.near**2 * reach
        if stepper.forced:  # its orbit may be a point
            allowed += (section.near**2 / 3 + observers.NOISE * setup.rtol) ** 2
        waiting = ~orders.stop_on_return | (returns.count == 0)
        near = fence(taken & met & waiting & (distance <= allowed))
        returns = observers.note_return(returns._replace(reach=reach), near, t, y, distance)

        # To stop on a return, drop the step that passed it and aim the next one at it.
        until = jnp.where(near & orders.stop_on_return, t, until)
        taken = fence(taken & (step.end <= until))
        tolerance = stepper.tolerance(setup, jnp.abs(end))
        if exact and stepper.jumps:  # a maximum may be a corner, or the start of a plateau
            slopes = piece.first_slope, piece.last_slope, step.h * step.trial.f[:n]
            first, last, after = (jnp.where(jnp.abs(s) > FLAT * tolerance, s, 0) for s in slopes)
            piece = piece._replace(first_slope=first, last_slope=last)
            corner = (
                (jnp.maximum(first, last) > observers.NOISE * tolerance) & (last > 0) & (after <= 0)
            )
            extent = extent._replace(peaks=extent.peaks + (taken & corner))
        extent = observers.extend(extent, piece, step.h, setup.log, tolerance, taken)
        report = Report(
            stepper.commit(lane, setup, step, active, taken),
            steps + active,
            jnp.where(active, step.finite, finite),
            extent,
            returns,
            None,
            strobe,
        )
        return report, until, is_active(report, until)

    def several_steps(carry: tuple) -> tuple:
        return lax.fori_loop(0, ACCELERATOR_STRIDE, lambda _, c: one_step(c), carry)

    report = Report(
        lane,
        jnp.zeros_like(orders.steps),
        jnp.ones_like(orders.stop_on_return),
        observers.start_extent(lane.y[:n], exact),
        observers.start_returns(section),
        None,
        (section.t, section.y) if stepper.forced else None,
    )
    wide = len(lane.t) > 1024
    report, _, _ = lax.while_loop(
        lambda carry: jnp.any(carry[-1]),
        several_steps if wide else one_step,
        (report, orders.until, is_active(report, orders.until)),
    )
    returns = report.returns
    reach, worst, best = (jnp.sqrt(d) for d in (returns.reach, returns.worst, returns.best))
    returns = returns._replace(reach=reach, worst=worst, best=best)
    report = report._replace(returns=returns, first_f=lane.f[:n], sides=report.lane.sides)
    return report._replace(lane=stepper.stored(report.lane))
