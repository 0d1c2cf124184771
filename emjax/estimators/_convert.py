"""Fitted models, to and from scikit-learn's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from emjax import kmeans, mixture
from emjax._base.status import PrecisionWarning, warn
from emjax._inputs.arrays import HostArray
from emjax._inputs.columns import Columns, names_of
from emjax.mixture.internal import STRUCTURES, Dense, plain_type, refuse_noise, require_built_in

_VISIBLE_SHIFT = 1e-3  # rounding that moves a centre by this share of their range gets a warning


def from_sklearn(estimator: BaseEstimator) -> kmeans.KMeans | mixture.Mixture:
    """The emjax model of a fitted `KMeans` or `GaussianMixture`, scikit-learn's or this module's.

    A k-means model has the counts of a mini-batch learner, or else of its `labels_`, and either
    model has the `feature_names_in_`. Without `jax_enable_x64`, float64 is
    narrowed, with a warning if that moves the centres visibly.

    Examples:
        >>> from sklearn.cluster import KMeans
        >>> from emjax import estimators
        >>> estimators.from_sklearn(KMeans(1).fit([[0], [2]])).centers.tolist()
        [[1.0]]
    """
    check_is_fitted(estimator)
    model: kmeans.KMeans | mixture.Mixture
    if hasattr(estimator, "bisecting_strategy"):
        raise TypeError(
            "A BisectingKMeans labels rows by its tree, and a k-means model by the nearest centre, "
            "so some labels would change. To accept that, pass its cluster_centers_ as an init."
        )
    if hasattr(estimator, "covariances_") and not hasattr(estimator, "mean_precision_"):
        model, centers = mixture_of(estimator), estimator.means_
    elif hasattr(estimator, "inertia_") and not hasattr(estimator, "medoid_indices_"):
        centers = estimator.cluster_centers_
        labels = getattr(estimator, "labels_", np.zeros(0, int))
        counts: HostArray = np.bincount(labels, minlength=len(centers))
        counts = getattr(estimator, "_counts", counts)  # after partial_fit, of all the batches
        model = kmeans.KMeans(centers, counts.astype(centers.dtype))
    else:
        raise TypeError(f"Pass a KMeans or a GaussianMixture, not a {type(estimator).__name__}.")
    spread = np.ptp(centers, axis=0)
    if (
        (np.abs(np.asarray(jnp.asarray(centers)) - centers) > _VISIBLE_SHIFT * spread)
        & (spread > 0)
    ).any():
        warn(
            "float32 cannot hold these centres. Centre the data, or turn on jax_enable_x64.",
            PrecisionWarning,
        )
    names = getattr(estimator, "feature_names_in_", None)
    columns = None if names is None else Columns.of_numbers(tuple(names.tolist()))
    return dataclasses.replace(jax.tree.map(jnp.asarray, model), columns=columns)


def to_sklearn(model: Any, *, dtype: DTypeLike = np.float64) -> BaseEstimator:
    """A fitted scikit-learn estimator from a k-means or Gaussian model, or its fit.

    It is in `dtype`. scikit-learn's `KMeans.predict` takes only rows of that type.

    Examples:
        >>> from emjax import estimators, gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> estimators.to_sklearn(model).predict([[1], [3]]).tolist()
        [0, 1]
    """
    # Imported here, since they would lengthen the start of every script.
    from sklearn import cluster
    from sklearn import mixture as their_mixture

    fit = model
    model = jax.tree.map(lambda v: np.array(v, dtype), getattr(model, "model", model))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError(
            "model holds NaN or infinity. If it is from a traced fit, check its status."
        )
    if isinstance(model, kmeans.KMeans) and model.centers.ndim == 2:
        # Fitting the centres to themselves sets scikit-learn's private attributes.
        k = len(model.centers)
        estimator = cluster.KMeans(k, random_state=0).fit(np.arange(k)[:, None] + 0 * model.centers)
        estimator.cluster_centers_ = model.centers
        estimator.labels_ = np.array(getattr(fit, "labels", np.zeros(0, np.int32)))
        estimator.inertia_ = float(getattr(fit, "inertia", np.nan))
    elif isinstance(getattr(model, "family", None), mixture.Gaussian) and model.weights.ndim == 1:
        refuse_noise(model, "to_sklearn")
        require_built_in(model.family, "to_sklearn", "log_density")
        k = len(model.weights)
        estimator = their_mixture.GaussianMixture(
            k, covariance_type=plain_type(model.family.covariance)
        )
        set_mixture(estimator, model)
        estimator.n_features_in_ = model.components.means.shape[1]
        estimator.converged_ = bool(getattr(fit, "converged", True))
        estimator.lower_bound_ = -np.inf
    else:
        raise TypeError(f"Pass one k-means or Gaussian model, not {model!r:.80}.")
    names = names_of(model.columns)
    if names and all(isinstance(name, str) for name in names):
        estimator.feature_names_in_ = np.array(names, object)
    estimator.n_iter_ = int(getattr(fit, "n_iter", 0))
    return estimator


def mixture_of(estimator: BaseEstimator, dtype: DTypeLike | None = None) -> mixture.Mixture:
    """Return the emjax mixture that an estimator's fitted attributes describe."""
    parts = estimator.weights_, estimator.means_, estimator.covariances_
    weights, means, covariances = (part.astype(dtype or parts[1].dtype) for part in parts)
    components = mixture.GaussianComponents(means, covariances)
    return mixture.Mixture(weights, components, mixture.Gaussian(estimator.covariance_type))


def set_mixture(estimator: BaseEstimator, model: mixture.Mixture) -> None:
    """Set an estimator's fitted attributes from a Gaussian mixture."""
    assert isinstance(model.family, mixture.Gaussian)
    covariances, kind = model.components.covariances, model.family.covariance
    estimator.weights_ = model.weights / model.weights.sum()
    estimator.means_, estimator.covariances_ = model.components.means, covariances
    estimator.precisions_ = inverted(covariances, kind)
    dense = isinstance(STRUCTURES[kind].form, Dense)
    factors = np.linalg.inv(np.linalg.cholesky(covariances)).mT if dense else covariances**-0.5
    estimator.precisions_cholesky_ = np.triu(factors) if dense else factors


def inverted(matrices: Any, covariance_type: str) -> np.ndarray:
    """Turn covariances of the given type into precisions, or precisions into covariances."""
    dense = isinstance(STRUCTURES[covariance_type].form, Dense)
    return np.linalg.inv(matrices) if dense else 1 / np.asarray(matrices)
