import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from sklearn.cluster import KMeans

from emjax import ConvergenceWarning, soft_kmeans
from tests.helpers import KEY, assert_close, blobs, cloud, squared_distances


@pytest.mark.parametrize("shape", [(300, 2, 4), (9000, 20, 4)], ids=str)
def test_steps_and_fit_follow_the_formula(shape):
    x, beta = cloud(*shape, spread=4), 0.3
    x += np.float32(1e3 * (np.arange(len(x)) % 2))[:, None]
    centers, model = np.float64(x[:4]), soft_kmeans.init(KEY, x, 4, beta=beta, init=x[:4])
    for _ in range(5):
        shares = softmax(-beta * squared_distances(x, centers), axis=1)
        centers, model = shares.T @ x / shares.sum(0)[:, None], soft_kmeans.step(model, x)
    with pytest.warns(ConvergenceWarning):
        fit = soft_kmeans.fit(KEY, x, 4, beta=beta, init=x[:4], max_iter=5, tol=0, history=True)

    assert_close([fit.model.centers, model.centers], [centers] * 2, tol=5e-7)
    scores = -beta * squared_distances(x, fit.model.centers)
    assert_close(soft_kmeans.predict_proba(fit.model, x), softmax(scores, axis=1))
    assert_close(fit.free_energy, -logsumexp(scores, axis=1).sum() / beta)
    np.testing.assert_array_equal(fit.labels, soft_kmeans.assign(fit.model, x))
    assert (np.diff(fit.history) < 0).all()


def test_it_tends_to_lloyd_as_beta_grows():
    x = cloud(300, 2, 4, spread=4)
    lloyd = KMeans(4, init=x[:4], tol=0).fit(x).cluster_centers_
    fits = [soft_kmeans.fit(KEY, x, 4, beta=beta, init=x[:4]) for beta in (0.3, 3, 1e4, 1e30)]
    gaps = [np.abs(fit.model.centers - lloyd).max() for fit in fits]
    assert gaps[0] > gaps[1] > 1e-3
    assert max(gaps[2:]) < 1e-5


def test_annealing_improves_random_starts():
    x, _ = blobs([[0, 0], [0, 8], [20, 0], [20, 8], [40, 30], [48, 30], [-9, 30]], 50)

    def energies(anneal_steps):
        options = {"beta": 1, "anneal_steps": anneal_steps, "init": "random", "n_init": 1}
        fits = jax.vmap(lambda key: soft_kmeans.fit(key, x, 7, **options))(
            jax.random.split(KEY, 12)
        )
        return np.asarray(fits.free_energy)

    assert np.median(energies(50)) < 0.7 * np.median(energies(0))


def test_beta_must_be_positive():
    with pytest.raises(ValueError, match="beta must be positive"):
        soft_kmeans.fit(KEY, cloud(9, 2, 2), 2, beta=0)
