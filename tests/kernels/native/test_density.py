"""The native passes of the density methods, against plain references in float64."""

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.neighbors import kneighbors_graph

from emjax import hdbscan, hierarchical, mean_shift, optics, pairwise
from tests.helpers import assert_close, cloud, squared_distances
from tests.kernels.native.cases import SETS, assert_bodies_agree, by, needs_native

pytestmark = [needs_native, pytest.mark.usefixtures("x64")]


def table(kind, n, d, dtype):
    rng = np.random.default_rng(d)
    if kind == "flat":  # near a plane, far from the origin
        x = rng.normal(size=(n, 2)) @ rng.normal(size=(2, d)) + 0.01 * rng.normal(size=(n, d)) + 300
    else:
        x = cloud(n, d, 9, spread={"apart": 2 * d**0.5, "tight": 1e4}.get(kind, 1), dtype=float)
    x[n // 2 : n // 2 + 30] = x[:3].repeat(10, 0)
    return np.round(2 * x).astype(dtype) if kind == "grid" else x.astype(dtype)


def prim(heights):
    best, found = np.full(len(heights), np.inf), []
    row, is_open = 0, np.ones(len(heights), bool)
    for _ in range(len(heights) - 1):
        is_open[row] = False
        best = np.where(is_open, np.minimum(best, heights[row]), np.inf)
        row = best.argmin()
        found.append(best[row])
    return np.sort(found)


# Between them: boxes alone, the screen, guides, all pairs at once, and bridges between parts.
@pytest.mark.parametrize(
    "case",
    [
        ("grid", 1500, 2, "float32"),
        ("apart", 900, 13, "float64"),
        ("flat", 1100, 40, "float32"),
        ("apart", 3301, 70, "float32"),
        ("tight", 3301, 70, "float32"),
        ("noise", 3100, 33, "float64"),
    ],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_neighbours_and_the_spanning_tree_are_exact(case):
    x = table(*case)
    distances = np.sqrt(squared_distances(x, x))
    nearest = np.sort(np.partition(distances, 5)[:, :6])
    heights = prim(np.maximum(distances, np.maximum.outer(nearest[:, 4], nearest[:, 4])))
    for instructions in SETS:
        found = by(instructions, lambda x: pairwise.nearest_neighbors(x, 5)[0], x)
        np.testing.assert_allclose(found, nearest[:, 1:], rtol=2e-6)
        found = by(instructions, lambda x: hdbscan.fit(x).dendrogram.heights, x)
        np.testing.assert_allclose(found, heights, rtol=2e-6)


@pytest.mark.parametrize(("d", "m"), [(2, 49), (2, 130), (30, 64)])
def test_long_lists_of_neighbours_are_in_order_through_ties(d, m):
    x = table("grid", 1601, d, "float32")
    expected = np.argsort(squared_distances(x, x) + np.diag(np.full(1601, np.inf)), kind="stable")
    for instructions in SETS:
        found = by(instructions, lambda x: pairwise.nearest_neighbors(x, m)[1], x)
        np.testing.assert_array_equal(found, expected[:, :m])


@pytest.mark.parametrize(("d", "dtype"), [(2, "float32"), (29, "float64")])
@pytest.mark.slow_after(1)
def test_the_bodies_agree_through_ties_and_absent_rows(d, dtype):
    x, weight = table("grid", 611, d, dtype), (np.arange(611) % 4).astype(dtype)
    graph = kneighbors_graph(x, 9) + np.eye(611, k=1) + np.eye(611, k=2)

    def fit_all(x):
        walk = optics.fit(x, max_eps=3 * d**0.5, sample_weight=weight)
        peaks = mean_shift.fit(x, 2.1 * d**0.5, kernel="gaussian", max_iter=3, sample_weight=weight)
        tree = hierarchical.linkage(x, "complete", connectivity=graph, sample_weight=weight)
        reached = jnp.nan_to_num(walk.reachability, posinf=-1)
        return (
            walk.ordering,
            walk.predecessors,
            reached,
            peaks.model.centers,
            jnp.nan_to_num(tree, posinf=-1),
        )

    expected = by("jax", fit_all, x)
    for instructions in SETS:
        assert_close(by(instructions, fit_all, x), expected, 1e-4)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.slow_after(1)
def test_rows_along_a_line_with_gaps_ties_and_copies(d):
    """The walk puts off its far offers, and mean shift adds whole boxes."""
    rng = np.random.default_rng(d)
    places = rng.permutation(
        np.cumsum(rng.choice([0, 1, 2, 3, 700], 2500, p=[0.249] * 4 + [0.004]))
    )
    x = np.float64(places[:, None] * np.arange(1, d + 1))

    def fit_all(x):
        walk, peaks = optics.fit(x), mean_shift.fit(x, 300.5 * d, max_iter=4, max_clusters=99)
        reached = jnp.nan_to_num(walk.reachability, posinf=-1)
        return walk.ordering, walk.predecessors, reached, jnp.sort(peaks.model.centers, 0)

    assert_bodies_agree(1e-9, fit_all, x)
