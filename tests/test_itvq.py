import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from emjax import itvq
from tests.helpers import KEY, cloud, squared_distances


def divergence(x, centers, bandwidth):
    def overlap(a, b):
        return np.exp(-squared_distances(a, b) / (4 * bandwidth**2)).mean()

    return np.log(overlap(x, x) * overlap(centers, centers) / overlap(x, centers) ** 2)


def test_the_divergence_is_its_integral():
    x, grid = cloud(700, 1, 2), np.linspace(-12, 12, 4001)
    model = itvq.init(KEY, x, 3, bandwidth=0.4)
    f, g = (norm.pdf(grid, np.asarray(points), 0.4).mean(0) for points in (x, model.centers))
    np.testing.assert_allclose(
        itvq.divergence(model, x), np.log(f @ f * (g @ g) / (f @ g) ** 2), 1e-4
    )


@pytest.mark.parametrize("shape", [(300, 2, 6), (3000, 20, 6)], ids=str)
@pytest.mark.slow_after(1)
def test_a_fit_is_a_minimum_that_its_steps_descend_to(shape):
    x = cloud(*shape, spread=5)
    fit = itvq.fit(KEY, x, 6, n_init=1, history=True)
    centers, bandwidth = np.float64(fit.model.centers), float(fit.model.bandwidth)

    def cost(flat):
        points = flat.reshape(6, -1)
        own, cross = (
            np.exp(-squared_distances(a, points) / (4 * bandwidth**2)) for a in (points, x)
        )
        return np.log(own.mean() / cross.mean() ** 2)

    np.testing.assert_allclose(fit.cost, cost(centers), atol=1e-5)
    assert minimize(cost, centers.ravel(), method="L-BFGS-B").fun > fit.cost - 1e-3
    assert (np.diff(fit.history[: fit.n_iter]) < 0).all()

    model = start = itvq.init(KEY, x, 6)
    for updates in range(1, 6):
        model = itvq.step(model, x)
        np.testing.assert_allclose(cost(np.float64(model.centers)), fit.history[updates], atol=1e-5)
    assert divergence(x, centers, bandwidth) < divergence(x, start.centers, bandwidth) / 2
    np.testing.assert_array_equal(itvq.assign(fit.model, x), fit.labels)
