from sweeps.backend.stages import Go
from sweeps.classify.flows import equilibrium, slow_manifold
from sweeps.classify.flows.roots import Guess
from tests.classify.summaries import FLOW, INPUTS, WINDOW, check, pair, results


def test_a_trial_waits_for_a_long_slow_run():
    slow = {"window.velocity": 1e-3, "window.run.extent.peaks": 0}
    cases = {
        "creeping": (slow_manifold.FOLLOW, slow),
        "too early": (Go.AGENDA, slow | {"window.num_steps": 64}),
        "moving": (Go.AGENDA, slow | {"window.velocity": 1}),
        "swinging": (Go.AGENDA, slow | {"window.run.extent.peaks": 10}),
    }
    given = {"inputs": INPUTS, "window": WINDOW}
    check(lambda inputs, window: slow_manifold.screen(FLOW, inputs, window)[1], given, cases)


def test_a_stride_follows_one_slow_mode_and_stops_short_of_the_root():
    """The model's slow curve is y = x, and its root is at 2."""

    def stride(inputs, guess):
        start = equilibrium.Approach.at_point(guess, guess.u, 0 * guess.u, False)
        moved, going = slow_manifold.stride(FLOW, inputs, start)
        return going, moved.u

    given = {"inputs": INPUTS, "guess": Guess(pair(0.0), pair(1.5), pair(0.0), pair(2.0), None)}
    stopped = {
        "off the curve": {"guess.u": (1.5, 1.2)},
        "two modes of like speed": {"inputs.params": (0.5, 1)},
        "the fast mode grows": {"inputs.params": (1e-3, -1)},
        "one state is left": {"guess.u": (1.5, 0), "guess.largest": (2, 0)},
    }
    (going, (x, y)), *others = results(stride, given, [{}, *stopped.values()])
    assert going and 1.6 < x < 1.8 and abs(y - x) < 1e-3
    assert not [name for name, (going, _) in zip(stopped, others, strict=True) if going]
