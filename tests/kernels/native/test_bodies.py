"""Each native body, with each instruction set, against the array body that defines it."""

import dataclasses

import jax
import numpy as np
import pytest

from emjax import gmm, hierarchical, kmeans, spectral
from emjax._base.rows import Rows
from emjax._kernels.centers.distances import runner_up_distances
from emjax._kernels.centers.missing import observed_variances
from emjax._kernels.centers.nearby import nearby_centers, nearest_listed
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.partition import Partition, reassign
from emjax._kernels.centers.soft import fuzzy_sums, soft_sums
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts, sum_offsets
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.pairs.graph import chebyshev, components_of, multiplier
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import space_of
from emjax._kernels.random import keys
from emjax._kernels.random.kmeans_plus_plus import _try_centers
from emjax._kernels.random.sampling import draw, uniforms
from emjax._kernels.validity import check_values
from emjax.dbscan._passes import cluster
from emjax.kmeans._cell_seeding import seeds_in_cells
from emjax.kmeans._coreset import _coreset
from emjax.kmeans._seeding import kmeans_plus_plus
from emjax.mixture._passes import e_step, evaluate, labelled_e_step
from emjax.mixture._recipe import Recipe
from tests.helpers import (
    COVARIANCES,
    KEY,
    assert_close,
    assert_nearest,
    cloud,
    means_of,
    squared_distances,
)
from tests.kernels.native.cases import (
    SETS,
    assert_bodies_agree,
    by,
    gaussians_at,
    needs_native,
    random_shapes,
    rows_of,
)

pytestmark = [needs_native, pytest.mark.usefixtures("x64")]

TOL = {"float32": 2e-5, "float64": 1e-12}

# Between them, these reach every way to search: by tile, by row and by the screen.
SEARCHES = [
    (1, 1, 1, "float32", False),
    (4099, 3, 70, "float32", True),
    (1031, 200, 3, "float32", True),
    (2049, 129, 90, "float32", False),
    (3001, 21, 150, "float64", True),
]


def finite_rows(rows):
    return np.isfinite(rows.x).all(1)


@pytest.mark.parametrize("case", SEARCHES + random_shapes(14, 0), ids=str)
@pytest.mark.slow_after(1)
def test_the_passes_of_k_means(case):
    rows, centers = rows_of(*case)
    rows = rows.replace(x=rows.x / 4, scale=np.asarray(4, rows.dtype))
    usable = finite_rows(rows)
    costs = squared_distances(rows.x * 4, centers[:1])[:, 0].astype(rows.dtype)

    def passes(rows, centers):
        labels = nearest(rows, centers)
        totals, tried = _try_centers(rows, centers[-7:], costs)
        by_row = [assigned_distances(rows, centers, labels), *tried]
        if len(centers) > 1:
            sizes = 1 + 0 * centers[:, 0]
            by_row += [runner_up_distances(rows, centers, labels, own) for own in (None, sizes)]
        sums = sum_offsets(rows, centers, labels), inertia_and_counts(rows, centers, labels), totals
        sums += (observed_variances(rows, labels, centers),)
        return labels, sums, check_values(rows), [values[usable] for values in by_row]

    assert_bodies_agree(TOL[case[3]], passes, rows, centers)


@pytest.mark.parametrize("case", SEARCHES[1:], ids=str)
@pytest.mark.parametrize("instructions", SETS)
def test_exact_ties_go_to_the_first_centre(case, instructions):
    rows, centers = jax.tree.map(np.round, rows_of(*case[:4], False))
    centers[-1] = centers[0]
    expected = squared_distances(rows.x, centers).argmin(1)
    np.testing.assert_array_equal(by(instructions, nearest, rows, centers), expected)


@pytest.mark.parametrize("case", SEARCHES[1:] + random_shapes(8, 1), ids=str)
@pytest.mark.parametrize(("spread", "offset"), [(1, 0), (30, 1e3)])
@pytest.mark.slow_after(1)
def test_skipping_rows_changes_neither_labels_nor_sums(case, spread, offset):
    """Over Lloyd's own moves, a centre that leaps and one that lands on another."""
    rows, start = rows_of(*case, spread, offset)
    x, weight = np.float64(np.nan_to_num(rows.x, posinf=0)), np.asarray(rows.weights)
    for instructions in SETS:
        model = kmeans.KMeans(start, start[:, 0])
        partition = Partition.blank(rows, start)
        for step in range(12):
            last, centers = np.asarray(partition.labels), model.centers.copy()
            partition = by(instructions, reassign, rows, model.centers, partition, None)
            labels, usable = partition.labels, finite_rows(rows)
            assert_nearest(labels[usable], x[usable], centers)
            assert (labels[~usable] == -1).all()
            assert partition.changed == (labels != last)[weight > 0].any()
            shares = (labels == np.arange(len(centers))[:, None]) * np.float64(weight)
            counts = shares.sum(1, keepdims=True)
            moves = (shares @ x - counts * centers) / np.maximum(counts, 0.5)
            found = partition.sums / np.maximum(counts, 0.5)
            np.testing.assert_allclose(found, np.c_[moves, counts > 0], rtol=1e-5, atol=1e-5)
            centers += moves
            if step in (5, 8):
                centers[0] = x[-1] if step == 5 else centers[-1]
            model = dataclasses.replace(model, centers=centers)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
def test_moves_whose_squares_underflow_still_loosen_the_bounds():
    x = np.float32(1e-17) * cloud(3000, 16, 8, spread=0)
    x[0] = 1
    fit = kmeans.fit(KEY, x, 9, init=x[:9], tol=0)
    assert_nearest(fit.labels, x, fit.model.centers)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
def test_the_rounding_of_a_distant_start_is_not_carried_along():
    x = cloud(3000, 2, 1, dtype=np.float64)
    start = x.mean(0) + np.array([[1e13, 0], [-1e13, 0]])
    before, after = (kmeans.fit(KEY, x, 2, init=start, max_iter=n, tol=0) for n in (2, 3))
    assert_close(after.model.centers, means_of(x, np.asarray(before.labels)), 1e-12)


@pytest.mark.parametrize(
    "case", [(3001, 50, 9, "float64", True), (999, 131, 4, "float64", False), *random_shapes(6, 9)]
)
@pytest.mark.slow_after(1)
def test_k_means_plus_plus_chooses_the_same_rows(case):
    """In float64, where rounding hardly ever moves a draw to the next row."""
    rows, centers = rows_of(*case[:3], "float64", case[4], spread=40)
    k = min(len(centers), 12, rows.n // 2)
    assert_bodies_agree(0, lambda rows: kmeans_plus_plus(KEY, rows, k), rows)


@pytest.mark.parametrize("case", [(3001, 3, 40, "float64", True), (999, 131, 70, "float64", False)])
@pytest.mark.slow_after(1)
def test_seeds_in_cells_and_the_search_of_nearby_centres(case):
    rows, centers = rows_of(*case, spread=40)

    def passes(rows):
        seeds, labels = seeds_in_cells(KEY, rows, len(centers), 5, np.True_)
        moved = np.arange(len(centers)) % 3 == 0
        return (
            seeds,
            labels,
            nearest_listed(rows, seeds + 1, nearby_centers(seeds, 6), moved, labels),
        )

    assert_bodies_agree(0, passes, rows)


@pytest.mark.parametrize("case", [SEARCHES[1], SEARCHES[2], SEARCHES[4]], ids=str)
def test_soft_and_fuzzy_sums(case):
    rows, centers = rows_of(*case)
    rows = rows.replace(x=rows.x / 4, scale=np.asarray(4, rows.dtype))

    def passes(rows, settings):
        soft = jax.vmap(lambda beta: soft_sums(rows, centers, beta))(settings[:2])
        return soft, [fuzzy_sums(rows, centers, m) for m in settings[2:]]

    assert_bodies_agree(5 * TOL[case[3]], passes, rows, np.array([0.1, 30, 2, 1.2], rows.dtype))


@pytest.mark.parametrize("instructions", SETS)
def test_thousands_of_centres_are_searched_in_slices(instructions):
    rows, centers = jax.tree.map(np.round, rows_of(4500, 9, 4400, "float32", False))
    expected = squared_distances(rows.x[:700], centers).argmin(1)
    np.testing.assert_array_equal(by(instructions, nearest, rows, centers)[:700], expected)


@pytest.mark.parametrize("weighted", [False, True])
def test_samples_hold_the_same_rows(weighted):
    rows, centers = rows_of(70_001, 3, 9, "float64", weighted)

    def samples(rows):
        part = _coreset(KEY, rows, centers, 3000)
        return part.masked(part.x), part.weight, draw(rows.weights, uniforms(KEY, 50))

    assert_bodies_agree(1e-12, samples, rows)


def test_k_means_plus_plus_takes_copies_once_the_distinct_rows_run_out():
    rows = Rows(np.float64(np.arange(600) % 3)[:, None], np.float64(np.arange(600) % 4))
    rows = rows.about(np.zeros(1))
    assert_bodies_agree(0, lambda rows: kmeans_plus_plus(KEY, rows, 7), rows)


@pytest.mark.parametrize("instructions", ["jax", *SETS])
def test_random_numbers_are_those_of_jax(instructions):
    key, numbers = jax.random.key(2**40 + 7), np.uint32([0, 1, 2**31, 2**32 - 1])

    def ours(key):
        derived = keys.fold_in(key, numbers), keys.split(key, 3)
        return keys.uniform(key, 70, 1001), [jax.random.key_data(own) for own in derived]

    derived = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers), jax.random.split(key, 3)
    theirs = (
        jax.random.uniform(key, (70, 1001), np.float32),
        list(map(jax.random.key_data, derived)),
    )
    assert_close(by(instructions, ours, key), theirs, 0)


PAIRS = [
    (2, 1, 1, "float32", False),
    (2500, 2, 9, "float32", True),
    *random_shapes(7, 4, (900, 128, 9)),
]


def space_for(rows):
    return space_of(rows, Metric(None, "euclidean"))[0]


@pytest.mark.parametrize("case", PAIRS, ids=str)
@pytest.mark.slow_after(1)
def test_the_passes_over_close_pairs(case):
    """On a grid, so that distances are exact, and ties and copies are common."""
    rows, _ = rows_of(*case, spread=12)
    rows = Rows(np.round(3 * rows.x), rows.weight)
    m, x = min(7, rows.n - 1), rows.x[np.asarray(rows.present)]
    radius = np.sqrt(np.median(np.sort(squared_distances(x, x))[:, min(3, len(x) - 1)]) + 0.5)
    settings = np.asarray(radius, rows.dtype), np.asarray(4, rows.dtype)
    assert_bodies_agree(0, lambda rows: cluster(space_for(rows), *settings), rows)

    points = np.asarray(space_for(rows).points).T
    distances = np.where(np.asarray(rows.present)[None], squared_distances(points, points), np.inf)
    np.fill_diagonal(distances, np.inf)
    expected = np.sort(distances)[:, :m], np.argsort(distances, kind="stable")[:, :m]
    for instructions in SETS:
        squares, index = by(instructions, lambda rows: neighbors_of(space_for(rows), m), rows)
        found = np.isfinite(squares)
        assert_close((squares, index[found]), (expected[0], expected[1][found]), 0)
    assert_bodies_agree(1e-6, lambda rows: neighbors_of(space_for(rows), m)[0], rows)


@pytest.mark.parametrize("case", PAIRS, ids=str)
@pytest.mark.slow_after(1)
def test_wards_merges(case):
    rows, _ = rows_of(*case[:3], "float64", case[4], offset=1e4)
    assert_bodies_agree(1e-9, lambda x: hierarchical.linkage(x, sample_weight=rows.weight), rows.x)


@pytest.mark.parametrize("width", [1, 8, 19])
@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize("instructions", ["jax", *SETS])
@pytest.mark.slow_after(1)
def test_the_product_with_a_graph_is_the_dense_one(instructions, dtype, width):
    graph, vectors = (
        spectral.graph(cloud(700, 5, 3, dtype=dtype)),
        cloud(700, width, 1, dtype=dtype),
    )
    found = by(instructions, lambda graph: multiplier(graph)(vectors), graph)
    assert_close(found, np.float64(graph.dense()) @ vectors, TOL[dtype])
    settings = vectors[:, 0], np.asarray(0.1, dtype), np.int32(1)
    found = by(instructions, lambda graph: chebyshev(multiplier(graph), *settings, vectors), graph)
    matrix = settings[1] * (np.diag(settings[0]) - np.float64(graph.dense()))
    assert_close(found, (4 * matrix @ matrix @ matrix - 3 * matrix) @ vectors, TOL[dtype])


def test_connected_components():
    assert_bodies_agree(0, components_of, spectral.graph(cloud(700, 5, 3), n_neighbors=1))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("d", [1, 3, 16, 37])
@pytest.mark.parametrize("instructions", SETS)
def test_the_survey_sees_a_bad_value_in_any_place(instructions, d, bad):
    clean = np.ones((70, d), np.float32)
    places = np.eye(clean.size, dtype=bool).reshape(-1, *clean.shape)
    tables = np.concatenate([np.where(places, np.float32(bad), clean), clean[None]])
    valid, _ = by(instructions, jax.vmap(lambda x: check_values(Rows(x))), tables)
    assert valid.tolist() == [False] * clean.size + [True]


MIXTURES = [
    (covariance, *case)
    for seed, covariance in enumerate(COVARIANCES)
    for case in random_shapes(5, seed + 2, most=(4000, 80, 40))
]


@pytest.mark.parametrize(
    "case",
    [*MIXTURES, ("diag", 3000, 35, 30, "float32", False), ("full", 2100, 67, 3, "float32", False)],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_the_passes_of_a_gaussian_mixture(case):
    rows, means = rows_of(*case[1:], spread=1)
    model, usable = gaussians_at(means / 3, case[0]), finite_rows(rows)

    def passes(model, rows):
        totals, labels = evaluate(model, rows, Recipe())
        densities = gmm.log_prob(model, rows.x[usable])
        hard = labelled_e_step(model, rows, labels)
        return e_step(model, rows, Recipe()), hard, totals, labels, densities

    assert_bodies_agree(3 * TOL[case[4]], passes, model, rows)


@pytest.mark.parametrize("covariance", ["full", "diag"])
@pytest.mark.parametrize("hard", [False, True])
def test_known_labels_and_hard_assignments(covariance, hard):
    rows, means = rows_of(777, 19, 5, "float32", True)
    known = np.where(np.arange(777) % 3, -1, np.arange(777) % 4).astype(np.int32)

    def passes(model, rows):
        recipe = Recipe(labels=known, hard=hard)
        return e_step(model, rows, recipe), evaluate(model, rows, recipe)

    assert_bodies_agree(1e-4, passes, gaussians_at(means, covariance), rows)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_components_of_no_weight_get_no_rows_wherever_they_stand(covariance):
    rows, means = rows_of(777, 19, 6, "float32", True)
    weights = np.float32([0.5, 0, 0.25, 0.25, 0, 0])
    model = dataclasses.replace(gaussians_at(means, covariance), weights=weights)

    def passes(model, rows):
        return e_step(model, rows, Recipe()), evaluate(model, rows, Recipe())

    assert_bodies_agree(1e-4, passes, model, rows)


@pytest.mark.parametrize("d", [1, 2, 15, 16, 33, 130])
@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize("instructions", SETS)
def test_cholesky_is_numpys(instructions, dtype, d):
    matrices = np.array(gaussians_at(np.zeros((3, d), dtype), "full").components.covariances)
    lower = np.linalg.cholesky(np.float64(matrices[:2]))
    matrices[2, -1, -1] = -1
    found = by(instructions, cholesky_and_inverse, matrices)
    assert_close([own[:2] for own in found], [lower, np.linalg.inv(lower)], TOL[dtype])
    assert not any(np.isfinite(own[2]).all() for own in found)
