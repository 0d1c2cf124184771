"""Sparse rows give what their dense twins do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.cluster
import sklearn.metrics
from jax.experimental.sparse import BCOO, BCSR

from emjax import (
    Status,
    classify,
    dbscan,
    estimators,
    gmm,
    kmeans,
    metrics,
    mixture,
    spherical_kmeans,
)
from emjax._inputs.arrays import as_rows
from tests.accelerators.programs import float_scatter_adds, lowered_for_accelerators
from tests.helpers import KEY, assert_close, item, slow


def documents(n=120, d=40, seed=0):
    """Counts on three topics. Row 7 is empty."""
    rng = np.random.default_rng(seed)
    x = np.float32(rng.poisson(9 * rng.dirichlet(np.full(d, 0.2), 3)[np.arange(n) % 3]))
    x[:, 0] += x.sum(1) == 0
    x[7] = 0
    return x


COUNTS = documents()
X = COUNTS * np.random.default_rng(0).uniform(0.5, 2, COUNTS.shape).astype(np.float32)
WEIGHT = np.float32(np.arange(120) % 7 > 0) * (1 + np.arange(120, dtype=np.float32) % 3)


def messy(x):
    """Each entry in two halves, among stored zeros, in any order, with 64-bit indices."""
    rows, columns = np.nonzero((x != 0) | (np.arange(x.size).reshape(x.shape) % 11 == 0))
    order = np.random.default_rng(0).permutation(np.tile(np.arange(len(rows)), 2))
    return x[rows, columns][order] / 2, rows[order], columns[order]


def messy_csr(x):
    values, rows, columns = messy(x)
    order, found = np.argsort(rows, kind="stable"), sp.csr_array(x)
    found.data, found.indices = values[order], columns[order]
    found.indptr = np.searchsorted(rows[order], np.arange(len(x) + 1))
    return found


def messy_bcoo(x):
    values, *places = messy(x)
    padding = np.int32([x.shape] * 3)
    indices = np.vstack([padding, np.int32(places).T])
    return BCOO((jnp.append(jnp.ones(3), values), jnp.asarray(indices)), shape=x.shape)


FORMATS = [
    *(sp.csr_matrix, sp.csc_array, sp.coo_matrix, sp.lil_array, sp.dok_array, sp.bsr_array),
    *(messy_csr, messy_bcoo, BCSR.fromdense, functools.partial(BCOO.fromdense, n_batch=1)),
]


@pytest.mark.parametrize("make", FORMATS)
@pytest.mark.slow_after(1)
def test_every_format_is_read_as_its_dense_twin_and_left_as_it_was(make):
    x = make(X)
    before = np.array(getattr(x, "indices", 0))
    np.testing.assert_array_equal(as_rows(x, sparse=True).take(np.arange(len(X))), X)
    np.testing.assert_array_equal(getattr(x, "indices", 0), before)


def test_traced_rows_are_tidied_too():
    read = jax.jit(lambda x: as_rows(x, sparse=True).take(np.arange(len(X))))
    for x in (messy_bcoo(X), BCSR.fromdense(X, nse=2000), BCOO.fromdense(0 * X)):
        np.testing.assert_array_equal(read(x), x.todense())


def fitted(family, data, **options):
    fit = functools.partial(mixture.fit, family=family, n_init=1, tol=1e-3, **options)
    return fit, data


FITS = {
    "lloyd": (functools.partial(kmeans.fit, n_init=2), X),
    "minibatch": (functools.partial(kmeans.fit, algorithm="minibatch", batch_size=32, n_init=1), X),
    "spherical": (functools.partial(spherical_kmeans.fit, n_init=1), X),
    "multinomial": fitted(mixture.Multinomial(), COUNTS),
    "bernoulli": fitted(mixture.Bernoulli(), np.sign(COUNTS), prior="default"),
    "vmf": fitted(mixture.VonMisesFisher(), X),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow_after(1)
def test_a_fit_is_that_of_the_dense_rows(name):
    fit, x = FITS[name]
    spoilt = np.where((np.arange(120) == 14)[:, None], np.nan, x)
    found, expected = (
        fit(KEY, own, 3, sample_weight=WEIGHT) for own in (messy_csr(spoilt), spoilt)
    )
    assert_close(found, expected)


@pytest.mark.parametrize("name", ["lloyd", "multinomial"])
@pytest.mark.slow_after(1)
def test_a_fit_lowers_for_accelerators_and_never_holds_the_dense_table(name, as_accelerator):
    n, d, z = 100_003, 70_001, 10**6

    def fit(values, indices):
        return FITS[name][0](KEY, BCOO((values, indices), shape=(n, d)), 3)

    shapes = jax.ShapeDtypeStruct((z,), np.float32), jax.ShapeDtypeStruct((z, 2), np.int32)
    assert jax.jit(fit).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 100 * z
    with as_accelerator():
        assert not float_scatter_adds(lowered_for_accelerators(fit, *shapes))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "init", ["pca", "random", "farthest", "random-partition", "perturbed-mean"]
)
def test_each_seeding_is_that_of_the_dense_rows(init):
    start = functools.partial(kmeans.init, KEY, k=3, init=init, sample_weight=WEIGHT)
    assert_close(start(sp.csr_array(X)), start(X))


@pytest.mark.slow
def test_steps_and_estimators_agree_with_scikit_learn():
    x = sp.csr_array(X)
    theirs = sklearn.cluster.KMeans(3, init=X[:3], tol=0).fit(x)
    ours = estimators.KMeans(3, init=x[:3], tol=0).fit(BCOO.fromdense(X))
    assert_close((ours.cluster_centers_, ours.labels_), (theirs.cluster_centers_, theirs.labels_))
    assert_close((ours.transform(x), ours.score(x)), (theirs.transform(x), theirs.score(x)))
    model = kmeans.init(KEY, x, 3, init=lambda key, x, k: x.todense()[:k])
    assert_close(kmeans.update(model, x), kmeans.update(model, X))
    labels = np.arange(120) % 2  # which leaves a cluster to repair
    assert_close(kmeans.refit(model, x, labels), kmeans.refit(model, X, labels))
    online = [estimators.MiniBatchKMeans(3, init=X[:3]).partial_fit(own) for own in (x, X)]
    assert_close(*[(own.cluster_centers_, own.inertia_) for own in online])


@pytest.mark.slow
def test_rows_in_blocks_and_samples_on_an_accelerator(as_accelerator):
    for fit, x in (FITS["minibatch"], FITS["vmf"]):
        x = np.tile(x[8:, :9] + np.eye(1, 9, dtype="f4"), (2, 1))
        expected = fit(KEY, x, 3)
        with as_accelerator(block_elements=2**8, max_block=128):
            assert_close(fit(KEY, sp.csr_array(x), 3), expected, 1e-3)


@pytest.mark.slow
def test_known_labels_and_classes():
    x, labels, family = sp.csr_array(COUNTS), np.arange(120) % 3, mixture.Multinomial()
    fit = functools.partial(FITS["multinomial"][0], KEY, k=3, labels=labels - 1)
    assert_close(fit(x), fit(COUNTS))
    assert_close(*(classify.fit(KEY, own, labels % 2, family=family).model for own in (x, COUNTS)))


@pytest.mark.slow
def test_jit_vmap_and_derivatives():
    x = BCOO.fromdense(X)

    def cost(values, dense=False):
        own = BCOO((values, x.indices), shape=x.shape)
        fit = kmeans.fit(KEY, own.todense() if dense else own, 3, init=X[:3])
        return fit.inertia + (fit.model.centers**2).sum(), fit.status

    batch = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))
    found = batch(jnp.stack([x.data.at[5].set(jnp.nan), x.data]))
    assert found[0][1][0] == Status.INVALID_INPUT
    assert_close(item(found, 1), jax.value_and_grad(cost, has_aux=True)(x.data, True))


def test_a_multinomial_is_accurate_with_large_counts():
    from scipy.stats import multinomial

    x = COUNTS * np.float32(1 + 3000 * (np.arange(120) == 3))[:, None]
    p = np.float64(x[3] + 1) / np.float64(x[3] + 1).sum()
    topic = mixture.MultinomialComponents(p[None], [9])
    model = mixture.from_parameters([1], topic, family=mixture.Multinomial())
    expected = multinomial.logpmf(np.float64(x), np.float64(x).sum(1), p)
    np.testing.assert_allclose(mixture.log_prob(model, sp.csr_array(x)), expected, 1e-4, 1e-4)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", slow("sqeuclidean")])
def test_the_silhouette_is_scikit_learns(metric):
    x, labels = X[8:], np.arange(112) % 3
    expected = sklearn.metrics.silhouette_samples(np.float64(x), labels, metric=metric)
    assert_close(metrics.silhouette_samples(messy_csr(x), labels, metric=metric), expected)


@pytest.mark.slow
def test_errors_name_the_entry_or_the_remedy():
    x, bad = sp.csr_array(X), X.copy()
    bad[9, 4] = np.nan
    for call, message in [
        (lambda: kmeans.fit(KEY, sp.csr_array(bad), 3, n_init=2), "NaN at row 9, column 4"),
        (lambda: spherical_kmeans.init(KEY, x, 3), "all zeros at row 7"),
        (lambda: FITS["multinomial"][0](KEY, x, 3, sample_weight=WEIGHT), "row 1.*whole numbers"),
        (lambda: kmeans.fit(KEY, x[:0], 3), "no rows"),
        (lambda: kmeans.fit(KEY, x * 1j, 3), "real numbers"),
        (lambda: kmeans.fit(KEY, sp.csr_array(([1], [5], [0, 1]), (1, 2)), 1), "outside its shape"),
        (lambda: kmeans.fit(KEY, x, 3, algorithm="hartigan"), "'hartigan' needs dense.*toarray"),
        (lambda: gmm.fit(KEY, x, 3), "Gaussian.* needs dense.*fit_pca"),
        (lambda: dbscan.fit(x, 1), "needs dense"),
        (lambda: estimators.MeanShift().fit(x), "MeanShift needs dense"),
        (lambda: metrics.silhouette(x, WEIGHT, metric="hamming"), "'cosine' needs dense"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
