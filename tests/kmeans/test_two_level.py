"""k-means with many centres."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.cluster import KMeans

from emjax import ConvergenceWarning, kmeans, spherical_kmeans
from emjax._base.rows import Rows
from emjax.kmeans._empty_clusters import fill_many
from tests.helpers import KEY, assert_close, assert_nearest, cloud, inertia_of, squared_distances

N, K = 6000, 520
X = cloud(N, 12, K, spread=25)


def two_level(x, k=K, **options):
    return kmeans.fit(KEY, x, k, algorithm="two-level", **options)


def assert_describes_its_model(fit, x):
    assert_nearest(fit.labels, x, fit.model.centers)
    np.testing.assert_array_equal(fit.model.counts, np.bincount(fit.labels))
    assert fit.inertia == pytest.approx(inertia_of(x, fit.model.centers), rel=1e-5)


def test_the_default_is_as_good_as_scikit_learns_and_lloyd_has_nothing_to_add():
    fit = kmeans.fit(KEY, X, K)
    assert_describes_its_model(fit, X)
    assert fit.inertia <= KMeans(K, random_state=0).fit(X).inertia_
    assert KMeans(K, init=np.asarray(fit.model.centers)).fit(X).inertia_ > 0.999 * fit.inertia
    assert_close(two_level(X, max_iter=300), fit, 0)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e4), (1e-15, 0), (1e15, 0)])
def test_a_quick_fit_has_exact_labels_and_beats_random_seeds(scale, offset):
    x = np.float32(scale * X + offset)
    fit = two_level(x)
    assert_describes_its_model(fit, x)
    assert (
        fit.inertia / scale**2 < KMeans(K, init="random", n_init=1, random_state=0).fit(X).inertia_
    )


def test_with_fewer_distinct_rows_than_centres_each_gets_one():
    with pytest.warns(ConvergenceWarning, match="only 300 clusters"):
        assert two_level(X[np.arange(N) % 300]).inertia == 0


def test_an_outlier_cell_gets_no_more_seeds_than_it_has_rows():
    x = np.vstack([X[:-3], 1e4 * X[-3:]])
    fit = two_level(x)
    assert fit.model.counts.min() > 0
    assert fit.inertia < 1.1 * two_level(X).inertia


@pytest.mark.slow
def test_max_size_holds_under_the_nearest_centres_and_says_when_it_cannot():
    x = X * np.where(np.arange(N) % 2, 1, np.float32(0.01))[:, None]
    assert two_level(x).model.counts.max() > 100 * N / K
    fit = two_level(x, max_size=3)
    assert_describes_its_model(fit, x)
    assert fit.model.counts.max() <= 3 * N / K
    x[:500] = 0
    with pytest.warns(ConvergenceWarning, match="above max_size"):
        two_level(x, max_size=3)


@pytest.mark.slow
def test_the_history_falls_to_the_inertia_from_a_given_start():
    fit = two_level(X, init=X[:K], history=True)
    assert fit.history[0] == pytest.approx(inertia_of(X, X[:K]), rel=1e-5)
    assert (np.diff(fit.history) <= 0).all()
    assert fit.history[-1] == fit.inertia


@pytest.mark.slow
def test_directions():
    fit = spherical_kmeans.fit(KEY, X, 100, algorithm="two-level")
    units = X / np.linalg.norm(X, axis=1, keepdims=True)
    np.testing.assert_allclose(np.linalg.norm(fit.model.centers, axis=1), 1, 1e-6)
    assert_nearest(fit.labels, units, fit.model.centers)
    assert fit.inertia == pytest.approx(inertia_of(units, fit.model.centers) / 2, rel=1e-5)
    with pytest.warns(ConvergenceWarning, match="only 60 clusters"):
        assert spherical_kmeans.fit(KEY, X[np.arange(N) % 60], 100, algorithm="two-level").converged


@pytest.mark.slow
def test_a_source_is_read_twice():
    passes = []

    def source():
        passes.append(len(passes))
        yield from np.array_split(X, 7)

    fit = kmeans.fit_stream(KEY, source, K, algorithm="two-level")
    assert_describes_its_model(fit, X)
    assert fit.converged
    assert fit.inertia < 1.1 * two_level(X).inertia
    assert len(passes) <= 3  # the first may only look at a batch


def test_many_empty_clusters_are_filled_at_once_and_the_labels_stay_nearest():
    x, centers = X[:500], np.vstack([X[:3], 1e3 + X[:40]])
    labels = np.int32(squared_distances(x, centers).argmin(1))
    counts = np.float32(np.bincount(labels, minlength=43))
    centers, labels = fill_many(Rows(x).about(x.mean(0)), centers, labels, counts)
    assert_nearest(labels, x, centers)
    assert len(np.unique(labels)) == 43


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="multiple of the mean size"):
        two_level(X, max_size=1)
    with pytest.raises(ValueError, match="max_size needs algorithm='two-level'"):
        kmeans.fit(KEY, X, K, algorithm="lloyd", max_size=3)
    with pytest.raises(TypeError, match="two-level"):
        two_level(csr_array(X))
