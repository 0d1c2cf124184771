"""The native bodies of trees, on the inputs for which they have ways of their own."""

import jax
import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.feature_extraction.image import grid_to_graph

from emjax import hierarchical
from tests.helpers import cloud
from tests.kernels.native.cases import SETS, assert_bodies_agree, by, needs_native

pytestmark = [needs_native, pytest.mark.usefixtures("x64")]


@pytest.mark.parametrize("kind", ["clusters", "hub", "copies", "tight"])
def test_ward_with_many_features_is_scipys(kind):
    rng = np.random.default_rng(0)
    x = cloud(700, 67, 9, spread=1e5 if kind == "tight" else 9)
    if kind == "hub":  # the shortest row is every row's nearest
        x *= rng.lognormal(size=(700, 1)).astype(np.float32)
    if kind == "copies":
        x = x[rng.integers(40, size=700)]
    expected = hierarchy.linkage(x, "ward")
    for instructions in SETS:
        found = by(instructions, hierarchical.linkage, x)
        np.testing.assert_allclose(found[:, 2], expected[:, 2], 1e-5)
        np.testing.assert_array_equal(found[-30:, 3], expected[-30:, 3])


def test_ward_with_many_features_finishes_through_ties():
    flags = np.float32(np.random.default_rng(0).random((30, 200, 24)) < 0.08)
    flags[0] = np.resize(np.eye(24), (200, 24))
    squares = 2 * np.square(flags - flags.mean(1, keepdims=True), dtype=float).sum((1, 2))
    for instructions in SETS:
        heights = by(instructions, jax.vmap(hierarchical.linkage), flags)[:, :, 2]
        np.testing.assert_allclose(np.square(heights).sum(1), squares, 1e-5)
        heights = by(instructions, hierarchical.linkage, np.eye(300, dtype=np.float32))[:, 2]
        np.testing.assert_allclose(heights, 2**0.5, 1e-6)


@pytest.mark.parametrize("method", ["ward", "centroid", "average"])
@pytest.mark.filterwarnings("ignore:.*connected components")
@pytest.mark.slow_after(1)
def test_a_cluster_that_takes_in_many_small_ones(method):
    """Specks and heavy tails on a grid make hubs, and the specks of one colour make bundles."""
    rng, graph = np.random.default_rng(0), grid_to_graph(50, 50).tolil()
    graph[0, :] = graph[:, 0] = 0  # so that one row is joined last, by a bridge

    def tree(x):
        return hierarchical.linkage(x, method, connectivity=graph)

    tails, specks = rng.standard_cauchy((2500, 2)), rng.normal(size=(2500, 2))
    specks[rng.random(2500) < 0.05] = 60
    specks[rng.random(2500) < 0.05] = -70
    tails[0] = specks[0] = 0
    heights = [lambda x: tree(x)[:, 2], tree]
    for x, function in zip((specks, tails), heights, strict=True):
        assert_bodies_agree(1e-12, function, x)
