import jax
import numpy as np
import pytest

from emjax._kernels.cholesky import cholesky_and_inverse


@pytest.mark.parametrize("d", [1, 5, 16, 17, 70])
def test_factors_match_lapack(d, x64):
    roots = np.random.default_rng(d).standard_normal((3, d, 2 * d))
    matrices = roots @ roots.mT
    lower, inverse = cholesky_and_inverse(matrices)
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrices), atol=1e-11)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-11)


def test_an_indefinite_matrix_spoils_only_itself():
    _, inverse = cholesky_and_inverse(np.float32([[[1, 2], [2, 1]], [[4, 0], [0, 4]]]))
    assert not np.isfinite(inverse[0]).all()
    np.testing.assert_array_equal(inverse[1], np.eye(2) / 2)


@pytest.mark.parametrize("d", [1, 6])
def test_the_derivative_matches_finite_differences_of_lapack(d, x64):
    def by_lapack(matrices):
        lower = np.linalg.cholesky(matrices.mT)  # which reads the upper triangle, as emjax does
        return np.stack([lower, np.linalg.inv(lower)])

    roots, change = np.split(np.random.default_rng(d).standard_normal((3, d, 3 * d)), [2 * d], 2)
    matrices, step = roots @ roots.mT, 1e-6
    expected = by_lapack(matrices + step * change) - by_lapack(matrices - step * change)
    _, found = jax.jvp(cholesky_and_inverse, (matrices,), (change,))
    np.testing.assert_allclose(found, expected / (2 * step), atol=1e-6)
