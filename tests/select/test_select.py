import jax
import numpy as np
import pytest
from sklearn.metrics import silhouette_score

from emjax import ConvergenceWarning, gmm, kmeans, mixture, select
from tests.helpers import KEY, assert_close, assert_same_partition, blobs, faithful, slow

X, TRUTH = blobs([[0, 0], [12, 0], [0, 12], [12, 12]], 40)


@pytest.mark.parametrize("covariance", [("tied", "full"), slow("all")], ids=str)
@pytest.mark.slow
def test_bic_picks_three_tied_components_for_old_faithful(covariance):
    x = faithful()
    chosen = select.gmm(KEY, x, range(1, 7), covariance=covariance, max_iter=2000)
    model, place = chosen.best.model, (chosen.family_index, 2)
    assert (chosen.k, model.family, model.weights.shape) == (3, mixture.Gaussian("tied"), (3,))
    np.testing.assert_allclose(
        chosen.scores[chosen.family_index, :3], [2607.623, 2325.220, 2314.316], atol=0.05
    )
    np.testing.assert_array_equal(chosen.best.labels, gmm.predict(model, x))
    for name in ("bic", "aic", "icl"):
        assert_close(chosen.table[name][place], getattr(gmm, name)(model, x), 1e-6)


@pytest.mark.slow
def test_other_counts_do_not_recompile_and_a_collapsed_fit_is_never_chosen(caplog):
    x = np.vstack([X[:-5], [[40, 40]] * 5])
    with pytest.warns(ConvergenceWarning, match=r"k in \[5\] .* left out"):
        chosen = select.gmm(KEY, x, [1, 2, 5], n_init=1)
    assert chosen.table["collapsed"][chosen.scores.argmin()]
    assert not chosen.best.collapsed.any()
    with jax.log_compiles():
        assert select.gmm(KEY, X, [3, 4, 5], n_init=1).k == 4
    assert "_sweep" not in caplog.text
    with pytest.raises(ValueError, match="Every fit has a collapsed"):
        select.gmm(KEY, X[:5], [3, 4, 5], n_init=1)


@pytest.mark.filterwarnings("ignore:.*were left out")
@pytest.mark.parametrize(
    "held_out", [slow(None), blobs([[0, 0], [12, 0], [0, 12], [12, 12]], 99, seed=1)[0]]
)
def test_the_held_out_likelihood(held_out):
    options = {"criterion": "held_out", "held_out": held_out, "n_init": 1, "init": "k-means++"}
    chosen = select.gmm(KEY, X, [2, 3, 4, 9], covariance="spherical", tol=1e-3, **options)
    assert chosen.k == 4
    if held_out is not None:
        assert_close(chosen.scores[2], gmm.log_prob(chosen.best.model, held_out).mean())


@pytest.mark.parametrize("criterion", ["silhouette", slow("elbow"), "gap"])
def test_kmeans_criteria_find_four_blobs(criterion):
    chosen = select.kmeans(KEY, X, range(1, 9), criterion=criterion)
    assert chosen.k == 4
    assert_same_partition(kmeans.assign(chosen.best.model, X), TRUTH)
    assert_close(chosen.table["inertia"][0], 160 * np.float64(X).var(0).sum())
    if criterion == "silhouette":
        assert_close(chosen.scores[3], silhouette_score(X, TRUTH))
    few = X[np.arange(160) % 4 * 40]
    assert select.kmeans(KEY, few, range(1, 9), criterion=criterion).k == 4
    if criterion == "elbow":
        with pytest.raises(ValueError, match="fewer distinct rows"):
            select.kmeans(KEY, 0 * X, [2, 3, 8], criterion=criterion)
    if criterion == "gap":
        uniform = np.random.default_rng(0).random((160, 2))
        assert select.kmeans(KEY, uniform, range(1, 9), criterion="gap").k == 1


def test_growing_stops_when_the_gain_levels_off():
    chosen = select.grow(KEY, X, 20)
    assert chosen.ks.tolist() == [1, 2, 3, 4, 5]
    assert chosen.scores[-1] < 0.2 < chosen.scores[-2]
    assert_same_partition(chosen.best.labels, TRUTH)
    assert select.grow(KEY, X[np.arange(160) % 3], 20).k == 3


@pytest.mark.slow
def test_a_range_that_ends_too_soon_gets_a_warning():
    x, _ = blobs(np.eye(8), 20, 0.01)
    with pytest.warns(ConvergenceWarning, match="no elbow from k=2 to 7"):
        select.kmeans(KEY, x, range(2, 8), criterion="elbow")
    assert select.kmeans(KEY, x, range(5, 11), criterion="elbow").k == 8
    for sweep in select.gmm, select.kmeans, lambda key, x, ks: select.grow(key, x, ks[-1]):
        with pytest.warns(ConvergenceWarning, match="the largest that was tried, 4"):
            sweep(KEY, X, [2, 3, 4])


def test_slips():
    with pytest.raises(TypeError, match=r"range\(1, 9\)"):
        select.gmm(KEY, X, 5)
    with pytest.raises(ValueError, match="k=200 is more than"):
        select.kmeans(KEY, X, [2, 200])
