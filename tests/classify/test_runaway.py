import jax.numpy as jnp
import numpy as np

import sweeps
from sweeps.classify.flows import runaway
from sweeps.grid import freeze_model
from sweeps.integrate.flows.flow import Flow
from tests.classify.summaries import FLOW, INPUTS, WINDOW, changed, check

BRAKES = "crowding", "far_brake", "depletion", "damping", "cull", "never_quickens"


def cull(t, u, p):
    return {"y": u.y * (1 - p.cull)}


@sweeps.model(
    states=dict.fromkeys(("y", "x", "v", "w"), 1),
    params=dict.fromkeys(BRAKES, 0) | {"ceiling": 1e60},
    signed=True,
    events=[
        sweeps.when(lambda t, u, p: u.x - 0.5, cull),
        sweeps.when(lambda t, u, p: u.y - p.ceiling, lambda t, u, p: {"w": 0.0}),
    ],
)
def tightening_spring(t, u, p):
    """`y` feeds on `w`, and sets the frequency of `x` and `v`."""
    frequency = jnp.where(p.never_quickens > 0, 1e3, jnp.sqrt(u.y))
    return (
        u.y * (u.w - p.crowding * u.y) + u.x,
        frequency * u.v,
        -frequency * u.x - p.damping * u.y**2 * u.v,
        -p.far_brake * u.y**2 - p.depletion * u.y * u.w + (p.depletion == 0) * (1 - u.w),
    )


def test_a_climb_is_checked_once_half_the_work_is_done():
    def is_due(inputs, window):
        return runaway.screen(FLOW, inputs, window)[1].agenda[0][0]

    climbing = {"memory.size": (1e6, 1), "memory.notes.first_size": 1, "num_steps": 600_000}
    window = changed(WINDOW, climbing | {"run.num_steps": 324})
    cases = {
        "late": (True, {}),
        "early": (False, {"window.num_steps": 400_000}),
        "not far from its start": (False, {"window.memory.notes.first_size": 1e3}),
        "it has been larger": (False, {"window.previous.largest": 1e7}),
        "it changes sign": (False, {"window.low": -1}),
        "a window that was cut short": (False, {"window.run.num_steps": 100}),
    }
    check(is_due, {"inputs": INPUTS, "window": window}, cases)


def test_a_term_that_is_negligible_now_may_stop_a_climb():
    flow = Flow(freeze_model(tightening_spring))
    climb = runaway.Ascent(
        climbing=np.arange(4) == 0,
        rate=np.array([1.0, 0, 0, 0]),
        low=np.array([5e5, -1, -1, 0.999]),
        high=np.array([1e6, 1, 1, 1]),
    )

    def having(**values):
        return {"inputs.params": list((dict(tightening_spring.params) | values).values())}

    inputs = INPUTS._replace(params=np.array(having()["inputs.params"]), initial=np.ones(4))
    cases = {
        "nothing does": (True, {}),
        "its own crowding": (False, having(crowding=1e-30)),
        "a state that it will move": (False, having(far_brake=1e-50)),
        "a store that it will use up": (False, having(depletion=1e-30)),
        "a term that will change the motion": (False, having(damping=1e-50)),
        "a slight loss at ever more events": (False, having(cull=1e-9)),
        "an event that is yet to fire": (False, having(ceiling=1e20)),
        "more steps would reach the bound": (False, having(never_quickens=1)),
        "its store is running down": (False, {"climb.rate": (1, 0, 0, -0.1)}),
        "it has grown faster than the equations explain": (False, {"climb.rate": (3, 0, 0, 0)}),
    }
    given = {"inputs": inputs, "climb": climb}
    check(lambda inputs, climb: runaway.is_unchecked(flow, inputs, climb), given, cases)
