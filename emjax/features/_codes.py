"""Describe each row by how it relates to the clusters of a model.

A row whose `sample_weight` is 0 need not be finite; its code is then NaN.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax import kmeans, mixture, soft_kmeans
from emjax._base.control import jit
from emjax._base.records import nan_unless
from emjax._inputs.arguments import as_positive, check_model
from emjax._inputs.arrays import Data
from emjax.kmeans import KMeans
from emjax.mixture import Mixture
from emjax.soft_kmeans import SoftKMeans


def one_hot(model: KMeans | Mixture, x: Data, *, sample_weight: Data | None = None) -> Array:
    """fᵢⱼ = 1 for the cluster j of row i, else 0: (n, k) from rows x, (n, d).

    Examples:
        >>> import jax
        >>> from emjax import features, kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> features.one_hot(model, [1, 7]).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    if isinstance(model, Mixture):
        labels, sizes = mixture.predict(model, x, sample_weight=sample_weight), model.weights
        if model.noise is not None:  # then -1 is noise too, which gets the last column
            bad = jnp.isnan(mixture.log_prob(model, x, sample_weight=sample_weight))
            labels = jnp.where(bad, -1, labels % len(sizes))
    else:
        labels, sizes = kmeans.assign(model, x, sample_weight=sample_weight), model.counts
    return _indicators(labels, len(sizes), sizes.dtype)


def soft(
    model: KMeans | Mixture,
    x: Data,
    *,
    beta: ArrayLike | None = None,
    sample_weight: Data | None = None,
) -> Array:
    """fᵢⱼ = softmaxⱼ(-β ‖xᵢ - cⱼ‖²), or a mixture's responsibilities: (n, k) from x, (n, d).

    `beta` defaults to that of a soft k-means model, and else to 1.

    Examples:
        >>> import jax
        >>> from emjax import features, kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> features.soft(model, [4], beta=0.1).tolist()
        [[0.5, 0.5]]
    """
    if isinstance(model, Mixture):
        if beta is not None:
            raise ValueError("A mixture has its own spreads, so beta has no meaning. Leave it out.")
        return mixture.predict_proba(model, x, sample_weight=sample_weight)
    check_model(model, KMeans)
    beta = getattr(model, "beta", 1) if beta is None else beta
    model = SoftKMeans(model.centers, model.counts, as_positive(beta, "beta", model.centers.dtype))
    return soft_kmeans.predict_proba(model, x, sample_weight=sample_weight)


def triangle(model: KMeans, x: Data, *, sample_weight: Data | None = None) -> Array:
    """fᵢⱼ = max(0, meanⱼ(zᵢⱼ) - zᵢⱼ) for distances zᵢⱼ = ‖xᵢ - cⱼ‖: (n, k) from rows x, (n, d).

    Examples:
        >>> import jax
        >>> from emjax import features, kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> features.triangle(model, [1]).tolist()
        [[3.0, 0.0]]
    """
    return _below_the_mean(kmeans.transform(model, x, sample_weight=sample_weight))


@functools.partial(jit, static_argnames=("k", "dtype"))
def _indicators(labels: Array, k: int, dtype: DTypeLike) -> Array:
    return nan_unless(labels >= 0, jax.nn.one_hot(labels, k, dtype=dtype))


@jit
def _below_the_mean(distances: Array) -> Array:
    return jnp.maximum(distances.mean(1, keepdims=True) - distances, 0)
