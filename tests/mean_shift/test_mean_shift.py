import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import MeanShift, estimate_bandwidth
from sklearn.datasets import make_blobs

from emjax import ConvergenceWarning, Status, mean_shift
from tests.helpers import assert_same_partition

X = make_blobs(150, 3, centers=4, cluster_std=[0.5, 0.8, 1, 1.2], random_state=2)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bandwidth": 1.5, "cluster_all": False},
        {"bandwidth": 2.5, "bin_seeding": True, "min_bin_freq": 3},
        {"bandwidth": 3, "seeds": np.vstack([X[:9], [99, 99, 99]])},
    ],
    ids=["default", "orphans", "bins", "seeds"],
)
def test_the_flat_kernel_is_scikit_learns(options, x64):
    fit, expected = mean_shift.fit(X, **options), MeanShift(**options).fit(X)
    np.testing.assert_allclose(fit.model.centers, expected.cluster_centers_, atol=1e-6)
    np.testing.assert_array_equal(fit.labels, expected.labels_)
    np.testing.assert_array_equal(mean_shift.assign(fit.model, X), expected.labels_)
    np.testing.assert_array_equal(fit.model.counts, np.bincount(expected.labels_ + 1)[1:])


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (3000, 1), (0, 1e-25), (0, 1e25)])
def test_gaussian_peaks_are_those_of_the_density(offset, unit):
    x, weights = np.float32((X + offset) * unit), 1 + np.arange(len(X)) % 3
    fit = mean_shift.fit(x, 1.5 * unit, kernel="gaussian", tol=1e-4, sample_weight=weights)
    peaks = np.float64(fit.model.centers) / unit - offset
    shares = weights * np.exp(-cdist(peaks, X, "sqeuclidean") / 4.5)
    np.testing.assert_allclose(shares @ X / shares.sum(1, keepdims=True), peaks, atol=2e-3)
    assert (np.diff(shares.sum(1)) < 0).all()
    assert len(peaks) == 4


@pytest.mark.slow
def test_the_bandwidth_is_scikit_learns_and_a_sample_serves_for_many_rows():
    for quantile in (0, 0.1, 0.3, 1):
        found = float(mean_shift.estimate_bandwidth(X, quantile))
        assert found == pytest.approx(estimate_bandwidth(X, quantile=quantile), 1e-5)
    counts = 100 + np.arange(len(X)) % 3 * 50
    weighted = float(mean_shift.estimate_bandwidth(X, sample_weight=counts))
    assert float(mean_shift.estimate_bandwidth(np.repeat(X, counts, 0))) == pytest.approx(
        weighted, 0.04
    )


def test_bins_whose_corners_are_far_from_every_row_still_give_the_clusters():
    x, truth = make_blobs(150, 40, centers=3, cluster_std=0.1, random_state=0)
    assert_same_partition(mean_shift.fit(x, 2, bin_seeding=True).labels, truth)


def test_equal_rows_are_one_peak():
    for kernel in ("flat", "gaussian"):
        fit = mean_shift.fit(np.ones_like(X), kernel=kernel)
        assert (fit.model.centers.tolist(), fit.labels.min()) == ([[1, 1, 1]], 0)


def test_under_a_trace_there_is_room_for_every_seed():
    fit, expected = jax.jit(mean_shift.fit)(X, 3), mean_shift.fit(X, 3)
    assert fit.model.centers.shape == X.shape
    np.testing.assert_array_equal(mean_shift.assign(fit.model, X), expected.labels)


def test_limits_warn_and_lost_seeds_raise():
    with pytest.warns(ConvergenceWarning, match="max_clusters"):
        assert mean_shift.fit(X, 3, max_clusters=2).status == Status.CAP_REACHED
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        mean_shift.fit(X, 3, max_iter=1)
    with pytest.raises(ValueError, match="No seed has a row"):
        mean_shift.fit(X, 3, seeds=[[99, 99, 99]])
    with pytest.raises(ValueError, match="seeds holds NaN"):
        mean_shift.fit(X, 3, seeds=[[np.nan, 0, 0]])
