"""Principal components against scikit-learn, and layouts by what they keep."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.manifold import trustworthiness
from sklearn.neighbors import NearestNeighbors

import emjax
from emjax import features, kmeans, pairwise, plot
from tests.helpers import KEY, blobs, slow

DIGITS, TRUTH = load_digits(return_X_y=True)


def counts(n, d):
    rng = np.random.default_rng(0)
    topics = rng.gamma(0.1, size=(8, d)) * 0.5 ** np.arange(8)[:, None] ** 0.5
    return np.float32(rng.poisson(topics[rng.integers(8, size=n)]))


@pytest.mark.parametrize(
    ("x", "is_sparse"),
    [
        (DIGITS + 1000, False),
        (counts(400, 300), True),
        slow(counts(400, 20), True),
        slow(counts(200, 1500), False),
    ],
    ids=["dense", "sparse", "narrow", "wide"],
)
def test_pca_is_scikit_learns_and_weights_are_copies(x, is_sparse):
    weight = np.arange(len(x)) % 3
    expected = PCA(5, svd_solver="full").fit(np.float64(np.repeat(x, weight, 0)))
    given = np.where(weight[:, None] > 0, x, np.nan).astype(np.float32)
    given = sparse.csr_array(given) if is_sparse else given
    pca = features.fit_pca(given, 5, sample_weight=weight)
    np.testing.assert_allclose(pca.variances, expected.explained_variance_, rtol=1e-4)
    np.testing.assert_allclose(pca.shares, expected.explained_variance_ratio_, rtol=1e-4)
    np.testing.assert_allclose(pca.components, expected.components_, atol=2e-3)
    scores = expected.transform(x) * (weight[:, None] > 0)
    found = features.project(pca, given, sample_weight=weight)
    np.testing.assert_allclose(found, scores, atol=3e-3 * np.abs(scores).max())


@pytest.mark.slow
def test_sparse_rows_of_a_million_columns_and_of_low_rank():
    rng = np.random.default_rng(0)
    columns = 10**6 - 1 - rng.integers(2, size=50_000)
    x = sparse.csr_array((np.ones(50_000, np.float32), (np.arange(50_000), columns)))
    pca = features.fit_pca(x, 2)
    np.testing.assert_allclose(pca.variances, [2 * np.var(columns, ddof=1), 0], atol=1e-4)
    np.testing.assert_allclose(pca.components @ pca.components.T, np.eye(2), atol=1e-4)


def test_pca_knows_a_frames_columns_is_saved_and_names_bad_input(tmp_path):
    frame = pd.DataFrame(DIGITS[:, 20:23], columns=["a", "b", "c"])
    emjax.save(tmp_path / "pca", features.fit_pca(frame, 2))
    pca = emjax.load(tmp_path / "pca")
    expected = features.project(pca, frame.to_numpy())
    np.testing.assert_array_equal(features.project(pca, frame[["c", "a", "b"]]), expected)
    with pytest.raises(ValueError, match="k=4 is more than"):
        features.fit_pca(frame, 4)
    with pytest.raises(ValueError, match="NaN at row 0, column 'b'"):
        features.fit_pca(frame.assign(b=frame.b.shift()), 2)


@pytest.mark.parametrize("given", ["rows", slow("neighbours")])
def test_a_layout_keeps_the_digits_apart_and_their_neighbours_near(given):
    x = DIGITS if given == "rows" else pairwise.nearest_neighbors(DIGITS, 15)
    places = np.asarray(features.layout(KEY, x))
    near = NearestNeighbors(n_neighbors=10).fit(places).kneighbors()[1]
    assert (TRUTH[near] == TRUTH[:, None]).mean() > 0.96
    assert trustworthiness(DIGITS, places, n_neighbors=10) > 0.975


@pytest.mark.slow
def test_a_layout_of_copies_absent_rows_and_a_batch():
    x = blobs(9 * np.eye(3), 30)[0]
    x[1], x[2], weight = x[0], np.nan, np.float32(np.arange(90) != 2)
    batch = np.stack([x, x * 1e15, x * np.float32(np.inf)])
    places = np.asarray(jax.vmap(lambda x: features.layout(KEY, x, sample_weight=weight))(batch))
    for one in places[:2]:
        np.testing.assert_array_equal(one[[1, 2]], [one[0], [0, 0]])
        near = NearestNeighbors(n_neighbors=5).fit(one[3:]).kneighbors()[1] + 3
        assert (near // 30 == np.arange(3, 90)[:, None] // 30).all()
    assert np.isnan(places[2]).all()
    assert np.isfinite(features.layout(KEY, np.ones((90, 3), np.float32))).all()


def test_150_clusters_get_names_that_do_not_overlap_and_colours_unlike_their_nearest():
    centers = np.random.default_rng(0).uniform(0, 60, (150, 2))
    places, labels = blobs(centers, 20, 0.3)
    ax = plot.clusters(np.zeros((3000, 9)), labels, layout=places)
    ax.figure.canvas.draw()
    assert sorted(int(text.get_text()) for text in ax.texts) == list(range(150))
    boxes = [text.get_bbox_patch().get_window_extent().padded(-1) for text in ax.texts]
    assert max(box.count_overlaps(boxes) for box in boxes) == 1
    shades = ax.collections[0].get_facecolors()[::20]
    nearest = NearestNeighbors(n_neighbors=1).fit(centers).kneighbors()[1][:, 0]
    assert (shades != shades[nearest]).any(1).all()
    ax = plot.clusters(places, kmeans.fit(KEY, places, 150, init=centers))
    assert (len(ax.texts), len(ax.collections[-1].get_offsets())) == (150, 150)
    with pytest.raises(ValueError, match="layout has shape"):
        plot.clusters(places, labels, layout=places[1:])
