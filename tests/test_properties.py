"""Whatever the data, a fit gives a finite result or a clear error."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emjax import ConvergenceWarning, gmm, kmeans
from tests.helpers import (
    KEY,
    assert_finite,
    assert_nearest,
    cloud,
    dense_covariances,
    squared_distances,
)

# Each shape compiles, so the number of rows varies through padding.
SHAPES = [(6, 1, 3), (48, 3, 4), (1500, 36, 5)]


@st.composite
def data(draw, n, d, k):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    x = cloud(n, d, k, draw(st.sampled_from([0, 3, 1e2, 1e5])), rng, np.float64)
    if draw(st.booleans()):
        x = x[rng.integers(draw(st.integers(1, 2 * k)), size=n)]
    if draw(st.booleans()):
        rank = draw(st.integers(1, d))
        x = x[:, :rank] @ rng.standard_normal((rank, d))
    x[:, : draw(st.integers(0, 1))] = draw(st.sampled_from([0, 0.1]))
    x *= 10 ** rng.uniform(-1, 1, d) ** draw(st.sampled_from([1, 4]))
    x += draw(st.sampled_from([0, 10, -1e4, 1e7]))
    exponent = draw(st.integers(-6, 4) | st.integers(-34, 25))

    weight = draw(st.sampled_from([0, 1, 6])) * rng.uniform(-1, 1, n)
    weight = 10.0 ** (weight + draw(st.sampled_from([0, 0, -25, 10])))
    present = np.arange(n) < n - draw(st.integers(0, n - k))
    x = np.where(present[:, None], x * 10.0**exponent, np.nan)
    return np.float32(x), np.float32(weight * present)


def fit_or_clear_error(fit, x, weight):
    """The fit, or None after an error, which only magnitudes near float32's limits excuse."""
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = fit()
    except ValueError as error:
        message = str(error)
    else:
        assert_finite(result)
        return result
    assert "Rescale" in message or "too far above" in message
    largest = float(np.nanmax(np.abs(x)))
    assert largest < 1e-14 or largest**2 * x.size * max(1, float(weight.max())) > 1e36
    return None


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@settings(max_examples=100)
@given(st.data())
@pytest.mark.slow_after(2)
def test_kmeans(shape, examples):
    x, weight = examples.draw(data(*shape))
    fit = fit_or_clear_error(
        lambda: kmeans.fit(KEY, x, shape[2], sample_weight=weight, n_init=1), x, weight
    )
    if fit is not None:
        x, labels, weight = x[weight > 0], np.asarray(fit.labels)[weight > 0], weight[weight > 0]
        assert_nearest(labels, x, fit.model.centers)
        np.testing.assert_allclose(fit.model.counts, np.bincount(labels, weight, shape[2]), 1e-5)
        inertia = weight @ squared_distances(x, fit.model.centers).min(1)
        np.testing.assert_allclose(fit.inertia, inertia, rtol=1e-4, atol=1e-30)


@pytest.mark.parametrize(
    ("shape", "covariance"),
    [
        *((shape, covariance) for shape in SHAPES[1:] for covariance in ("full", "diag")),
        (SHAPES[0], "spherical"),
        (SHAPES[1], "tied"),
    ],
    ids=str,
)
@settings(max_examples=60)
@given(st.data())
@pytest.mark.slow_after(2)
def test_gmm(shape, covariance, examples):
    x, weight = examples.draw(data(*shape))
    options = {"covariance": covariance, "sample_weight": weight, "n_init": 1, "max_iter": 15}
    fit = fit_or_clear_error(lambda: gmm.fit(KEY, x, shape[2], **options), x, weight)
    if fit is not None:
        np.testing.assert_allclose(fit.model.weights.sum(), 1, rtol=1e-5)
        assert np.asarray(fit.labels)[weight > 0].min() >= 0
        assert np.isfinite(np.linalg.cholesky(dense_covariances(fit.model))).all()
