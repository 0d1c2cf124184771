import jax
import numpy as np
import pytest

import emjax
from emjax import fuzzy_cmeans
from tests.helpers import IRIS, KEY, assert_close, assert_nearest, cloud, squared_distances


def memberships(x, centers, m):
    closeness = squared_distances(x, centers) ** (-1 / (m - 1))
    return closeness / closeness.sum(1, keepdims=True)


def test_iris_has_the_published_objective():
    fit = fuzzy_cmeans.fit(KEY, IRIS, 3, m=2)
    assert fit.objective == pytest.approx(60.5057, abs=1e-4)
    assert_nearest(fit.labels, IRIS, fit.model.centers)


@pytest.mark.parametrize(("m", "offset"), [(1.2, 0), (3.0, 0), (2.0, 1e4)])
def test_the_steps_are_those_of_plain_float64(m, offset):
    x, weight = cloud(300, 4, 3, spread=6) + np.float32(offset), np.arange(300) % 4
    centers = start = x[:3] + np.float32(0.1)
    for _ in range(6):
        pulls = weight[:, None] * memberships(x, centers, m) ** m
        centers = pulls.T @ x / pulls.sum(0)[:, None]
    with pytest.warns(emjax.ConvergenceWarning):
        fit = fuzzy_cmeans.fit(KEY, x, 3, m=m, init=start, sample_weight=weight, max_iter=6, tol=0)
    assert_close(np.float64(fit.model.centers) - offset, centers - offset, 1e-3)
    shares = memberships(x, fit.model.centers, m)
    assert_close(fuzzy_cmeans.predict_proba(fit.model, x), shares)
    cost = weight @ (shares**m * squared_distances(x, fit.model.centers)).sum(1)
    assert fit.objective == pytest.approx(cost, rel=1e-4)


def test_a_row_on_a_centre_belongs_to_it_alone():
    model = fuzzy_cmeans.fit(KEY, [0, 0, 5, 5], 2, init=[0, 5]).model
    assert_close(fuzzy_cmeans.predict_proba(model, [5, 0]), np.array([[0.0, 1], [1, 0]]), 1e-6)


@pytest.mark.parametrize("m", [1, 0.5, np.nan, np.inf, 200, [2, 3]])
def test_a_bad_exponent_is_refused(m):
    with pytest.raises(ValueError, match=r"m must be (one number above 1|below 45\.5)"):
        fuzzy_cmeans.fit(KEY, IRIS, 3, m=m)


def test_centres_that_merge_in_many_columns_warn_with_the_remedy():
    x = cloud(300, 100, 4, spread=6)
    with pytest.warns(emjax.ConvergenceWarning, match="Lower m|found only") as caught:
        fuzzy_cmeans.fit(KEY, x, 4, n_init=1)
    assert "Lower m" in str(caught[-1].message)
    centers = jax.device_get(fuzzy_cmeans.fit(KEY, x, 4, m=1.1, n_init=1).model.centers)
    assert np.sort(squared_distances(centers, centers))[:, 1].min() > 20


def test_a_far_centre_comes_back_and_far_rows_do_not_overflow():
    x = np.linspace(-3, 3, 100)
    fit = fuzzy_cmeans.fit(KEY, x, 2, m=1.1, init=[[0], [100]])
    assert np.abs(fit.model.centers).max() < 2
    far = fuzzy_cmeans.fit(KEY, 1e20 + 1e17 * x, 2, m=1.1, init=[[0.999e20], [1.001e20]])
    assert far.objective / 1e34 == pytest.approx(float(fit.objective), rel=1e-3)
