"""Inputs that have broken other libraries: float32, with default settings unless stated."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from emjax import ConvergenceWarning, gmm, itvq, kernel_kmeans, kmeans, kmedoids, soft_kmeans
from tests.helpers import (
    COVARIANCES,
    IRIS,
    KEY,
    assert_close,
    assert_finite,
    assert_same_partition,
    blobs,
    cloud,
    dense_covariances,
    inertia_of,
    log_likelihood_of,
    means_of,
    slow,
    squared_distances,
)

modules = pytest.mark.parametrize("module", [kmeans, gmm], ids=["kmeans", "gmm"])
covariances = pytest.mark.parametrize("covariance", COVARIANCES)


@pytest.mark.parametrize(("d", "n"), [(3, 25), (200, 500)])
def test_distances_do_not_cancel(d, n):
    x, _ = blobs([[-300] * d, [300] * d], n, 0.01)
    model = kmeans.fit(KEY, x, 2).model
    expected = np.sqrt(squared_distances(x, model.centers))
    np.testing.assert_allclose(kmeans.transform(model, x), expected, rtol=1e-4)


@pytest.mark.parametrize("n", [100, 5000])
def test_close_blobs_far_from_each_other_are_told_apart(n):
    x, truth = blobs([[-5e3, 0], [-5e3, 1], [5e3, 0], [5e3, 1]], n, 0.05)
    x = np.pad(x, ((0, 0), (0, 30)))
    fit = kmeans.fit(KEY, x, 4)
    assert_same_partition(fit.labels, truth)
    np.testing.assert_allclose(fit.inertia, inertia_of(x, means_of(x, truth)), rtol=1e-4)


@covariances
@pytest.mark.parametrize(("d", "n"), [(2, 200), (24, 3000)])
@pytest.mark.slow_unless("full")
def test_small_variances_survive_far_from_the_origin(covariance, d, n):
    x, _ = blobs([[-5e3] * d, [5e3] * d], n, 0.1)
    fit = gmm.fit(KEY, x, 2, covariance=covariance, n_init=None if d == 2 else 1)
    np.testing.assert_allclose(np.einsum("kaa->ka", dense_covariances(fit.model)), 0.01, rtol=0.2)
    np.testing.assert_allclose(fit.log_likelihood, log_likelihood_of(fit.model, x), rtol=1e-5)
    assert fit.converged
    assert not fit.collapsed.any()


@pytest.mark.optimized
@pytest.mark.slow
def test_long_sums_do_not_drift():
    x, truth = blobs([[-1000.1], [1000.1]], 10**6, 0.1)
    fit, components = kmeans.fit(KEY, x, 2), gmm.fit(KEY, x, 2).model.components
    for centers in (fit.model.centers, components.means):
        np.testing.assert_allclose(np.sort(centers, 0), means_of(x, truth), atol=1e-4, rtol=0)
    np.testing.assert_allclose(fit.inertia, inertia_of(x, means_of(x, truth)), rtol=1e-5)
    np.testing.assert_allclose(components.covariances.mean(), fit.inertia / len(x), rtol=1e-4)


@pytest.mark.optimized
@pytest.mark.slow
def test_counts_stay_right_past_2_to_the_24():
    x = np.zeros(2**24 + 3000, np.float32)
    x[-1000:] = 5
    assert sorted(kmeans.fit(KEY, x, 2).model.counts.tolist()) == [1000, 2**24 + 2000]
    model = gmm.from_parameters([0.5, 0.5], [0, 5], [0.01, 0.01], covariance="spherical")
    assert gmm.e_step(model, x).counts.tolist() == [2**24 + 2000, 1000]


@modules
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e4), (1e-12, 0), (1e12, 0)])
def test_units_do_not_change_the_partition(module, scale, shift):
    fit = module.fit(KEY, IRIS * scale + shift, 3)
    assert_same_partition(fit.labels, module.fit(KEY, IRIS, 3).labels)


@pytest.mark.parametrize("scale", [1e-30, 1e-17, 1e17])
def test_kmeans_works_where_squares_would_leave_the_range(scale):
    fit, plain = kmeans.fit(KEY, IRIS * scale, 3), kmeans.fit(KEY, IRIS, 3)
    assert_same_partition(fit.labels, plain.labels)
    np.testing.assert_allclose(fit.inertia, np.float32(float(plain.inertia) * scale**2), rtol=1e-5)


@covariances
@pytest.mark.parametrize("extra", ["dependent", "constant", "zero"])
@pytest.mark.slow_unless("full", "diag")
def test_singular_columns_give_a_finite_fit(covariance, extra):
    x, truth = blobs([[0, 0], [10, 10]], 100)
    columns = {
        "dependent": x @ np.float32([[1, 1], [1, -1]]),
        "constant": np.full_like(x, 7.7),
        "zero": np.zeros_like(x),
    }[extra]
    fit = gmm.fit(KEY, 100 * np.hstack([x, columns]), 2, covariance=covariance)
    assert_finite(fit)
    assert fit.converged
    assert_same_partition(fit.labels, truth)
    assert np.linalg.eigvalsh(dense_covariances(fit.model)).min() > 0
    singular = covariance in ("full", "tied") or (covariance == "diag" and extra != "dependent")
    assert fit.collapsed.tolist() == [singular] * 2


@pytest.mark.optimized
@pytest.mark.parametrize(("n", "d"), [(2000, 4), slow(8000, 40)])
@pytest.mark.parametrize("n_init", [1, 4])
@pytest.mark.slow
def test_overlapping_components_converge_on_dependent_columns(n, d, n_init):
    x, truth = blobs([[0, 0], [3, 0]], n // 2)
    x = x @ np.float32(np.random.default_rng(0).standard_normal((2, d)))
    fit = gmm.fit(KEY, x, 2, n_init=n_init)
    assert fit.converged
    assert abs(np.mean(np.asarray(fit.labels) == truth) - 0.5) > 0.4


@pytest.mark.slow
def test_more_columns_than_rows():
    x, truth = blobs([[0] * 100, [3] * 100], 15)
    fit = gmm.fit(KEY, x, 2)
    assert_finite(fit)
    assert fit.collapsed.all()
    assert_same_partition(fit.labels, truth)


@pytest.mark.parametrize("covariance", ["full", "diag", "spherical"])
@pytest.mark.parametrize("reg_covar", [None, 1e-6])
def test_a_component_on_one_row_is_flagged(covariance, reg_covar):
    x = np.vstack([blobs([[0, 0]], 100)[0], np.float32([[9, 9]])])
    fit = gmm.fit(KEY, x, 2, covariance=covariance, init=x[[0, -1]], reg_covar=reg_covar)
    assert_finite(fit)
    assert fit.collapsed.tolist() == [False, True]


@pytest.mark.parametrize("constant_column", [0, 1])
@pytest.mark.slow_after(1)
def test_a_sound_restart_beats_a_more_likely_collapsed_one(constant_column):
    x = np.vstack([blobs([[0, 0], [5, 0]], 100)[0], np.float32([[2, 1]] * 15)])
    x, more = np.pad(x, ((0, 0), (0, constant_column))), [0] * constant_column

    def start(trapped):
        means = jnp.where(trapped, x[[0, -1]], jnp.float32([[0, 0, *more], [5, 0, *more]]))
        widths = jnp.where(trapped, jnp.array([9, 1e-6]), 1)[:, None, None]
        return gmm.from_parameters([0.5, 0.5], means, widths * jnp.eye(x.shape[1])[None])

    collapsed = gmm.fit(KEY, x, 2, init=start(True))
    best = gmm.fit(KEY, x, 2, init=lambda key, x, k: start(jax.random.bernoulli(key, 0.7)))
    assert collapsed.log_likelihood > best.log_likelihood + 100
    assert best.model.components.covariances[:, 0, 0].min() > 0.5


@pytest.mark.parametrize("init", ["k-means++", "random"])
@pytest.mark.parametrize(("d", "copies"), [(2, 20), (20, 6000)])
@pytest.mark.slow_after(2)
def test_fewer_distinct_rows_than_clusters(init, d, copies):
    x = np.repeat(cloud(3, d, 3), copies, axis=0)
    with pytest.warns(ConvergenceWarning, match="only 3 clusters"):
        fit = kmeans.fit(KEY, x, 5, init=init, tol=0)
    assert_finite(fit)
    assert fit.converged
    assert fit.n_iter <= (1 if init == "k-means++" else 4)
    assert fit.inertia == 0
    assert sorted(fit.model.counts.tolist()) == [0, 0, copies, copies, copies]


def test_a_mixture_of_fewer_distinct_rows_than_components():
    x = np.repeat(cloud(3, 2, 3), 20, axis=0)
    with pytest.warns(ConvergenceWarning, match="only 3 clusters"):
        fit = gmm.fit(KEY, x, 5)
    assert_finite(fit)
    assert fit.collapsed.all()
    assert_same_partition(fit.labels, np.arange(60) // 20)


@pytest.mark.parametrize(
    "fit",
    [
        kmeans.fit,
        gmm.fit,
        itvq.fit,
        partial(soft_kmeans.fit, beta=5),
        *(partial(kmeans.fit, algorithm=name) for name in ("hartigan", "macqueen", "minibatch")),
    ],
)
def test_empty_clusters_are_repaired(fit):
    x, truth = blobs([[0, 0], [9, 0], [0, 9]], 30)
    assert_same_partition(fit(KEY, x, 3, init=[[0, 0], [5, 5], [99, 99]]).labels, truth)
    assert len(np.unique(fit(KEY, x, 3, init=[[99, 99]] * 3).labels)) == 3


@pytest.mark.parametrize("max_iter", [1, 2])
def test_a_stopped_mixture_describes_the_model_that_it_returns(max_iter):
    with pytest.warns(ConvergenceWarning):
        fit = gmm.fit(KEY, IRIS, 3, max_iter=max_iter)
    np.testing.assert_array_equal(fit.labels, gmm.predict(fit.model, IRIS))
    np.testing.assert_allclose(fit.log_likelihood, log_likelihood_of(fit.model, IRIS), rtol=1e-5)


@pytest.mark.parametrize("filler", [900, np.nan, 3e38])
def test_absent_rows_do_not_repair_an_empty_cluster(filler):
    x, _ = blobs([[0, 0], [9, 0], [0, 9]], 30)
    padded, start = (
        np.vstack([x, np.full((400, 2), filler, np.float32)]),
        [[0, 0], [5, 5], [99, 99]],
    )
    fit = kmeans.fit(KEY, padded, 3, init=start, sample_weight=np.arange(490) < 90)
    plain = kmeans.fit(KEY, x, 3, init=start)
    assert_close((fit.model, fit.inertia, fit.n_iter), (plain.model, plain.inertia, plain.n_iter))


def test_integer_weights_give_the_bic_of_repeated_rows():
    copies = np.random.default_rng(0).integers(0, 4, len(IRIS))
    model, repeated = gmm.fit(KEY, IRIS, 3).model, np.repeat(IRIS, copies, axis=0)
    for score in (gmm.bic, gmm.aic):
        assert_close(score(model, IRIS, sample_weight=copies), score(model, repeated), tol=1e-5)


def test_em_does_not_stop_short_on_a_small_overlapping_component():
    for seed in range(3):
        x, _ = blobs([[0], [3]], [1900, 100], seed=seed)
        tight = GaussianMixture(2, tol=1e-9, max_iter=10_000, random_state=0).fit(np.float64(x))
        assert gmm.fit(KEY, x, 2).log_likelihood > tight.score(x) * len(x) - 3


@pytest.mark.parametrize(
    ("fit", "n", "d", "k"),
    [
        (lambda x: kmeans.fit(KEY, x, 500, n_init=10), 50_000, 64, 500),
        (lambda x: kmeans.fit(KEY, x, 1024), 2 * 10**6, 32, 1024),
        (lambda x: gmm.fit(KEY, x, 500, covariance="diag", n_init=10), 50_000, 64, 500),
    ],
)
@pytest.mark.slow_after(1)
@pytest.mark.cpu_only
def test_memory_stays_under_one_n_by_k_array(fit, n, d, k):
    program = jax.jit(fit).lower(jax.ShapeDtypeStruct((n, d), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < min(4 * n * k * 0.75, 400e6)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.optimized
def test_two_fits_in_one_program_and_vmapped_restarts_do_not_hang():
    x = cloud(64, 64, 4)

    def start(key, x, k):
        unit = jnp.tile(jnp.eye(64), (k, 1, 1)) * jax.random.uniform(key, minval=1, maxval=2)
        return gmm.from_parameters(jnp.full(k, 1 / k), x, unit)

    def fit(key, x, n_init):
        options = {"init": start, "max_iter": 1, "n_init": n_init, "reg_covar": 0.1}
        return gmm.fit(key, x, 64, **options).log_likelihood

    both = jax.jit(lambda key, a, b: fit(key, a, 2) + fit(key, b, 1))
    for key in jax.random.split(KEY, 200):
        assert np.isfinite(both(key, x, x[::-1] * 2))


def test_an_infinite_row_does_not_hang_the_repair():
    with pytest.raises(ValueError, match="row 2"):
        kmeans.refit(kmeans.init(KEY, [0, 9], 2, init=[0, 9]), [0, 1, np.inf], [0, 0, 0])


def test_a_fill_value_that_would_crush_the_other_rows_is_refused():
    x, model = np.float32([0, 1, 8, 9, 1e30]), kmeans.init(KEY, [0, 9], 2, init=[0, 9])
    for call in (partial(kmeans.fit, KEY, k=3, n_init=1), partial(kmeans.assign, model)):
        with pytest.raises(ValueError, match=r"1e\+30 at row 4.*fill value"):
            call(x)
    assert (jax.jit(kmeans.assign)(model, x) == -1).all()


@pytest.mark.parametrize("module", [kmeans, kmedoids, kernel_kmeans], ids=lambda m: m.__name__)
def test_an_absent_fill_value_spoils_no_label(module):
    x = np.float32([0, 1, 8, 9, 1e30])
    model = module.init(KEY, x[:4], 2)
    assert_same_partition(module.assign(model, x, sample_weight=x < 10)[:4], [0, 0, 1, 1])
