"""Whether a trajectory that is settling on a root will get there without setting off an event."""

import jax
import jax.numpy as jnp

from sweeps.backend.stages import Flags, PerState
from sweeps.classify.flows.roots import Root
from sweeps.classify.thresholds import SAME_RATE
from sweeps.dynamics.field import event_levels
from sweeps.dynamics.filippov import ON_SURFACE
from sweeps.integrate.flows.flow import Flow, FlowInputs

CLEARANCE = 10.0  # times the trajectory's offset, which may grow before it decays


def is_clear_of_events(
    flow: Flow,
    inputs: FlowInputs,
    root: Root,
    u: PerState,
    velocity: PerState,
    offset: PerState,
    scale: PerState,
) -> Flags:
    """Each condition must keep its sign within `offset` of the root, or only tend to zero there."""
    count = len(flow.model.conditions)
    t = jnp.zeros((count, u.shape[-1])) + inputs.schedule.autonomous_time

    def level(u: PerState) -> PerState:
        return event_levels(flow.model, t, [u] * count, inputs.params)

    at_root, vjp = jax.vjp(level, root.u)
    gradients = jnp.abs(jax.vmap(vjp)(jnp.eye(count)[..., None] * jnp.ones_like(t))[0])
    now, speed = jax.jvp(level, (u,), (velocity,))
    variation = jnp.maximum((gradients * offset).sum(axis=1), jnp.abs(now - at_root))
    # A threshold at the root itself is never reached along a real mode.
    is_on_threshold = jnp.abs(at_root) <= ON_SURFACE * (gradients * scale).sum(axis=1)
    leading_real = jnp.where(root.frequency == 0, root.rate, jnp.nan)
    rates = jnp.concatenate([leading_real[None], root.invasion_rate])[:, None]
    follows_mode = jnp.abs(speed - rates * now) <= -SAME_RATE * rates * jnp.abs(now)
    tends_to_zero = is_on_threshold & (follows_mode.any(axis=0) | (speed == 0))
    return ((jnp.abs(at_root) >= CLEARANCE * variation) | tends_to_zero).all(axis=0)
