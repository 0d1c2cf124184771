import jax
import numpy as np
import pytest
from scipy.linalg import eigh, subspace_angles
from sklearn.datasets import load_breast_cancer, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

from emjax import ConvergenceWarning, spectral
from tests.helpers import (
    KEY,
    assert_close,
    assert_finite,
    assert_same_partition,
    blobs,
    cloud,
    slow,
)

RNG = np.random.default_rng(0)
ANGLES, SIDES = RNG.uniform(0, 2 * np.pi, 400), np.arange(400) % 2
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
RINGS = CIRCLE * (1 + 2 * SIDES)[:, None] + 0.03 * RNG.standard_normal((400, 2))


@pytest.mark.parametrize("affinity", ["local_scaling", slow("rbf")])
def test_defaults_find_rings_in_any_units_and_moons(affinity):
    for scale in (0.01, 1, 1000):
        assert_same_partition(spectral.fit(KEY, RINGS * scale, 2, affinity=affinity).labels, SIDES)
    x, truth = make_moons(400, noise=0.08, random_state=0)
    assert_same_partition(spectral.fit(KEY, x, 2, affinity=affinity).labels, truth)


def test_among_many_clusters_small_knots_of_rows_take_no_centres():
    rng = np.random.default_rng(0)
    x, truth = blobs(1.1 * rng.standard_normal((14, 24)), 100)
    knots = rng.choice(len(x), 12, replace=False).repeat(10)  # as paraphrases of one text are
    x = np.vstack([x, x[knots] + 0.1 * rng.standard_normal((len(knots), 24))])
    fit = spectral.fit(KEY, x, 14)
    assert adjusted_rand_score(truth, fit.labels[: len(truth)]) > 0.6
    assert_close(fit.cut_value, spectral.cut_value(x, fit.labels))


def test_defaults_follow_two_spirals():
    turn = np.repeat(np.sqrt(np.linspace(6, 200, 200)), 2)
    arms = turn[:, None] * np.column_stack([np.cos(turn), np.sin(turn)]) * (1 - 2 * SIDES)[:, None]
    fit = spectral.fit(KEY, arms, 2)
    assert_same_partition(fit.labels, SIDES)


@pytest.mark.parametrize("cut", ["normalized", slow("ratio")])
@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_eigenmaps_and_cuts_are_those_of_the_textbook(solver, cut):
    x = cloud(600, 2, 3)
    x[:100] += 50
    graph = spectral.graph(x, affinity="nearest_neighbors")
    links = kneighbors_graph(x, 10).toarray()
    links = (links + links.T) / 2
    mass = links.sum(1) if cut == "normalized" else np.ones(600)
    values, vectors = eigh(np.diag(links.sum(1)) - links, np.diag(mass), subset_by_index=(0, 4))
    found = spectral.embed(KEY, graph, 5, cut=cut, solver=solver)
    assert_close(
        (graph.dense(), found.eigenvalues, found.n_connected_components), (links, values, 2), 1e-3
    )
    assert subspace_angles(np.float64(found.coordinates), vectors).max() < 5e-3

    members = np.eye(3)[np.arange(600) % 3]
    expected = (np.diag(members.T @ links @ (1 - members)) / (mass @ members)).sum()
    assert_close(spectral.cut_value(graph, np.arange(600) % 3, cut=cut), expected)


def test_the_cut_is_that_of_the_labels_and_no_single_move_lowers_it_much():
    graph = spectral.graph(cloud(400, 2, 1))
    fit = spectral.fit(KEY, graph, 2)
    labels = np.asarray(fit.labels)
    flipped = jax.vmap(lambda labels: spectral.cut_value(graph, labels))(
        labels ^ np.eye(400, dtype=int)
    )
    assert_close(fit.cut_value, spectral.cut_value(graph, labels))
    assert flipped.min() > fit.cut_value * (1 - 1e-4)


@pytest.mark.filterwarnings("ignore:.*no link")
@pytest.mark.parametrize("solver", ["dense", slow("iterative")])
def test_disconnected_graphs_and_isolated_rows_give_one_finite_answer(solver):
    blocks = np.repeat([0, 1, 2, 3], [5, 9, 1, 3])
    options = {"affinity": "precomputed", "solver": solver}
    for seed in range(2):
        with pytest.warns(ConvergenceWarning, match="4 connected components"):
            fit = spectral.fit(jax.random.key(seed), blocks[:, None] == blocks, 3, **options)
        assert_finite(fit)
        assert fit.labels.tolist() == np.array([0, 1, 1, 2])[blocks].tolist()
    with pytest.warns(ConvergenceWarning, match="18 connected"):
        assert_finite(spectral.fit(KEY, np.zeros((18, 18), bool), 3, **options))
    bridged = (blocks[:, None] == blocks) + 1e-30 * np.outer(blocks > 0, blocks > 0)
    assert_same_partition(
        spectral.fit(KEY, bridged, 3, **options).labels[blocks != 2], blocks[blocks != 2]
    )


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
def test_copies_and_a_far_outlier():
    assert_finite(spectral.fit(KEY, 0 * RINGS, 2))
    assert_same_partition(spectral.fit(KEY, np.column_stack([SIDES, SIDES]), 2).labels, SIDES)
    x = np.vstack([RINGS[:-1], [[1e4, 0]]])
    assert_same_partition(spectral.fit(KEY, x, 2).labels[:-1], SIDES[:-1])


def test_a_cluster_of_faint_links_is_kept_and_too_few_distinct_rows_warn():
    blocks = np.arange(18) // 6
    links = np.where(blocks[:, None] == blocks, np.array([1, 1e-8, 1e-8])[blocks], 1e-12)
    assert_same_partition(spectral.fit(KEY, links, 3, affinity="precomputed").labels, blocks)
    with pytest.warns(ConvergenceWarning, match="fewer than k=3 distinct"):
        spectral.fit(KEY, np.ones((18, 18)), 3, affinity="precomputed")


@pytest.mark.slow
def test_fifty_thousand_rows_need_little_memory():
    program = jax.jit(lambda x: spectral.fit(KEY, x, 8)).lower(np.zeros((50_000, 8), "f4"))
    assert program.compile().memory_analysis().temp_size_in_bytes < 200e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"affinity": "rbf"}, "max_memory.*local_scaling"),
        ({"solver": "dense"}, "max_memory.*iterative"),
        ({"bandwidth": 1}, "affinity='rbf'"),
        ({"affinity": "precomputed"}, "square"),
        ({"cut": "normalised"}, "Did you mean 'normalized'"),
    ],
)
def test_slips(options, message):
    with pytest.raises(ValueError, match=message):
        spectral.fit(KEY, np.ones(30_000), 2, **options)


@pytest.mark.parametrize("affinity", ["local_scaling", slow("nearest_neighbors"), slow("rbf")])
@pytest.mark.slow
def test_copies_do_not_use_up_the_neighbours(affinity):
    x, truth = blobs([[0, 0], [30, 0], [0, 30]], 20)
    for copies in (5, 12):
        fit = spectral.fit(KEY, np.repeat(x, copies, axis=0), 3, affinity=affinity)
        assert_same_partition(fit.labels, np.repeat(truth, copies))


@pytest.mark.slow
def test_spare_components_join_what_is_near_them():
    places = [[0, 0], [4, 0], [0, 4], [60, 0], [64, 0], [0, 60]]
    x, parts = blobs(places, [40, 40, 15, 20, 15, 15], 0.1)
    with pytest.warns(ConvergenceWarning, match="6 connected components"):
        fit = spectral.fit(KEY, x, 3)
    assert_same_partition(fit.labels, np.array([0, 0, 0, 1, 1, 2])[parts])
    assert_close(jax.jit(lambda x: spectral.fit(KEY, x, 3).labels)(x), fit.labels)


@pytest.mark.parametrize("cut", ["normalized", slow("ratio")])
@pytest.mark.slow
def test_a_node_with_no_link_takes_a_cluster_only_if_the_rest_have_no_use_for_it(cut):
    cliques = np.arange(41) // 20
    links = np.float32(cliques[:, None] == cliques)
    links[0, 20] = links[20, 0] = 1
    with pytest.warns(ConvergenceWarning, match="no link to row 40"):
        two, three = (spectral.fit(KEY, links, k, affinity="precomputed", cut=cut) for k in (2, 3))
    assert_same_partition(two.labels[:40], cliques[:40])
    assert_same_partition(three.labels, cliques)


@pytest.mark.slow
def test_a_row_out_of_all_reach_joins_the_nearest_cluster():
    x, truth = blobs([[0, 0], [7, 0], [200, 0]], [40, 20, 1])
    with pytest.warns(ConvergenceWarning, match="no link to row 60"):
        fit = spectral.fit(KEY, x, 2, affinity="rbf", bandwidth=1)
    assert_same_partition(fit.labels, truth > 0)


def test_the_thin_tail_of_a_cluster_is_not_cut_off():
    x, malignant = load_breast_cancer(return_X_y=True)
    assert adjusted_rand_score(malignant[:456], spectral.fit(KEY, x[:456], 2).labels) > 0.4
