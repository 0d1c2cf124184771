import jax
import numpy as np
import pytest
from jax.experimental import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist
from sklearn.cluster import AgglomerativeClustering
from sklearn.neighbors import kneighbors_graph

from emjax import hierarchical, spectral

X = np.float32(np.random.default_rng(0).normal(size=(60, 3)))
GRAPH = kneighbors_graph(X, 4)


@pytest.fixture(params=["native", "arrays"])
def body(request, as_accelerator):
    if request.param == "native":
        yield
    else:
        with as_accelerator():
            yield


@pytest.mark.parametrize("method", ["ward", "single", "complete", "average"])
@pytest.mark.slow_after(1)
def test_it_is_scikit_learns(method, body):
    expected = AgglomerativeClustering(
        linkage=method, connectivity=GRAPH, compute_distances=True
    ).fit(X)
    tree = hierarchical.linkage(X, method, connectivity=GRAPH)
    np.testing.assert_array_equal(tree[:, :2], np.sort(expected.children_, 1))
    np.testing.assert_allclose(tree[:, 2], expected.distances_, 1e-5)


@pytest.mark.parametrize("method", ["weighted", "centroid", "median"])
@pytest.mark.slow_after(1)
def test_a_complete_graph_changes_nothing(method, body):
    tree = hierarchical.linkage(X, method, connectivity=np.ones((60, 60)))
    np.testing.assert_allclose(tree, hierarchy.linkage(X, method), 1e-5)


@pytest.mark.slow
def test_every_form_of_graph_gives_the_same_tree_also_under_a_trace():
    expected = hierarchical.linkage(X, "average", connectivity=GRAPH)
    traced = jax.jit(lambda graph: hierarchical.linkage(X, "average", connectivity=graph))
    dense, own = GRAPH.toarray() > 0, spectral.graph(X, n_neighbors=4)
    padded = sparse.BCOO.fromdense(np.float32(dense), nse=300)
    for graph in (dense, padded, sparse.BCSR.from_bcoo(padded), own):
        np.testing.assert_allclose(traced(graph), expected, 1e-6)
        np.testing.assert_allclose(hierarchical.linkage(X, "average", connectivity=graph), expected)
    given = hierarchical.linkage(
        cdist(X, X), "average", metric="precomputed", connectivity=GRAPH.T.tolil()
    )
    np.testing.assert_allclose(given, expected, 1e-5)


@pytest.mark.parametrize("method", ["ward", "average"])
def test_separate_components_merge_last_and_an_absent_row_is_no_bridge(method, body):
    chain, weights = np.eye(60, k=1), np.where(np.arange(60) % 20 == 19, 0, 2)
    with pytest.warns(UserWarning, match="3 connected components"):
        tree = hierarchical.linkage(X, method, connectivity=chain, sample_weight=weights)
    np.testing.assert_array_equal(
        hierarchical.cut(tree, 3), np.where(weights, np.arange(60) // 20, -1)
    )
    assert np.isfinite(tree[:, 2]).sum() == 56


def test_bad_graphs_are_named():
    with pytest.raises(ValueError, match=r"shape \(3, 3\), but x has 60 rows"):
        hierarchical.linkage(X, connectivity=np.eye(3))
    with pytest.raises(ValueError, match="NaN at row 0, column 1"):
        hierarchical.linkage([0, 1], connectivity=[[0, np.nan], [0, 0]])
    with pytest.raises(ValueError, match="needs the rows"):
        hierarchical.linkage(cdist(X, X), metric="precomputed", connectivity=GRAPH)
