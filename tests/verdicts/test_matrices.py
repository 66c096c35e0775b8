import numpy as np
import pytest

from sweeps.verdicts import matrices


def sample(n):
    """Random matrices of many scales, some with repeated or widely spread eigenvalues."""
    rng = np.random.default_rng(n)
    units = 10 ** rng.uniform(-6, 6, (n, 1, 2000))
    found = rng.normal(size=(n, n, 2000)) * units / units.swapaxes(0, 1)
    found[..., :100] = np.eye(n)[..., None] + np.triu(np.ones((n, n)), 1)[..., None]
    found[0, :, 100:200] *= 1e7
    return found


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_the_rightmost_eigenvalue_is_lapack_s(n):
    with np.errstate(all="ignore"):
        ours = matrices.eigenvalues(sample(n))
    theirs = np.linalg.eigvals(np.moveaxis(sample(n), -1, 0)).T + 0j
    np.testing.assert_allclose(
        matrices.best(ours, ours.real), matrices.best(theirs, theirs.real), rtol=1e-7
    )


@pytest.mark.parametrize("n", [1, 2, 3])
def test_solve_and_what_is_not_finite(n):
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(n, n, 50)), rng.normal(size=(n, 50))
    np.testing.assert_allclose(matrices.solve(matrix, (matrix * x).sum(axis=1)), x, rtol=1e-9)
    matrix[0, 0, 0] = np.nan
    with np.errstate(all="ignore"):
        assert np.isnan(matrices.eigenvalues(matrix)).any(axis=0).tolist() == [True] + [False] * 49
