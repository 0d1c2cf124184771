import functools
import itertools

import ckwrap
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emjax
from emjax import kmeans
from emjax._kernels import native
from tests.helpers import KEY, squared_distances

exact = functools.partial(kmeans.fit, KEY, algorithm="exact")


@pytest.fixture(params=["native", "jax"])
def body(request):
    with native.REQUESTED(request.param):
        yield


def cost_of(x, labels, weight):
    x, weight = np.float64(x), np.float64(weight)
    parts = ((x[labels == j], weight[labels == j]) for j in np.unique(labels[weight > 0]))
    return sum(w @ (own - np.average(own, weights=w)) ** 2 for own, w in parts)


def test_it_is_ckwraps_optimum_with_weights_and_far_from_the_origin(body):
    rng = np.random.default_rng(0)
    base = np.concatenate([rng.lognormal(size=7000), rng.integers(20, size=2000)])
    weight = np.float32(rng.choice([0.1, 1, 7], len(base)))
    for x in map(np.float32, (base, base - 3e4, 1e-25 * base)):
        labels = np.asarray(exact(x, 9, sample_weight=weight).labels)
        centred = (np.float64(x) - x.min()) / np.ptp(x)
        best = ckwrap.ckmeans(centred, 9, weights=np.float64(weight)).labels
        assert cost_of(x, labels, weight) <= cost_of(x, best, weight) * (1 + 1e-5)
        assert (np.diff(labels[np.argsort(x)]) >= 0).all()


def test_fine_structure_survives_beside_far_groups(body, x64):
    near = np.random.default_rng(0).standard_normal(300)
    x, ones = np.concatenate([near - 1e9, near, near + 1e9]), np.ones(900)
    best = cost_of(near, ckwrap.ckmeans(near, 3).labels, ones[:300])
    assert cost_of(x, np.asarray(exact(x, 9).labels), ones) == pytest.approx(3 * best, rel=1e-6)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.parametrize("name", ["native", "jax"])
@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 3)), min_size=6, max_size=6))
def test_no_labelling_is_better(name, pairs):
    x, weight = np.float32([*pairs, (1, 1), (1, 1), (2, 1)]).T
    order = np.argsort(x)
    cuts = itertools.combinations(range(1, 9), 2)
    labellings = (np.searchsorted(own, np.arange(9), "right") for own in cuts)
    best = min(cost_of(x[order], labels, weight[order]) for labels in labellings)
    with native.REQUESTED(name):
        centers = exact(x, 3, sample_weight=weight).model.centers
    assert weight @ squared_distances(x[:, None], centers).min(1) == pytest.approx(best, abs=1e-4)


def test_few_distinct_values_one_cluster_and_errors(body):
    with pytest.warns(emjax.ConvergenceWarning, match="only 2 clusters"):
        assert exact([5, 1, 5, 1], 3).labels.tolist() == [1, 0, 1, 0]
    assert jax.jit(lambda x: exact(x, 1))(np.float32([1, 5])).model.centers.tolist() == [[3]]
    with pytest.raises(ValueError, match="one column, but x has 2"):
        exact(np.eye(2), 1)
    with pytest.raises(ValueError, match="Leave init out"):
        exact([0, 1], 1, init="random")
