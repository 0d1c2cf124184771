"""What every algorithm promises. A new one joins with one line in ALGORITHMS."""

import dataclasses
import functools
import inspect
import re
import warnings
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import emjax
from emjax import (
    Status,
    affinity_propagation,
    balanced_kmeans,
    classify,
    dbscan,
    elliptical_kmeans,
    fuzzy_cmeans,
    gmm,
    hdbscan,
    hierarchical,
    itvq,
    kernel_kmeans,
    kmeans,
    kmedoids,
    kprototypes,
    leader,
    leiden,
    mean_shift,
    metrics,
    mixture,
    optics,
    select,
    soft_kmeans,
    spectral,
    spherical_kmeans,
    vq,
)
from emjax._base.fits import HasStatus
from emjax._base.records import record
from tests.accelerators.programs import float_scatter_adds, lowered_for_accelerators
from tests.helpers import KEY, assert_close, assert_finite, cloud, item, slow

N, PADDED, K = 55, 64, 3
X = cloud(N, 3, K, spread=6)
OBJECTIVES = "inertia", "cost", "free_energy", "elbo", "cut_value", "log_likelihood", "objective"


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """`fit(key, x, K, sample_weight=..., **options)`.

    Attributes:
        dynamic: Arguments that may change without recompiling.
        copies: Whether weight 3 gives exactly the fit of three copies; not so for online methods.
        per_row: Fields of the result, beside the labels, whose size follows the number of rows.
        data: Turns normal rows into rows that the algorithm takes.
        bad: A finite or NaN entry that it refuses.
        large: A shape for which it uses the kernels of large data.
        products: Whether those have a matrix product.
        columns: How many of the columns it reads.
        agreement: The least share of the fitted rows that its model labels as the fit did.
    """

    fit: Callable
    options: dict = dataclasses.field(default_factory=dict)
    dynamic: tuple = ("tol", "max_iter")
    copies: bool = True
    per_row: tuple = ()
    data: Callable = np.asarray
    bad: float = np.nan
    large: tuple = (16_400, 16)
    products: bool = True
    columns: int = 3
    agreement: float = 1.0

    def __call__(self, key, x, weight, **changes):
        return self.fit(key, x, K, sample_weight=weight, **{**self.options, **changes})

    def without_rows(self, fit):
        return dataclasses.replace(fit, **dict.fromkeys(["labels", *self.per_row]))

    def padded(self, x=X, filler=np.nan):
        rows = np.pad(self.data(x), ((0, PADDED - len(x)), (0, 0)), constant_values=filler)
        return rows, np.float32(np.arange(PADDED) < len(x))


def gaussian(covariance, **options):
    return Algorithm(
        gmm.fit, {"covariance": covariance, **options}, ("tol", "max_iter", "reg_covar")
    )


def family(family, data=np.asarray, bad=np.nan, large=(16_400, 16), copies=True, **options):
    options = {"family": family, "n_init": 1, "init": "k-means++", "tol": 1e-3, **options}
    return Algorithm(mixture.fit, options, data=data, bad=bad, large=large, copies=copies)


def counts(x):
    return np.round(np.abs(2 * x))


def with_gaps(x):
    return np.where(np.round(7 * x) % 5 == 0, np.nan, x)


def mixed_table(x):
    return with_gaps(x) * 0 + np.column_stack([x[:, 0], counts(x[:, 1]), x[:, 2] > 0])


def partly_labelled(key, x, k, **options):
    return gmm.fit(key, x, k, labels=jnp.where(x[:, 0] > 3, jnp.int32(2), -1), **options)


def graph_cut(key, x, k, **options):
    """Without the eigenpairs, which on a nearly disconnected graph are mostly rounding."""
    return dataclasses.replace(
        spectral.fit(key, x, k, **options), coordinates=None, eigenvalues=None
    )


def exemplars(key, x, k, convergence_iter=15, **options):
    """Without the model, which under a trace has room for every row."""
    fit = affinity_propagation.fit(x, damping=0.7, convergence_iter=convergence_iter, **options)
    return dataclasses.replace(fit, model=None)


def classified(key, x, k, **options):
    return classify.fit(key, x, (x[:, 0] > 0).astype(np.int32), [1, 1], **options)


@record
class Result(HasStatus):
    """What the contract asks of a result, for the functions that return no fit."""

    labels: jax.Array
    value: jax.Array
    status: jax.Array


def bare(function):
    """`function` returns labels and a number, which is NaN if the input is invalid."""

    def fit(key, x, k, **options):
        labels, value = function(key, x, k, **options)
        status = jnp.where(jnp.isnan(value), jnp.int32(Status.INVALID_INPUT.value), 0)
        return Result(labels, jnp.asarray(value, x.dtype), status)

    return fit


def tree(build, copies=False):
    def cut(key, x, k, **options):
        found = build(key, x, **options)
        return hierarchical.cut(found, k), hierarchical.cophenetic_correlation(found, x, **options)

    return Algorithm(bare(cut), dynamic=(), copies=copies, large=(2000, 30), products=False)


def linked(method):
    return tree(lambda key, x, **options: hierarchical.linkage(x, method, **options))


def scored(key, x, k, **options):
    labels, other = ((x[:, a] > 0).astype(np.int32) for a in (0, 1))
    inner = metrics.silhouette, metrics.calinski_harabasz, metrics.davies_bouldin
    outer = metrics.adjusted_rand, metrics.adjusted_mutual_info, metrics.v_measure
    scores = [score(x, labels, **options) for score in inner]
    scores += [score(labels, other, **options).astype(x.dtype) for score in outer]
    return labels, sum(scores)


def selected(sweep):
    def fit(key, x, k, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*wider range")
            chosen = sweep(key, x, k, **options)
        return chosen.best.labels, jnp.where(chosen.k > 0, chosen.scores[0], jnp.nan)

    return bare(fit)


def regressed(key, x, k, **options):
    """Three lines that are far apart. Starts tie there, so the labels go by the lines' heights."""
    groups = np.arange(len(x)) // 2
    y, family = (
        x[:, 0] + (60 * (groups % k)).astype(x.dtype),
        mixture.Regression(tied_variance=True),
    )
    fit = mixture.fit(key, y, k, family=family, covariates=x[:, 1:2], groups=groups, **options)
    heights = fit.model.components.coefficients[:, 0]
    ranks = (heights[:, None] > heights[None]).sum(1, dtype=np.int32)
    return jnp.where(fit.labels < 0, -1, ranks[fit.labels]), fit.objective


def deconvolved(key, x, k, **options):
    fit = gmm.fit(key, x, k, errors=(x / 9) ** 2, **options)
    return fit.labels, fit.objective


def quantizer(fit):
    """With the first code as the label."""

    def labelled(*given, **options):
        found = fit(*given, **options)
        return dataclasses.replace(found, labels=found.codes[:, 0].astype(np.int32))

    return labelled


def k_means(algorithm, copies=True, **options):
    return Algorithm(kmeans.fit, {"algorithm": algorithm, "n_init": 1, **options}, copies=copies)


ALGORITHMS = {
    "lloyd": Algorithm(kmeans.fit, {"n_init": 2}),
    "hartigan": k_means("hartigan", init="random-partition", copies=False),
    "macqueen": k_means("macqueen", init="pca", copies=False),
    "minibatch": k_means("minibatch", init="perturbed-mean"),
    "lbg": k_means("lbg"),
    "split-merge": k_means("split-merge", init="farthest", copies=False),
    "two-level": k_means("two-level", max_iter=30, max_size=2.5, copies=False),
    "regression": Algorithm(bare(regressed), {"n_init": 1, "tol": 1e-3}, copies=False),
    "errors": Algorithm(bare(deconvolved), {"n_init": 1, "init": "k-means++", "tol": 1e-3}),
    "soft": Algorithm(
        soft_kmeans.fit, {"beta": 1, "anneal_steps": 5, "n_init": 1}, ("tol", "beta")
    ),
    "spherical": Algorithm(spherical_kmeans.fit, {"n_init": 1}),
    "balanced": Algorithm(
        balanced_kmeans.fit,
        {"n_init": 1, "max_size": 22},
        ("max_size", "tol"),
        copies=False,
        agreement=0.8,
    ),
    "elliptical": Algorithm(elliptical_kmeans.fit, {"n_init": 1, "init": "k-means++"}),
    "kernel": Algorithm(kernel_kmeans.fit, {"n_init": 2}, ("max_iter",), per_row=("model",)),
    "nystrom": Algorithm(
        kernel_kmeans.fit, {"n_init": 1, "n_landmarks": 9}, ("max_iter",), copies=False
    ),
    "leader": Algorithm(
        lambda key, x, k, threshold=3, **options: leader.fit(x, threshold, **options),
        dynamic=("threshold",),
    ),
    "kmedoids": Algorithm(kmedoids.fit, {"n_init": 2}, ("max_iter",), copies=False),
    "exact": Algorithm(
        lambda key, x, k, **options: kmeans.fit(key, x[:, :1], k, algorithm="exact", **options),
        columns=1,
        products=False,
    ),
    "kprototypes": Algorithm(
        kprototypes.fit,
        {"n_init": 2, "categorical": [1, 2], "gamma": 1.0},
        ("max_iter", "gamma"),
        data=lambda x: np.float32(np.where([0, 0, 1], mixed_table(x), np.round(x, 0))),
        bad=np.inf,
        products=False,
    ),
    "product-codes": Algorithm(quantizer(vq.fit_product), {"parts": 3}, large=(16_400, 48)),
    "residual-codes": Algorithm(quantizer(vq.fit_residual), {"stages": 2, "beam": 2}),
    "itvq": Algorithm(itvq.fit, {"n_init": 1, "tol": 1e-4}),
    "fuzzy": Algorithm(fuzzy_cmeans.fit, {"n_init": 2, "tol": 1e-4}, ("tol", "m")),
    "affinity": Algorithm(
        exemplars, dynamic=("max_iter", "convergence_iter"), copies=False, large=(2000, 30)
    ),
    "gmm-full": gaussian("full", n_init=2),
    "gmm-tied": gaussian("tied", n_init=1, init="k-means++", tol=1e-4),
    "gmm-diag": gaussian("diag", n_init=1, init="k-means++"),
    "gmm-spherical": gaussian("spherical", n_init=1, init="k-means++"),
    "gmm-VVE-noise": gaussian("VVE", n_init=1, noise=True, tol=1e-4),
    "gmm-split-merge": Algorithm(
        gmm.fit,
        {"algorithm": "split-merge", "init": "k-means++", "covariance": "spherical"},
        copies=False,
    ),
    "map": gaussian("full", n_init=1, init="k-means++", prior="default", stop_on="parameters"),
    "accelerated": gaussian("diag", n_init=1, init="k-means++", accelerate=True),
    "semi-supervised": Algorithm(
        partly_labelled, {"n_init": 1, "init": "k-means++", "tol": 1e-3}, agreement=0.8
    ),
    "variational": Algorithm(gmm.fit_variational, {"n_init": 1, "init": "k-means++", "tol": 1e-3}),
    "gradient": Algorithm(
        gmm.fit_gradient,
        {
            "optimizer": optax.sgd(0.1),  # a faster one oscillates, and rounding grows
            "covariance": "diag",
            "n_init": 1,
            "init": "k-means++",
            "tol": 1e-3,
        },
        dynamic=("max_iter",),
    ),
    "classify": Algorithm(classified, {"init": "k-means++"}),
    "missing": family(mixture.Gaussian("tied"), with_gaps, np.inf, missing="marginalize"),
    "fixed-gaussian": family(mixture.FixedGaussian(0.5), assignment="hard"),
    "student-t": family(mixture.StudentT("diag")),
    "bernoulli": family(mixture.Bernoulli(), lambda x: np.float32(x > 0), 0.5),
    "categorical": family(mixture.Categorical(3), lambda x: counts(x / 4) % 3, 3),
    "multinomial": family(mixture.Multinomial(), counts, -1),
    "poisson": family(mixture.Poisson(), counts, 1.5),
    "exponential": family(mixture.Exponential(), np.exp, -1),
    "gamma": family(mixture.Gamma(), lambda x: np.exp(x / 2), 0),
    "von-mises-fisher": family(mixture.VonMisesFisher()),
    "product": family(
        mixture.Product((mixture.Gaussian(), 0), (mixture.Poisson(), 1), (mixture.Bernoulli(), 2)),
        lambda x: np.float32(mixed_table(x)),
        np.inf,
        (16_400, 3),
        missing="marginalize",
    ),
    "ppca": family(mixture.PPCA(1)),
    "factor-analyzer": family(mixture.FactorAnalyzer(1, tied_noise=True)),
    "dbscan": Algorithm(
        lambda key, x, k, eps=1.6, **options: dbscan.fit(x, eps, **options),
        dynamic=("eps", "min_samples"),
        per_row=("model",),
    ),
    "hdbscan": Algorithm(
        lambda key, x, k, **options: hdbscan.fit(x, 6, 4, **options),
        dynamic=("alpha", "cluster_selection_epsilon"),
        per_row=("model", "probabilities", "outlier_scores", "dendrogram"),
        products=False,
    ),
    "optics": Algorithm(
        lambda key, x, k, **options: optics.fit(x, 4, **options),
        dynamic=("max_eps", "min_cluster_size"),
        copies=False,
        per_row=(
            "ordering",
            "reachability",
            "core_distances",
            "predecessors",
            "hierarchy",
            "weights",
        ),
        products=False,
    ),
    "mean-shift": Algorithm(
        lambda key, x, k, **options: mean_shift.fit(x, max_clusters=8, **options)
    ),
    "spectral": Algorithm(
        graph_cut,
        {"n_init": 1, "n_neighbors": 45},
        copies=False,
        per_row=("coordinates", "eigenvalues"),
    ),
    "spectral-iterative": Algorithm(
        spectral.fit,
        {"n_init": 1, "solver": "iterative", "affinity": "rbf", "bandwidth": 3, "cut": "ratio"},
        ("tol", "bandwidth"),
        copies=False,
        per_row=("coordinates",),
    ),
    "leiden": Algorithm(
        lambda key, x, k, resolution=0.4, **options: leiden.fit(key, x, resolution, **options),
        {"n_init": 2, "n_neighbors": 12},
        ("resolution", "tol", "max_iter"),
        copies=False,
        per_row=("model",),
        products=False,
    ),
    **{method: linked(method) for method in ("single", "average", "ward", "centroid")},
    "connected": tree(
        lambda key, x, **options: hierarchical.linkage(
            x, "average", connectivity=np.eye(len(x), k=1), **options
        )
    ),
    "bisecting": tree(hierarchical.bisecting_kmeans),
    "diana": tree(lambda key, x, **options: hierarchical.diana(x, **options)),
    "metrics": Algorithm(bare(scored), dynamic=(), products=False),
    "select-gmm": Algorithm(
        selected(lambda key, x, k, **options: select.gmm(key, x, [1, 2], **options)),
        {"n_init": 1, "init": "k-means++"},
    ),
    "select-kmeans": Algorithm(
        selected(lambda key, x, k, **options: select.kmeans(key, x, [2, 3], **options)),
        {"n_init": 1},
    ),
    "select-grow": Algorithm(selected(select.grow)),
}

# `make test` runs every check on MAIN and the cheap ones on USUAL; `make test-all` runs all on all.
MAIN = {"lloyd", "gmm-full", "product", "dbscan", "ward"}
USUAL = MAIN | {"hartigan", "minibatch", "soft", "spherical", "balanced", "kernel", "leader"}
USUAL |= {"kmedoids", "itvq", "variational", "student-t", "ppca", "spectral", "average", "metrics"}
USUAL |= {"hdbscan", "fuzzy", "leiden"}


@pytest.fixture(
    params=[name if name in USUAL else slow(name) for name in ALGORITHMS], scope="module"
)
def algorithm(request):
    return ALGORITHMS[request.param]


costly = pytest.mark.slow_unless(*MAIN)


@costly
def test_eager_jit_scan_and_vmap_agree_and_bad_data_spoils_no_other(algorithm):
    keys = jax.random.split(KEY, 3)
    sets = [algorithm.padded(cloud(50 + seed, 3, K, spread=6, seed=seed)) for seed in range(3)]
    xs, weights = map(np.stack, zip(*sets, strict=True))
    spoilt = np.stack([xs, xs])
    spoilt[:, 1, 13, 0] = algorithm.bad, np.inf

    def batched(_, xs):
        return None, jax.vmap(algorithm)(keys, xs, weights)

    eager = [algorithm(keys[i], xs[i], weights[i]) for i in (0, 2)]
    batches = jax.jit(lambda spoilt: jax.lax.scan(batched, None, spoilt)[1])(spoilt)
    for step in range(2):
        assert_close([item(batches, (step, 0)), item(batches, (step, 2))], eager)
        assert item(batches, (step, 1)).status == Status.INVALID_INPUT
        assert not item(batches, (step, 1)).converged
        with pytest.raises(ValueError, match="row 13"):
            algorithm(keys[1], spoilt[step, 1], weights[1])


def test_what_an_absent_row_holds_does_not_matter_and_a_bad_row_is_named(algorithm):
    fits = [algorithm(KEY, *algorithm.padded(filler=filler)) for filler in (np.nan, 900, -np.inf)]
    first, *others = [(algorithm.without_rows(fit), fit.labels[:N]) for fit in fits]
    assert_close(others, [first, first])
    x, weight = algorithm.padded()
    x[13, 0] = algorithm.bad
    with pytest.raises(ValueError, match="row 13"):
        algorithm(KEY, x, weight)


@costly
def test_concrete_data_can_be_closed_over(algorithm):
    x, weight = map(jnp.asarray, algorithm.padded())
    assert jax.eval_shape(lambda key: algorithm(key, x, weight), KEY).labels.shape == (PADDED,)


def test_a_fit_has_the_common_names_and_its_model_labels_rows(algorithm):
    x, weight = algorithm.padded()
    fit = algorithm(KEY, x, weight)
    assert fit.labels.dtype == np.int32
    assert fit.converged == (fit.status == Status.CONVERGED)
    if optimised := [getattr(fit, name) for name in OBJECTIVES if hasattr(fit, name)]:
        # A prior or a hard assignment sets a mixture's objective apart from its likelihood.
        assert isinstance(fit, mixture.MixtureFit) or fit.objective == optimised[0]
        assert fit.objective.shape == ()
    if getattr(fit, "model", None) is not None:
        options = {name: algorithm.options[name] for name in {"missing"} & set(algorithm.options)}
        labels = np.asarray(emjax.predict(fit.model, x[:N, : algorithm.columns], **options))
        assert (
            labels.reshape(N, -1)[:, 0] == np.asarray(fit.labels)[:N]
        ).mean() >= algorithm.agreement


def public_functions():
    for name in emjax.__all__:
        module = getattr(emjax, name)
        for member in getattr(module, "__all__", ()) if inspect.ismodule(module) else ():
            if inspect.isfunction(function := getattr(module, member)):
                yield f"{name}.{member}", inspect.signature(function).parameters


def test_arguments_come_in_the_order_key_model_data_and_have_the_common_names():
    ranks = {"key": 0, "model": 1, "solver": 1, "fit": 1, "k": 3}
    ranks |= dict.fromkeys(["x", "table", "batch", "source", "z"], 2)
    common = {"init", "n_init", "sample_weight", "max_iter", "tol", "history", "progress"}
    foreign = {"random_state", "seed", "rng", "verbose", "X", "data", "maxiter"}
    for name, parameters in public_functions():
        positional = [each.name for each in parameters.values() if each.kind < each.KEYWORD_ONLY]
        order = [ranks[each] for each in positional if each in ranks]
        assert order == sorted(order), name
        assert not set(positional) & common, name
        assert not set(parameters) & foreign, name
        if "key" in parameters:
            assert positional[0] == "key", name
            assert parameters["key"].default is inspect.Parameter.empty, name
        is_open = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        if (
            re.search(r"\.(fit$|fit_(?!whitening)|linkage|diana|bisecting|grow)", name)
            and not is_open
        ):
            assert {"sample_weight", "progress"} <= set(parameters), name


def test_a_fit_is_saved_and_loaded_whole(algorithm, tmp_path):
    fit = algorithm(KEY, *algorithm.padded())
    emjax.save(tmp_path / "fit", fit)
    loaded = emjax.load(tmp_path / "fit", custom=[Result])
    chex.assert_trees_all_equal(loaded, fit, strict=True)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)


def test_the_same_key_gives_the_same_bits_and_input_is_unchanged(algorithm):
    x, weight = algorithm.padded()
    on_device = jnp.asarray(x), jnp.asarray(weight)
    first, second = algorithm(KEY, x, weight), algorithm(KEY, *on_device)
    chex.assert_trees_all_equal(first, second)
    np.testing.assert_equal((x, weight, *jax.device_get(on_device)), 2 * algorithm.padded())
    assert len(repr(first)) < 600
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.labels = None


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
def test_new_values_do_not_recompile(algorithm, caplog):
    with jax.log_compiles():
        algorithm(KEY, *algorithm.padded())
        caplog.clear()
        for n in range(50, 60):
            values = {
                "tol": np.float64(n * 1e-6),
                "max_iter": 10 * n,
                "reg_covar": n * 1e-6,
                "max_size": n,
                "m": n / 25,
                "convergence_iter": n,
            }
            changes = {name: values.get(name, n / 50) for name in algorithm.dynamic}
            key = jax.random.wrap_key_data(np.uint32([0, n]))
            algorithm(key, *algorithm.padded(cloud(n, 3, K, spread=6)), **changes)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(X)
        assert "Compiling" in caplog.text


@costly
def test_weight_0_is_absence_on_any_platform_and_weight_3_is_three_copies(
    algorithm, as_accelerator
):
    without_rows = algorithm.without_rows
    with as_accelerator():
        plain = algorithm(KEY, algorithm.data(X), None)
    padded = algorithm(KEY, *algorithm.padded())
    assert_close(*[(without_rows(fit), fit.labels[:N]) for fit in (padded, plain)])

    if algorithm.copies:
        x, weight = algorithm.padded(X[:32])
        weight[:32] = 1 + np.arange(32) % 3
        repeated = np.resize(np.repeat(x, np.int32(weight), axis=0), x.shape)
        fits = algorithm(KEY, x, weight), algorithm(KEY, repeated, np.float32(np.arange(64) < 63))
        assert_close(*map(without_rows, fits))


@costly
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_floats_keep_their_type(algorithm, dtype, x64):
    x, weight = algorithm.padded()
    assert jax.config.jax_numpy_dtype_promotion == "strict"
    assert jax.config.jax_numpy_rank_promotion == "raise"
    leaves = jax.tree.leaves(jax.eval_shape(algorithm, KEY, x.astype(dtype), np.float64(weight)))
    assert {leaf.dtype for leaf in leaves} - {np.dtype(np.int32), np.dtype(bool)} == {
        np.dtype(dtype)
    }
    assert not any(leaf.weak_type for leaf in leaves)


@costly
def test_lowers_for_accelerators_at_full_precision_in_a_fixed_order_with_no_callback(
    algorithm, as_accelerator
):
    x, weight = (jax.ShapeDtypeStruct(algorithm.large[:ndim], np.float32) for ndim in (2, 1))
    with as_accelerator(direct_work=2**18):
        program = lowered_for_accelerators(algorithm, KEY, x, weight)
    assert not float_scatter_adds(program)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", program)
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert products or not algorithm.products
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", program)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.parametrize("module", [kmeans, gmm], ids=["kmeans", "gmm"])
@pytest.mark.slow
def test_large_data_kernels_agree_across_platforms_vmap_and_padding(module, as_accelerator):
    x = cloud(17_000, 12, 5, spread=9) + np.float32(2e3 * (np.arange(17_000) % 2))[:, None]
    x[::7], weight = np.nan, np.float32(np.arange(len(x)) % 7 > 0)
    fit = functools.partial(module.fit, KEY, k=10, init=x[[1, 2, 3, 4, 5, 6, 8, 9, 10, 11]], tol=0)
    fit = functools.partial(fit, max_iter=4)
    expected = fit(x[weight > 0]).model
    assert_finite(expected)
    batch = jax.vmap(lambda x: fit(x, sample_weight=weight).model)(np.stack([x[::-1], x]))
    assert_close(item(batch, 1), expected, tol=1e-3)
    with as_accelerator():
        assert_close(fit(x, sample_weight=weight).model, expected, tol=1e-3)


STEPS = {
    "kmeans": lambda x, **weight: (
        model := kmeans.init(KEY, x, K, **weight),
        kmeans.refit(model, x, kmeans.assign(model, x, **weight), **weight),
        kmeans.transform(model, x, **weight)[:N],
    ),
    "update": lambda x, **weight: [
        kmeans.update(kmeans.KMeans(X[:K], np.ones(K, np.float32)), x, algorithm=name, **weight)
        for name in ("minibatch", "macqueen")
    ],
    "gmm": lambda x, **weight: (
        model := gmm.init(KEY, x, K, init="random", reg_covar=0.1, **weight),
        gmm.m_step(model, gmm.e_step(model, x, **weight)),
        [query(model, x, **weight)[:N] for query in (gmm.log_prob, gmm.predict, gmm.predict_proba)],
        [score(model, x, **weight) for score in (gmm.bic, gmm.aic, gmm.icl, gmm.novelty_threshold)],
        gmm.elbo(model, x, gmm.responsibilities(model, x, **weight), **weight),
        gmm.update(gmm.constrain(gmm.unconstrain(model)), x, **weight),
        gmm.impute(model, jnp.where(x > 3, jnp.nan, x), **weight)[:N],
        gmm.condition(gmm.marginal(model, [2, 0]), [0], [1]),
        gmm.sample(KEY, gmm.from_parameters(model.weights, *jax.tree.leaves(model.components)), 9),
    ),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.slow_unless("kmeans", "update")
def test_step_functions_agree_eagerly_and_padded_under_jit_and_vmap(name):
    x, weight = ALGORITHMS["lloyd"].padded()
    batched = jax.jit(jax.vmap(lambda x: STEPS[name](x, sample_weight=weight)))
    assert_close(item(batched(np.stack([x[::-1], x])), 1), STEPS[name](X))
