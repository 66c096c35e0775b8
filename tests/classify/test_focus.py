import jax.numpy as jnp
import numpy as np
from pytest import approx

from sweeps.classify.flows import focus
from sweeps.labels import Label, Reason
from tests.classify.summaries import FOCUS, NAN, REVOLUTION, check, pair


def landau(a, b, c=0.0, r=0.1):
    """A revolution of the map r -> r exp(a + b r^2 + c r^4)."""
    factor = np.exp(a + b * r**2 + c * r**4)
    slope = factor * (1 + 2 * b * r**2 + 4 * c * r**4)
    return {"revolution.gap": (r * factor - r, 0), "revolution.tangents": [[slope], [0]]}


def test_a_revolution_must_fit_the_amplitude_equation_of_its_focus():
    def spiral(revolution, root):
        found = focus.spiral_of(revolution, revolution.u, root)
        return found.fits, found.rate

    cases = {
        "cubic": ((True, approx(-2e-3)), landau(-1e-3, -0.1)),
        "a quintic term could hide a cycle": ((False, approx(-2e-3)), landau(-1e-3, 0.9, -100)),
        "another focus's rate": ((False, approx(-4e-3)), landau(-3e-3, -0.1)),
        "out of tune": ((False, approx(-2e-3)), landau(-1e-3, -0.1) | {"root.frequency": 7}),
    }
    check(spiral, {"revolution": REVOLUTION, "root": FOCUS}, cases)


def test_where_a_spiral_ends():
    def judge(spiral, root):
        decided, found = focus.judge(spiral, root)
        return tuple(jnp.where(decided, found[name], -1) for name in ("attractor", "reason"))

    spiral = focus.Spiral(
        True, radius=0.05, rate=-2e-3, swing=pair(0.1), growth_rate=pair(0.0, -1.0)
    )
    stable, none = (Label.EQUILIBRIUM, Reason.STABLE_ROOT), (-1, -1)
    lost = {"root.missing": (0, 1), "root.lost": (0, 1), "root.invasion_rate": (NAN, -1)}
    cases = {
        "a stable focus": (stable, {}),
        "a Hopf point": ((Label.EQUILIBRIUM, Reason.MARGINAL), {"root.rate": 0}),
        "no fit": (none, {"spiral.fits": False}),
        "outwards": (none, {"spiral.rate": 1e-3}),
        "no root": (none, {"root.rate": NAN}),
        "a cycle too faint for revolutions": (
            (Label.LIMIT_CYCLE, Reason.MARGINAL),
            {"root.rate": 1e-8},
        ),
        "a cycle that revolutions can find": (none, {"root.rate": 1e-3}),
        "too far out to scale down": (none, {"root.rate": 1e-8, "spiral.radius": 0.5}),
        "a population falls": (stable, lost),
        "but not as at the focus": (none, lost | {"spiral.growth_rate": (0, -0.1)}),
        "it can invade": (
            none,
            lost | {"root.invasion_rate": (NAN, 1), "spiral.growth_rate": (0, 1)},
        ),
    }
    check(judge, {"spiral": spiral, "root": FOCUS}, cases)
