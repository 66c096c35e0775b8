import numpy as np
from pytest import approx

from sweeps.classify.flows import monodromy
from tests.classify.summaries import REVOLUTION, check, pair


def aim(revolution, outward):
    found = monodromy.newton_step(revolution, outward, np.ones((2, 1), bool))
    return found.from_start, found.period, found.multiplier, found.vanishing[0]


def expect(step, period, multiplier, vanishing=False):
    return approx(step), approx(period), approx(multiplier), vanishing


def test_newton_finds_the_fixed_point_of_a_linear_poincare_map():
    gap = {"revolution.gap": (0.01, 0)}
    falling = {"revolution.gap": (-0.5, 0), "revolution.log_growth": (np.log(0.5), 0)}
    cases = {
        "attracting": (expect([0.02, 0], 1, 0.5), gap),
        "flipping": (
            expect([0.01 / 1.5, 0], 1, -0.5),
            gap | {"revolution.tangents": [[-0.5], [0]]},
        ),
        "sheared": (expect([0.02, 0], 0.94, 0.5), gap | {"revolution.tangents": [[0.5], [3]]}),
        "past the section": (expect([0.02, 0], 0.9, 0.5), {"revolution.gap": (0.01, 0.1)}),
        "away from a repelling one": (
            expect([0.02, 0], 1, 1.5),
            gap | {"revolution.tangents": [[1.5], [0]]},
        ),
        "a population heads for zero": (expect([-1, 0], 1, 0.5, True), falling),
        "or for a lower level": (
            expect([-0.625, 0], 1, 0.2),
            falling | {"revolution.tangents": [[0.2], [0]]},
        ),
    }
    check(aim, {"revolution": REVOLUTION, "outward": pair(0.1, 0.0)}, cases)


def test_a_forced_map_has_no_trivial_multiplier_and_keeps_its_period():
    revolution = REVOLUTION._replace(
        basis=np.eye(2, dtype=bool), tangents=np.diag([0.5, -0.9]), gap=pair(0.19)
    )
    cases = {
        "the largest in size": (expect([0.38, 0.1], 1, -0.9), {}),
        "a complex pair": (
            expect([0.076, 0.228], 1, 0.5j),
            {"revolution.tangents": [[0, -0.5], [0.5, 0]]},
        ),
    }
    check(aim, {"revolution": revolution, "outward": pair(0.1, 0.0)}, cases)
