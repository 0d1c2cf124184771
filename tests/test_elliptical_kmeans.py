import numpy as np
import pytest
from scipy.stats import multivariate_normal

from emjax import elliptical_kmeans
from tests.helpers import KEY, assert_close, assert_same_partition, blobs, squared_distances


@pytest.mark.parametrize("size_priors", [False, True])
@pytest.mark.slow_after(1)
def test_it_is_classification_em(size_priors):
    x, _ = blobs([[0, 0], [3, 1], [0, 5]], [300, 60, 100])
    start = x[[0, 300, 400]]
    labels = squared_distances(x, start).argmin(1)
    model = elliptical_kmeans.init(KEY, x, 3, init=start, size_priors=size_priors)
    fit = elliptical_kmeans.fit(KEY, x, 3, init=start, size_priors=size_priors, history=True)
    for _ in range(int(fit.n_iter) + 1):
        groups = [np.float64(x[labels == j]) for j in range(3)]
        priors = [len(group) / len(x) if size_priors else 1 / 3 for group in groups]
        normals = [
            multivariate_normal(group.mean(0), np.cov(group.T, bias=True)) for group in groups
        ]
        scores = np.log(priors) + np.column_stack([normal.logpdf(x) for normal in normals])
        labels = scores.argmax(1)
        model = elliptical_kmeans.refit(
            model, x, elliptical_kmeans.assign(model, x), size_priors=size_priors
        )

    assert fit.n_iter > 3
    assert_close((fit.labels, fit.objective), (labels, scores.max(1).sum()), tol=1e-6)
    assert_close((fit.model, fit.model.weights), (model, np.array(priors)))
    assert np.diff(fit.history).min() > 1e-6 * fit.objective


def test_it_finds_long_clusters():
    x, truth = blobs([[0, 0], [0, 10]], 200)
    fit = elliptical_kmeans.fit(KEY, x * np.float32([20, 1]), 2, init="random", n_init=20)
    assert_same_partition(fit.labels, truth)
