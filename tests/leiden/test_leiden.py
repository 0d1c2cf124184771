"""Leiden, against plain references, a proven optimum and planted communities."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import emjax
from emjax import ConvergenceWarning, Status, leiden, metrics, pairwise, select, spectral
from emjax._kernels import native
from tests.helpers import KEY, assert_same_partition, blobs, slow

X, TRUTH = blobs(9 * np.eye(4, 6), 50)
BODIES = ["native", "jax"]


def modularity(matrix, labels, resolution=1.0):
    matrix, labels = np.float64(matrix), np.asarray(labels)
    degrees, total = matrix.sum(1), matrix.sum()
    expected = resolution * np.outer(degrees, degrees) / total
    return (matrix - expected)[labels[:, None] == labels].sum() / total


def random_graph(seed, n=120, groups=6, inside=0.2, outside=0.02):
    rng = np.random.default_rng(seed)
    truth = np.arange(n) % groups
    odds = np.where(truth[:, None] == truth, inside, outside)
    half = np.triu(rng.random((n, n)) < odds, 1) * rng.uniform(0.2, 3, (n, n))
    return np.float32(half + half.T)


def assert_connected(matrix, labels):
    inside = sparse.coo_array(matrix)
    kept = labels[inside.row] == labels[inside.col]
    inside = sparse.coo_array(
        (inside.data[kept], (inside.row[kept], inside.col[kept])), inside.shape
    )
    assert connected_components(inside)[0] == labels.max() + 1


def of_graph(matrix, *arguments, key=KEY, **options):
    return leiden.fit(key, matrix, *arguments, affinity="precomputed", **options)


@pytest.mark.parametrize("bodies", BODIES)
def test_a_small_graph_gets_the_best_of_all_partitions(bodies):
    n = 7
    growth = (p for p in itertools.product(*map(range, range(1, n + 1))))
    partitions = [p for p in growth if all(p[i] <= max(p[:i]) + 1 for i in range(1, n))]
    for seed in range(4):
        matrix = random_graph(seed, n, 2, 0.7, 0.3)
        with native.REQUESTED(bodies):
            fit = of_graph(matrix, n_init=3)
        best = max(modularity(matrix, labels) for labels in partitions)
        assert fit.modularity == pytest.approx(best, abs=1e-5)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.parametrize("bodies", BODIES)
def test_communities_are_connected_and_scored_rightly_at_any_stage(bodies):
    rng = np.random.default_rng(0)
    for seed in range(12):
        matrix = random_graph(seed, inside=rng.uniform(0.02, 0.2), outside=rng.uniform(0, 0.02))
        resolution, steps = rng.choice([0.1, 1, 4]), 1 + seed % 3
        with native.REQUESTED(bodies):
            fit = of_graph(matrix, resolution, n_init=1, max_iter=steps, key=jax.random.key(seed))
        assert_connected(matrix, np.asarray(fit.labels))
        assert fit.modularity == pytest.approx(modularity(matrix, fit.labels, resolution), abs=1e-5)


def test_at_convergence_no_node_gains_from_a_move_and_the_history_rises():
    matrix = random_graph(1)
    fit = of_graph(matrix, history=True, max_iter=20)
    assert fit.converged
    assert (np.diff(fit.history) >= -1e-6).all()
    for node, label in itertools.product(range(len(matrix)), range(fit.n_clusters + 1)):
        moved = np.where(np.arange(len(matrix)) == node, label, fit.labels)
        assert modularity(matrix, moved) <= fit.modularity + 1e-6


@pytest.mark.parametrize("bodies", ["native", slow("jax")])
def test_the_potts_model_has_no_resolution_limit(bodies):
    cliques = np.kron(np.eye(40), 1 - np.eye(4))
    ring = np.roll(np.diag(np.arange(160) % 4 == 3), 1, 1)
    matrix = sparse.csr_array(np.float32(cliques + ring + ring.T))
    with native.REQUESTED(bodies):
        merged, fit = of_graph(matrix), of_graph(matrix, 0.5, objective="cpm")
    assert merged.n_clusters < 30
    assert_same_partition(fit.labels, np.arange(160) // 4)
    assert fit.objective == pytest.approx(40 * (12 - 0.5 * 16) / matrix.sum(), rel=1e-5)
    assert fit.modularity == pytest.approx(modularity(matrix.toarray(), fit.labels), rel=1e-5)


@pytest.mark.slow
def test_the_array_body_comes_within_a_percent_also_under_vmap():
    graph = spectral.graph(load_digits().data[:900], affinity="exponential")
    resolutions = jnp.float32([0.5, 1, 4])
    expected = [leiden.fit(KEY, graph, resolution, n_init=1) for resolution in resolutions]
    with native.REQUESTED("jax"):
        fits = jax.jit(jax.vmap(lambda value: leiden.fit(KEY, graph, value, n_init=1)))(resolutions)
    np.testing.assert_allclose(fits.modularity, [fit.modularity for fit in expected], rtol=0.01)
    for labels in np.asarray(fits.labels):
        assert_connected(graph.to_scipy(), labels)


@pytest.mark.slow
def test_every_form_of_a_graph_gives_one_answer():
    matrix = random_graph(2)
    expected = of_graph(matrix, n_init=1)
    lopsided = 2 * np.triu(matrix) + 5 * np.eye(len(matrix), dtype=np.float32)
    for given in sparse.csr_array(matrix), sparse.coo_matrix(matrix), BCOO.fromdense(matrix):
        np.testing.assert_array_equal(of_graph(given, n_init=1).labels, expected.labels)
    traced = jax.jit(lambda given: of_graph(given, n_init=1))(BCOO.fromdense(matrix))
    np.testing.assert_array_equal(traced.labels, expected.labels)
    for given in lopsided, matrix * 1e30, matrix * 1e-30:
        fit = of_graph(given, n_init=1)
        assert fit.modularity == pytest.approx(modularity(matrix, fit.labels), abs=1e-5)
        assert fit.modularity == pytest.approx(float(expected.modularity), abs=0.02)


def test_rows_their_neighbours_and_their_graph_give_the_planted_groups():
    graph = spectral.graph(X, affinity="exponential", n_neighbors=15)
    for given in X, pairwise.nearest_neighbors(X, 15), graph:
        fit = leiden.fit(KEY, given, 0.5)
        assert_same_partition(fit.labels, TRUTH)
        assert fit.modularity == pytest.approx(modularity(graph.dense(), TRUTH, 0.5), abs=1e-5)
    assert "4 clusters of 200 rows" in str(emjax.summary(fit, X))


def test_many_copies_of_a_row_share_its_label_and_change_no_other():
    fit = leiden.fit(KEY, np.vstack([X, np.tile(X[7], (3000, 1))]), 3, n_init=2)
    assert (fit.labels[200:] == fit.labels[7]).all()
    np.testing.assert_array_equal(fit.labels[:200], leiden.fit(KEY, X, 3, n_init=2).labels)


def test_new_rows_are_labelled_and_strangers_are_rejected():
    fit = leiden.fit(KEY, X, 0.5)
    new, truth = blobs(9 * np.eye(4, 6), 50, seed=1)
    strangers = np.float32([[0, 0, 0, 0, 9, 0], [4.5, 4.5, 0, 0, 0, 0], [90, 0, 0, 0, 0, 0]])
    np.testing.assert_array_equal(emjax.predict(fit.model, new), truth)
    labels = leiden.assign(fit.model, np.vstack([new, strangers]), min_confidence=0.5)
    assert (labels[:200] == truth).mean() > 0.95
    assert labels[200:].tolist() == [-1, -1, -1]

    listed = leiden.fit(KEY, pairwise.nearest_neighbors(X, 15), 0.5).model
    found = leiden.confidence(listed, pairwise.nearest_neighbors(X, 15, queries=new))
    np.testing.assert_allclose(found, leiden.confidence(fit.model, new), atol=1e-3)


def test_bad_input_is_named():
    matrix = random_graph(0)
    with pytest.raises(TypeError, match=r"affinity='precomputed'.*fit_pca"):
        leiden.fit(KEY, sparse.csr_array(matrix))
    with pytest.raises(ValueError, match=r"-.* at row 0.*not negative"):
        of_graph(-matrix)
    with pytest.raises(ValueError, match="square"):
        of_graph(matrix[:5])
    with pytest.raises(ValueError, match="resolution must be finite and not negative"):
        of_graph(matrix, -1)
    with pytest.raises(TypeError, match="already a graph"):
        of_graph(matrix, n_neighbors=3)
    with pytest.raises(TypeError, match="has no model"):
        leiden.assign(of_graph(matrix).model, X)
    with pytest.warns(ConvergenceWarning, match="community of its own"):
        assert of_graph(0 * matrix).modularity == 0
    assert jax.jit(of_graph)(-matrix).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_the_chosen_level_of_digits_is_near_the_best_and_the_others_are_kept(tmp_path):
    x, truth = load_digits(return_X_y=True)
    levels = select.leiden(KEY, x, metric="cosine")
    scores = [adjusted_rand_score(truth, labels) for labels in np.asarray(levels.labels)]
    assert scores[levels.index] > max(0.8, max(scores) - 0.08)
    np.testing.assert_array_equal(levels.best.labels, levels.labels[levels.index])
    assert levels.n_clusters[0] <= levels.k < levels.n_clusters[-1]
    exact = [metrics.silhouette(x, labels, metric="cosine") for labels in levels.labels[::5]]
    np.testing.assert_allclose(levels.table["silhouette"][::5], exact, atol=1e-4)
    emjax.save(tmp_path / "levels", levels)
    assert repr(emjax.load(tmp_path / "levels")) == repr(levels)


@pytest.mark.slow
def test_levels_of_a_graph_and_under_a_trace():
    matrix = random_graph(3, inside=0.6)
    levels = jax.jit(lambda x: select.leiden(KEY, x, [2, 0.7, 1], affinity="precomputed"))(matrix)
    assert_same_partition(levels.best.labels, np.arange(120) % 6)
    np.testing.assert_allclose(levels.resolutions, [0.7, 1, 2])
    assert "silhouette" not in levels.table
    with pytest.raises(TypeError, match="For a single one"):
        select.leiden(KEY, X, 1.0)
