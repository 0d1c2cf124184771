"""Gaussian mixture models: `mixture` with `family=Gaussian(covariance)`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax import mixture
from emjax._base.records import is_concrete
from emjax._inputs.arrays import Data, HostArray, as_numeric, as_table, as_type, float_type
from emjax._inputs.batches import Source
from emjax.mixture import (
    Gaussian,
    GaussianComponents,
    Mixture,
    MixtureFit,
    Prior,
    aic,
    bic,
    complete_log_likelihood,
    constrain,
    denoise,
    e_step,
    elbo,
    expected_log_likelihood,
    icl,
    impute,
    log_joint,
    log_likelihood,
    log_prob,
    m_step,
    n_parameters,
    novelty_threshold,
    predict,
    predict_proba,
    responsibilities,
    resume,
    sample,
    sample_missing,
    unconstrain,
    unroll,
    update,
)
from emjax.mixture.internal import (
    STRUCTURES,
    Fixed,
    Init,
    Optimizer,
    Structure,
    VariationalFit,
    check_parameters,
    check_weights,
    condition,
    fit_variational,
    gaussian_for,
    marginal,
    wasserstein,
)

__all__ = [
    "VariationalFit",
    "aic",
    "bic",
    "complete_log_likelihood",
    "condition",
    "constrain",
    "denoise",
    "e_step",
    "elbo",
    "expected_log_likelihood",
    "fit",
    "fit_gradient",
    "fit_stream",
    "fit_variational",
    "from_parameters",
    "icl",
    "impute",
    "init",
    "log_joint",
    "log_likelihood",
    "log_prob",
    "m_step",
    "make_prior",
    "marginal",
    "n_parameters",
    "novelty_threshold",
    "predict",
    "predict_proba",
    "responsibilities",
    "resume",
    "sample",
    "sample_missing",
    "unconstrain",
    "unroll",
    "update",
    "wasserstein",
]


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    covariance: str | None = None,
    errors: Data | None = None,
    membership: Data | None = None,
    membership_intercept: bool = True,
    groups: Data | None = None,
    init: Init = "auto",
    n_init: int | None = None,
    algorithm: str = "em",
    noise: bool = False,
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    fixed: Fixed = (),
    assignment: str = "soft",
    stop_on: str = "objective",
    accelerate: bool | None = None,
    precision: str = "float32",
    history: bool = False,
    progress: bool = False,
) -> MixtureFit:
    """Fit k Gaussians by EM, maximising Σᵢ wᵢ log Σⱼ πⱼ N(xᵢ | μⱼ, Σⱼ).

    Args:
        key: A JAX random key.
        x: Rows, (n, d); a vector is one feature.
        k: The number of components.
        covariance: "full", "tied", "diag", "spherical", or one of mclust's 14 models, such as
            "VEV". The default is "full", or the type of a mixture given as `init`.
        errors: The covariance Sᵢ of each row's measurement error, (n, d, d), or variances, (n, d).
            A row then has the density N(μⱼ, Σⱼ + Sᵢ), and the model is that of the true values.
        membership, membership_intercept, groups: As in `mixture.fit`: covariates of the weights,
            and rows that share a component. These and `errors` change the defaults as there.
        init: "kmeans" (a k-means fit); "auto", which for Gaussians also merges four times as many
            clusters down to k; a seeding of `kmeans.fit` such as "k-means++" or "random"; centres
            of shape (k, d); a k-means model; a mixture; or a function `init(key, x, k)` that
            returns centres or a model. From centres, each component starts as the Gaussian of the
            rows nearest to its centre; if one has none, k-means runs first.
        n_init: How many restarts to run. None takes 10 for small problems, falling to 1 for
            large ones. Given centres or a model are run once.
        algorithm: "em", or "split-merge", which then splits and merges components for as long as
            that raises the objective. It finds far better optima. One update is one such trial,
            and the default is a single start.
        noise: Add a uniform component over the box of the rows, which takes the outliers. Their
            label is -1, and its weight and responsibility come last.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        max_iter: The most updates in a restart; by default 500.
        tol: Stop when the mean log-likelihood of a row changes by less than this; by default 1e-5.
        reg_covar: A number to add to the diagonal of each covariance. With or without it, a
            covariance that is singular to rounding gets a floor in the data's own units.
        prior, missing, labels, fixed, assignment, stop_on: As in `mixture.fit`: a MAP fit, NaN as
            unobserved, known components, held parameters, hard EM, and what `tol` applies to.
        accelerate: Add momentum, and take back any step that loses. Where components overlap, this
            needs about a third of the passes or fewer.
        precision: "tf32" or "bfloat16" lets the iterations of a full or tied Gaussian on float32
            rows round the factors of their products, for an accelerator's tensor cores. The
            result's labels and likelihood are still exact for its model.
        history: Whether to record the objective at every update. `max_iter` is then static.
        progress: Whether to show a bar. Only then does the compiled program call back.

    Returns:
        The most likely restart among those with the fewest collapsed directions.

    Raises:
        ValueError, TypeError: For bad input. Under a trace, bad values set `status` instead.

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> fit = gmm.fit(jax.random.key(0), [0, 1, 8, 9], 2)
        >>> sorted(fit.model.components.means.tolist()), fit.model.components.covariances.tolist()
        ([[0.5], [8.5]], [[[0.25]], [[0.25]]])
    """
    return mixture.fit(**_with_family(**locals()))


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    covariance: str | None = None,
    init: Init = "auto",
    sample_weight: Data | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    noise: bool = False,
    errors: Data | None = None,
    membership: Data | None = None,
    membership_intercept: bool = True,
    groups: Data | None = None,
) -> Mixture:
    """The model that `fit` starts from with the same key and `n_init=1`.

    πⱼ, μⱼ and Σⱼ are the share, mean and covariance of the rows nearest to centre j. The arguments
    are those of `fit`: x is (n, d). Under a trace, invalid input gives a model of NaN.

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> gmm.init(jax.random.key(0), [0, 1, 8, 9], 2).components
        GaussianComponents(means=float32[2,1], covariances=float32[2,1,1])
    """
    return mixture.init(**_with_family(**locals()))


def fit_gradient(
    key: Array,
    x: Data,
    k: int,
    *,
    optimizer: Optimizer,
    covariance: str | None = None,
    **options: Any,
) -> MixtureFit:
    """`mixture.fit_gradient` for k Gaussians, whose `covariance` is as in `fit`; x is (n, d)."""
    family = gaussian_for(covariance, options.get("init"))
    return mixture.fit_gradient(key, x, k, family=family, optimizer=optimizer, **options)


def fit_stream(
    key: Array, source: Source, k: int, *, covariance: str | None = None, **options: Any
) -> MixtureFit:
    """`mixture.fit_stream` for k Gaussians, whose `covariance` is as in `fit`."""
    family = gaussian_for(covariance, options.get("init"))
    return mixture.fit_stream(key, source, k, family=family, **options)


def make_prior(x: Data, k: int, *, covariance: str = "full", **options: Any) -> Prior:
    """`mixture.make_prior` for k Gaussians, whose `covariance` is as in `fit`; x is (n, d).

    Examples:
        >>> from emjax import gmm
        >>> gmm.make_prior([0, 2, 4, 6], 1).components.scale.tolist()
        [[5.0]]
    """
    return mixture.make_prior(x, k, family=Gaussian(covariance), **options)


def from_parameters(
    weights: Data, means: Data, covariances: Data, *, covariance: str = "full"
) -> Mixture:
    """The mixture p(x) = Σⱼ weightsⱼ N(x | meansⱼ, covariancesⱼ).

    Args:
        weights: (k,), not negative, adding up to 1.
        means: (k, d).
        covariances: (k, d, d) if full, (d, d) if tied, (k, d) if diag, (k,) if spherical.
        covariance: Which of those four, or a model of mclust's, as in `GaussianComponents`.

    Raises:
        ValueError: For wrong shapes, and for concrete values that make no distribution.

    Examples:
        >>> from emjax import gmm
        >>> gmm.from_parameters([0.3, 0.7], [[0, 0], [4, 4]], [[2, 1], [1, 2]], covariance="tied")
        Mixture(weights=float32[2], components=GaussianComponents(...), family=Gaussian(...))
    """
    family, structure = Gaussian(covariance), STRUCTURES[covariance]
    given = {
        "weights": as_numeric(weights, "weights"),
        "means": as_table(as_numeric(means, "means"), "means"),
        "covariances": as_numeric(covariances, "covariances"),
    }
    k, d = given["means"].shape
    for name, shape in [("weights", (k,)), ("covariances", structure.shape(k, d))]:
        if given[name].shape != shape:
            raise ValueError(
                f"{name} has shape {given[name].shape}, but means of shape {(k, d)} with "
                f"covariance={covariance!r} need {shape}."
            )
    dtype = float_type(*given.values())
    given = {name: as_type(value, dtype) for name, value in given.items()}
    if is_concrete(given):
        _check_distribution(structure, jax.device_get(given))
        if structure.sharing is not None:
            check_parameters(GaussianComponents(given["means"], given["covariances"]), family)
    weights, means, covariances = map(jnp.array, given.values())
    return Mixture(weights, GaussianComponents(means, covariances), family)


def _with_family(covariance: str | None, **arguments: Any) -> dict[str, Any]:
    return {"family": gaussian_for(covariance, arguments["init"]), **arguments}


def _check_distribution(structure: Structure, given: dict[str, HostArray]) -> None:
    for name, value in given.items():
        if not np.isfinite(value).all():
            raise ValueError(f"{name} holds NaN or infinity. Pass finite values.")
    check_weights(given["weights"])
    spreads = structure.unpack(given["covariances"], given["means"].shape[1])
    if not (valid := structure.form.is_valid(np.asarray(spreads, np.float64))).all():
        raise ValueError(
            f"covariances are not symmetric and positive definite at component {valid.argmin()}. "
            "Add a small positive number to the diagonal."
        )
