import jax
import numpy as np
import pytest

from sweeps.numerics.newton import NewtonEquations, implicit_step, least_squares_step, newton


def square_roots(a, active):
    def linearise(state):
        x, a, _ = state
        return NewtonEquations(x**2 - a, 2 * x[None], x)

    def move(state, equations, step):
        x, a, steps = state
        return (x + equations.unit * step, a, steps + 1), abs(step[0]) < 1e-9, x[0] < 0

    return newton(linearise, move, (0 * a + 1, a, np.zeros(a.shape)), 20, active)


@pytest.mark.parametrize("run", [square_roots, jax.jit(square_roots)])
def test_each_lane_converges_quadratically_or_stops_by_itself(run):
    a = np.array([[1, 2, 1e4, -3, np.nan, 1e40, 5]])
    with jax.enable_x64(True):
        (x, _, steps), converged = jax.tree.map(np.asarray, run(a, np.arange(7) < 6))
    assert converged.tolist() == [True] * 3 + [False] * 4
    np.testing.assert_allclose(x[0, :3], np.sqrt(a[0, :3]), rtol=1e-15)
    assert steps[0].tolist() == [1, 5, 12, 2, 1, 20, 0]


def test_a_shifted_step_is_implicit_euler_and_keeps_a_conserved_total():
    jacobian = np.array([[-1, 2, np.nan], [1, -2, 5], [np.nan, 1, 1]])[..., None] * np.ones(2)
    u, fixed = np.array([[3.0], [1e-3], [1]]), np.array([[False], [False], [True]])
    value = np.array([[-2.998], [2.998], [np.nan]]) * np.ones(2)
    moved = u + u * implicit_step(NewtonEquations(value, jacobian, u, fixed, np.array([2, 1e-7])))
    euler = np.linalg.solve(np.eye(2) - jacobian[:2, :2, 0] / 2, u[:2, 0])
    np.testing.assert_allclose(moved[:, 0], [*euler, 1])
    np.testing.assert_allclose(moved[:, 1], [3.001 * 2 / 3, 3.001 / 3, 1], rtol=1e-6)


def test_dropping_stopped_lanes_changes_no_lane():
    a = np.geomspace(1e-14, 1e14, 500)[None]
    (x, _, steps), converged = square_roots(a, np.arange(500) != 250)
    assert 0 < converged.sum() < 499 and steps[0, 250] == 0
    for lane in range(1, 500, 37):
        (alone, _, count), has_root = square_roots(a[:, [lane]], None)
        assert (alone[0, 0], count[0, 0], has_root[0]) == (
            x[0, lane],
            steps[0, lane],
            converged[lane],
        )


def test_on_a_line_of_roots_the_step_goes_to_the_nearest():
    jacobian = np.array([[[1, 1], [1, 0]], [[2, 0], [2, 4.0]]])
    step = least_squares_step(
        NewtonEquations(np.array([[1, 1], [2, 2.0]]), jacobian, np.ones((2, 2)))
    )
    np.testing.assert_allclose(step, [[-0.5, -1], [-0.5, -0.5]], rtol=1e-2)
    np.testing.assert_allclose(step[:, 0].sum(), -1, rtol=1e-12)
