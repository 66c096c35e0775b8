"""Whether a trajectory that is settling on a root will get there without setting off an event."""

import jax
import jax.numpy as jnp

from sweeps.backend.stages import Flags, PerState
from sweeps.classify.flows.roots import Root
from sweeps.classify.scales import SAME_RATE
from sweeps.dynamics.field import levels
from sweeps.dynamics.filippov import ON
from sweeps.integrate.flows.flow import Flow, Inputs

CLEARANCE = 10.0  # times the trajectory's own offset, which may grow before it decays


def is_clear(
    flow: Flow,
    inputs: Inputs,
    root: Root,
    u: PerState,
    velocity: PerState,
    offset: PerState,
    scale: PerState,
) -> Flags:
    """Each condition must keep its sign within `offset` of the root, or only tend to zero there."""
    count = len(flow.model.conditions)
    t = jnp.zeros((count, u.shape[-1])) + inputs.schedule.rest

    def level(u: PerState) -> PerState:
        return levels(flow.model, t, [u] * count, inputs.params)

    at_root, pull = jax.vjp(level, root.u)
    slopes = jnp.abs(jax.vmap(pull)(jnp.eye(count)[..., None] * jnp.ones_like(t))[0])
    now, speed = jax.jvp(level, (u,), (velocity,))
    reach = jnp.maximum((slopes * offset).sum(axis=1), jnp.abs(now - at_root))
    # A threshold at the root itself is never reached along a real mode.
    rounding = ON * (slopes * scale).sum(axis=1)
    rates = jnp.concatenate([jnp.where(root.frequency == 0, root.rate, jnp.nan)[None], root.growth])
    along = jnp.abs(speed - rates[:, None] * now) <= -SAME_RATE * rates[:, None] * jnp.abs(now)
    tends = (jnp.abs(at_root) <= rounding) & (along.any(axis=0) | (speed == 0))
    return ((jnp.abs(at_root) >= CLEARANCE * reach) | tends).all(axis=0)
