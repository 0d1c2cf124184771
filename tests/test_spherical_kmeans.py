import jax
import numpy as np
import pytest
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

from emjax import Status, kmeans, spherical_kmeans
from tests.helpers import KEY, assert_close, cloud, slow


@pytest.mark.parametrize("shape", [(300, 3, 4), (3000, 30, 6)], ids=str)
def test_it_matches_a_plain_reference_whatever_the_lengths(shape):
    x, k = cloud(*shape, spread=4), shape[2]
    unit = normalize(np.float64(x))
    x *= np.float32(10 ** np.random.default_rng(0).uniform(-25, 25, (len(x), 1)))
    fit = spherical_kmeans.fit(KEY, x, k, init=x[:k], tol=0)
    centers, model = unit[:k], spherical_kmeans.init(KEY, x, k, init=x[:k])
    for _ in range(int(fit.n_iter)):
        labels = (unit @ centers.T).argmax(1)
        centers = normalize(np.eye(k)[labels].T @ unit)
        model = spherical_kmeans.refit(model, x, spherical_kmeans.assign(model, x))
    assert_close([fit.model.centers, model.centers], [centers] * 2, tol=1e-5)
    assert_close((fit.labels, fit.inertia), (labels, (1 - (unit @ centers.T).max(1)).sum()))


@pytest.mark.cpu_only  # an accelerator gives sparse rows fewer restarts
@pytest.mark.parametrize("module", [spherical_kmeans, slow(kmeans)], ids=["spherical", "kmeans"])
@pytest.mark.slow
def test_short_documents_end_as_low_as_their_topics_lead_to(module):
    rng, zipf = np.random.default_rng(0), 1 / np.arange(1, 2001)
    topics = np.array([zipf + rng.permutation(zipf) for _ in range(6)]) / (2 * zipf.sum())
    labels = rng.integers(6, size=3000)
    x = TfidfTransformer().fit_transform(rng.multinomial(7, topics[labels]))
    for _ in range(30):  # Lloyd's algorithm in float64, from the topics
        centers = (x.T @ np.eye(6)[labels] / np.bincount(labels)).T
        centers = centers if module is kmeans else normalize(centers)
        distances = 1 - 2 * x @ centers.T + (centers**2).sum(1)
        labels = distances.argmin(1)
    inertia = distances.min(1).sum() / (1 if module is kmeans else 2)
    options = {"init": "overcluster"} if module is kmeans else {}
    for seed in range(3):
        assert module.fit(jax.random.key(seed), x, 6, **options).inertia <= inertia


def test_a_row_of_zeros_is_named():
    x = cloud(30, 3, 2)
    model = spherical_kmeans.fit(KEY, x, 2, init=x[:2]).model
    x[13] = 0
    with pytest.raises(ValueError, match="all zeros at row 13"):
        spherical_kmeans.fit(KEY, x, 2, init=x[:2])
    with pytest.raises(ValueError, match="all zeros at row 13"):
        spherical_kmeans.assign(model, x)
    fit = jax.jit(lambda w: spherical_kmeans.fit(KEY, x, 2, init=x[:2], sample_weight=w))
    assert fit(np.ones(30)).status == Status.INVALID_INPUT
    assert fit(np.float64(x.any(1))).converged


def test_opposite_rows_leave_a_finite_centre():
    fit = spherical_kmeans.fit(KEY, [[1, 0], [-1, 0]], 1, n_init=1)
    assert (np.linalg.norm(fit.model.centers), fit.inertia) == (1, 2)
