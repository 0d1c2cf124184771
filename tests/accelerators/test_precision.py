"""The accuracy that the manual states for TF32 and bfloat16. emjax rounds alike on any device."""

import numpy as np
import pytest

from emjax import gmm, kmeans
from emjax._base.linalg import matmul
from tests.helpers import (
    KEY,
    assert_close,
    assert_nearest,
    cloud,
    inertia_of,
    log_likelihood_of,
    squared_distances,
)

ROUNDING = {"tf32": 2.0**-11, "bfloat16": 2.0**-8}


@pytest.fixture(params=ROUNDING)
def precision(request, as_accelerator):
    with as_accelerator(direct_work=0):
        yield request.param


def test_a_product_rounds_its_factors_and_nothing_else(precision):
    def rounded(values):
        fractions, exponents = np.frexp(np.float64(values))
        return np.ldexp(np.round(fractions / ROUNDING[precision]) * ROUNDING[precision], exponents)

    a, b = cloud(30, 200, 1), cloud(200, 20, 1)
    assert_close(matmul(a, b, precision), rounded(a) @ rounded(b), 2e-6)
    assert np.abs(matmul(a, b, precision) - np.float64(a) @ b).max() > ROUNDING[precision]


@pytest.mark.parametrize("offset", [0, 1e3])
def test_a_label_is_wrong_only_within_the_bound(precision, offset):
    x = cloud(20_000, 24, 50) + np.float32(offset)
    model = kmeans.KMeans(x[:50], np.ones(50, np.float32))
    labels, exact = kmeans.assign(model, x, precision=precision), squared_distances(x, x[:50])
    middle = np.float64(x[:50]).mean(0)
    radii = np.linalg.norm(x - middle, axis=1)
    excess = exact[np.arange(len(x)), labels] - exact.min(1)
    assert 0 < np.mean(excess > 0) < 2 * ROUNDING[precision]
    assert (excess <= 8 * ROUNDING[precision] * radii * radii[:50].max()).all()


def test_k_means_ends_at_the_same_inertia_with_exact_labels(precision):
    x = cloud(5000, 24, 20, spread=4)
    exact, fit = (kmeans.fit(KEY, x, 20, init=x[:20], precision=p) for p in ("float32", precision))
    assert not np.array_equal(fit.model.centers, exact.model.centers)
    assert_nearest(fit.labels, x, fit.model.centers)
    assert fit.inertia == pytest.approx(inertia_of(x, fit.model.centers), rel=1e-6)
    assert fit.inertia == pytest.approx(float(exact.inertia), rel=2e-3)


@pytest.mark.parametrize("gap", [30, 1000])
def test_k_means_stops_when_rounding_takes_over(precision, gap):
    x = cloud(4000, 10, 1) + np.float32(gap * (np.arange(4000) % 3))[:, None]
    fit = kmeans.fit(KEY, x, 30, init=x[:30], tol=0, precision=precision)
    assert fit.converged
    assert fit.inertia <= inertia_of(x, x[:30])


@pytest.mark.parametrize("covariance", ["full", "tied"])
@pytest.mark.slow_after(1)
def test_a_mixture_ends_near_the_same_model_with_an_exact_likelihood(precision, covariance):
    x = cloud(4000, 12, 4, spread=6) @ cloud(12, 12, 1, seed=3) + np.float32(100)
    start = gmm.fit(KEY, x, 4, covariance=covariance, n_init=1, tol=1e-2).model
    exact, fit = (gmm.fit(KEY, x, 4, init=start, precision=p) for p in ("float32", precision))
    assert not np.array_equal(fit.model.components.means, exact.model.components.means)
    assert fit.log_likelihood == pytest.approx(log_likelihood_of(fit.model, x), rel=1e-5)
    assert (exact.log_likelihood - fit.log_likelihood) / len(x) < ROUNDING[precision]
    assert_close(fit.model, exact.model, 4 * ROUNDING[precision])


def test_float64_keeps_its_precision(precision, x64):
    x = cloud(500, 12, 9, dtype=np.float64)
    assert_close(
        *(kmeans.fit(KEY, x, 9, init=x[:9], precision=p) for p in ("float32", precision)), 0
    )


def test_a_precision_that_cannot_be_had_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'bfloat16'"):
        gmm.fit(KEY, [0, 1, 2], 1, precision="float16")
    with pytest.raises(ValueError, match="needs algorithm='lloyd'"):
        kmeans.fit(KEY, [0, 1, 2], 1, precision="tf32", algorithm="hartigan")
