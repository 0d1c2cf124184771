"""The first call stays short: counts of traces, compilations and operations, and no times."""

import re

import jax
import numpy as np
import pytest

from emjax import (
    dbscan,
    estimators,
    gmm,
    hierarchical,
    kmeans,
    metrics,
    mixture,
    select,
    soft_kmeans,
    spectral,
    spherical_kmeans,
    vq,
)
from emjax._inputs.padding import rounded_up
from tests.engine.counts import counting
from tests.helpers import KEY, assert_close, assert_nearest, cloud, item, log_likelihood_of
from tests.kernels.native.cases import gaussians_at, needs_native

pytestmark = pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")

X, CLASSES = cloud(3600, 5, 4, spread=8), mixture.Categorical(2)
MEANS, MIXTURE = kmeans.KMeans(X[:4], np.ones(4, np.float32)), gaussians_at(X[:4], "full")


@needs_native
@pytest.mark.parametrize(
    ("job", "programs"),
    [
        (lambda x: [kmeans.fit(KEY, x, k) for k in range(1, 17)], 1),
        (lambda x: [kmeans.fit(KEY, x[:n], 4) for n in range(16, 3601, 300)], 1),
        (lambda x: [gmm.fit(KEY, x[: 400 * k], k) for k in range(1, 10)], 1),
        (lambda x: [select.gmm(KEY, x[:n], range(1, 5)) for n in (300, 400)], 2),
        (lambda x: [estimators.KMeans(k).fit(x[: 300 * k]) for k in range(2, 11)], 1),
        (lambda x: [estimators.GaussianMixture(k).fit(x[: 300 * k]).bic(x) for k in (1, 9)], 2),
        (lambda x: [mixture.fit(KEY, x[:400] > 0, k, family=CLASSES) for k in range(2, 7)], 1),
        (lambda x: dbscan.fit(x, 1.0), 1),
        (lambda x: hierarchical.cut(hierarchical.linkage(x[:500]), 3), 2),
        (lambda x: spectral.fit(KEY, x[:600], 3), 2),
    ],
    ids=["k", "n", "gmm", "sweep", "KMeans", "Mixture", "classes", "dbscan", "ward", "spectral"],
)
@pytest.mark.slow_after(1)
def test_an_everyday_job_compiles_so_many_programs(job, programs):
    jax.clear_caches()
    with counting() as counts:
        job(X)
    assert counts["compiled"] == programs
    assert counts["best_fit"] <= 1


def labels_for(x):
    return np.arange(len(x)) % 3


QUERIES = {
    "assign": lambda x: kmeans.assign(MEANS, x),
    "transform": lambda x: kmeans.transform(MEANS, x),
    "cosine": lambda x: spherical_kmeans.assign(MEANS, x),
    "soft": lambda x: soft_kmeans.predict_proba(
        soft_kmeans.SoftKMeans(MEANS.centers, MEANS.counts, np.float32(1)), x
    ),
    "error": lambda x: vq.reconstruction_error(MEANS, x),
    "predict": lambda x: gmm.predict(MIXTURE, x),
    "predict_proba": lambda x: gmm.predict_proba(MIXTURE, x),
    "log_prob": lambda x: gmm.log_prob(MIXTURE, x),
    "bic": lambda x: gmm.bic(MIXTURE, x),
    "silhouette": lambda x: metrics.silhouette_samples(x, labels_for(x)),
    "davies_bouldin": lambda x: metrics.davies_bouldin(x, labels_for(x)),
    "calinski_harabasz": lambda x: metrics.calinski_harabasz(x, labels_for(x)),
    "adjusted_rand": lambda x: metrics.adjusted_rand(labels_for(x), np.arange(len(x)) % 6),
}


@pytest.mark.parametrize("name", QUERIES)
@pytest.mark.cpu_only
@pytest.mark.slow_after(1)
def test_a_query_serves_new_lengths_and_answers_as_it_does_unpadded(name):
    query, on_device = QUERIES[name], jax.device_put(X[:333])
    query(X[:300])
    with counting() as counts:
        answers = [query(x) for x in (X[:301], X[:500], on_device)]
    assert counts["compiled"] == 0
    assert isinstance(answers[-1], jax.Array)
    assert_close(answers[-1], jax.jit(query)(on_device), 1e-5)


@pytest.mark.cpu_only
def test_large_tables_share_a_program_too():
    x = cloud(140_000, 16, 4)
    model = gaussians_at(x[:4], "diag")
    gmm.log_likelihood(model, x)
    with counting() as counts:
        total = gmm.log_likelihood(model, x[:135_001])
    assert counts["compiled"] == 0
    assert total == pytest.approx(log_likelihood_of(model, x[:135_001]), rel=1e-5)


@pytest.mark.parametrize("width", [1, 50, 10**4, 10**7])
def test_padding_is_cheap_and_has_few_sizes(width):
    lengths = np.arange(1, 200_000, 7)
    rounded = np.array([rounded_up(n, width) for n in lengths.tolist()])
    spare = rounded - lengths
    assert (spare >= 0).all()
    most = np.where(lengths > 2048, lengths / 8, np.maximum(lengths / 4, 64))
    assert ((spare * width <= 2**19) | (spare <= most)).all()
    assert len(set(rounded)) <= 8 * np.log2(lengths[-1])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("module", "n", "k"),
    [(kmeans, 7, 7), (kmeans, 900, 3), (kmeans, 4097, 17), (kmeans, 65_520, 2), (gmm, 4100, 3)],
    ids=lambda value: getattr(value, "__name__", value),
)
@pytest.mark.slow_after(1)
def test_one_key_gives_one_fit_padded_under_jit_and_under_vmap(module, n, k, weighted):
    x = cloud(n, 3, k, spread=20)
    weight = np.float32(1 + np.arange(n) % 3) if weighted else None

    def fit(x):
        return module.fit(KEY, x, k, sample_weight=weight)

    eager = fit(x)
    assert_close(eager, item(jax.jit(jax.vmap(fit))(x[None]), 0))
    assert_close(eager, jax.jit(fit)(x))


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
@pytest.mark.slow_after(1)
def test_spare_components_change_neither_a_singular_fit_nor_its_scores(covariance):
    x, is_flat = cloud(300, 3, 1), np.arange(300) % 3 == 1
    x[:, 0] += 1e3 * (np.arange(300) % 3)
    x[:, 2] = np.where(is_flat, 0, x[:, 2] + 1e3)

    def job(x):
        fit = gmm.fit(KEY, x, 3, covariance=covariance, n_init=1)
        return fit, gmm.bic(fit.model, x), gmm.predict(fit.model, x)

    assert_close(job(x), jax.jit(job)(x), 1e-3)


@pytest.mark.parametrize("family", [CLASSES, mixture.Bernoulli()], ids=str)
@pytest.mark.slow_after(1)
def test_spare_classes_change_neither_the_start_nor_the_restarts(family):
    def fit(x):
        return mixture.fit(KEY, x, 3, family=family, n_init=4, max_iter=3, tol=1e-9)

    x = cloud(200, 6, 3) > 0
    assert_close(fit(x), jax.jit(fit)(x))


@needs_native
@pytest.mark.all_platforms
def test_a_mapped_fit_still_composes_with_jit_and_grad():
    """Under `vmap` alone the fit's program has options, which JAX refuses inside another."""
    inertias = jax.vmap(lambda x: kmeans.fit(KEY, x, 2, n_init=1).inertia)
    tables = X[:120].reshape(3, 40, 5)
    assert_close(inertias(tables), jax.jit(inertias)(tables))
    assert_close(jax.vmap(inertias)(tables[None])[0], inertias(tables))
    _, pull = jax.vjp(inertias, tables)
    (slopes,) = jax.jit(pull)(np.ones(3, np.float32))
    assert_close((slopes * tables).sum((1, 2)) / 2, inertias(tables))  # as for any quadratic form


def test_absent_rows_of_a_padded_table_get_labels_and_errors_name_true_counts():
    weight = np.float32(np.arange(100) < 50)
    fit = kmeans.fit(KEY, X[:100], 3, sample_weight=weight)
    assert_nearest(fit.labels, X[:100], fit.model.centers)
    with pytest.raises(ValueError, match="k=3 is more than the 2 rows"):
        kmeans.fit(KEY, X[:100], 3, sample_weight=np.arange(100) < 2)


def test_a_sweep_finds_the_fits_of_single_calls():
    chosen = select.kmeans(KEY, X[:500], [2, 3, 9], criterion="elbow", n_init=1)
    alone = [kmeans.fit(KEY, X[:500], k, n_init=1).inertia for k in (2, 3, 9)]
    assert_close(chosen.table["inertia"], np.array(alone), 1e-5)


@pytest.mark.parametrize("impl", ["rbg", "threefry2x32"])
def test_any_kind_of_key_serves(impl):
    key = jax.random.key(3, impl=impl)
    with jax.threefry_partitionable(False):
        assert_close(kmeans.fit(key, X, 5), jax.jit(lambda x: kmeans.fit(key, x, 5))(X))


@pytest.mark.slow
def test_rbg_keys_give_under_vmap_what_they_give_in_a_loop():
    keys = jax.random.split(jax.random.key(3, impl="rbg"), 2)
    model = mixture.fit(KEY, [0, 1, 9, 12], 2, family=mixture.Poisson(), n_init=1).model
    padded, weight = np.vstack([X, X[:5] + 99]), np.arange(len(X) + 5) < len(X)

    def draws(key, x=X, **options):
        return kmeans.init(key, x, 5, **options).centers, mixture.sample(key, model, 9)

    batch = jax.vmap(lambda key: draws(key, padded, sample_weight=weight))(keys)
    assert_close([item(batch, 0), item(batch, 1)], [draws(key) for key in keys])


# A newer JAX lowers the M step once for each set of its results that is used.
MIXTURE_OPS = 2200 if jax.__version_info__ < (0, 11) else 2750


@needs_native
@pytest.mark.all_platforms
@pytest.mark.parametrize(
    ("module", "n", "most"), [(kmeans, 5000, 700), (kmeans, 10**6, 1900), (gmm, 5000, MIXTURE_OPS)]
)
def test_the_program_inside_a_users_jit_stays_small(module, n, most):
    fit = jax.jit(lambda key, x: module.fit(key, x, 8))
    program = fit.lower(KEY, jax.ShapeDtypeStruct((n, 7), np.float32)).as_text()
    assert len(re.findall(r"stablehlo\.", program)) <= most


def test_fits_change_no_option_of_jax():
    before = dict(jax.config.values)
    gmm.fit(KEY, X[:77], 2, covariance="tied")
    assert jax.config.values == before


@pytest.mark.cpu_only
def test_committed_rows_vectors_and_integer_weights_share_a_program_and_stay_in_place():
    device = jax.devices()[0]
    model = jax.device_put(kmeans.KMeans(X[:4, :1], MEANS.counts), device)
    tables = [jax.device_put((X[:n, 0], np.ones(n, np.int32)), device) for n in (300, 301)]
    kmeans.assign(model, tables[0][0], sample_weight=tables[0][1])
    with counting() as counts, jax.transfer_guard_host_to_device("disallow"):
        labels = kmeans.assign(model, tables[1][0], sample_weight=tables[1][1])
    assert counts["compiled"] == 0
    assert labels.committed
    assert_nearest(labels, X[:301, :1], X[:4, :1])


@pytest.mark.slow
def test_a_fit_runs_with_jit_disabled():
    with jax.disable_jit():
        fit = kmeans.fit(KEY, X[:40], 2, n_init=2)
    assert_close(fit, kmeans.fit(KEY, X[:40], 2, n_init=2))
