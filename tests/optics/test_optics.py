import numpy as np
import pytest
from sklearn.cluster import OPTICS, cluster_optics_dbscan, cluster_optics_xi
from sklearn.datasets import make_blobs

from emjax import dbscan, optics

N = 200

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # scikit-learn divides by 0


def patchy(seed):
    return make_blobs(N, 3, centers=4, cluster_std=[0.2, 0.5, 1, 2], random_state=seed)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_cluster_size": 0.125},
        {"max_eps": 0.9},
        {"metric": "cityblock"},
        {"cluster_method": "dbscan", "eps": 1},
    ],
    ids=str,
)
def test_it_is_scikit_learns(options, x64):
    for x in (patchy(0), np.round(patchy(1))):  # the second is full of copies and ties
        fit, expected = optics.fit(x, 6, **options), OPTICS(min_samples=6, **options).fit(x)
        np.testing.assert_array_equal(fit.ordering, expected.ordering_)
        np.testing.assert_allclose(fit.reachability, expected.reachability_, atol=1e-12)
        np.testing.assert_allclose(fit.core_distances, expected.core_distances_, atol=1e-12)
        np.testing.assert_array_equal(fit.predecessors, expected.predecessor_)
        np.testing.assert_array_equal(fit.labels, expected.labels_)


@pytest.mark.parametrize("min_samples", [2, 6])
def test_every_valley_and_level_cut_is_scikit_learns(min_samples, x64):
    rng = np.random.default_rng(0)
    for seed in range(40):
        x = np.round(patchy(seed), seed % 3 * 2)
        fit = optics.fit(x, min_samples, max_eps=[np.inf, 1.5][seed % 2])
        plot = {"reachability": np.array(fit.reachability), "ordering": np.array(fit.ordering)}
        options = {
            "xi": rng.uniform(0.005, 0.3),
            "min_cluster_size": int(rng.integers(2, 12)),
            "predecessor_correction": seed % 5 > 0,
        }
        labels, valleys = cluster_optics_xi(
            **plot, predecessor=np.array(fit.predecessors), min_samples=min_samples, **options
        )
        found = optics.cut(fit, **options)
        assert [pair for pair in found.hierarchy.tolist() if pair[0] >= 0] == valleys.tolist()
        np.testing.assert_array_equal(found.labels, labels)
        level = cluster_optics_dbscan(**plot, core_distances=np.array(fit.core_distances), eps=0.7)
        np.testing.assert_array_equal(optics.cut(fit, eps=0.7).labels, level)


def test_a_level_cut_has_dbscans_core_rows_under_weights():
    x, weights = np.float32(patchy(0)), np.random.default_rng(0).integers(0, 9, N) / 4
    expected = dbscan.fit(x, 0.8, 5, sample_weight=weights)
    fit, core = optics.fit(x, 5, eps=0.8, sample_weight=weights), np.asarray(expected.core)
    np.testing.assert_array_equal(fit.core_distances <= 0.8, core)
    pairs = set(zip(fit.labels[core].tolist(), expected.labels[core].tolist(), strict=True))
    assert len(pairs) == fit.n_clusters == expected.n_clusters > 1
    np.testing.assert_array_equal(
        fit.ordering[np.count_nonzero(weights) :], np.flatnonzero(weights == 0)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xi": 1}, "xi must be between"),
        ({"eps": 2, "max_eps": 1}, "more than max_eps"),
        ({"eps": 2, "cluster_method": "xi"}, "eps has no meaning"),
        ({"min_samples": 9}, "total weight"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        optics.fit(np.arange(6), **options)
