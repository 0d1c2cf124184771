"""Preparing patches: contrast normalisation and ZCA whitening."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.linalg import matmul, symmetric_eigen
from emjax._base.records import all_finite, nan_unless, record
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_positive, check_model
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.columns import Model
from emjax._inputs.errors import raise_unless
from emjax._kernels.centers.sums import column_means, scatter_matrix
from emjax._kernels.validity import check_values


@record
class Whitening(Model):
    """The map x → (x - mean) @ matrix, with `mean` of shape (d,) and `matrix` (d, d)."""

    mean: Array
    matrix: Array


def normalize_contrast(
    x: Data, *, epsilon: ArrayLike = 10.0, sample_weight: Data | None = None
) -> Array:
    """(xᵢ - mean(xᵢ)) / √(var(xᵢ) + ε) within each row of x, (n, d).

    The default `epsilon`, a variance, suits pixels from 0 to 255.

    Examples:
        >>> from emjax import features
        >>> features.normalize_contrast([[10, 16]], epsilon=7).tolist()
        [[-0.75, 0.75]]
    """
    rows = as_rows(x, sample_weight)
    return _normalize(as_positive(epsilon, "epsilon", rows.dtype), rows)


def fit_whitening(
    x: Data, *, epsilon: ArrayLike = 0.1, sample_weight: Data | None = None
) -> Whitening:
    """ZCA for rows x, (n, d): matrix = V (Λ + ε·mean(Λ))^(-1/2) Vᵀ for their covariance V Λ Vᵀ.

    `epsilon` keeps directions with little variance, which hold mostly noise, from being blown up.

    Examples:
        >>> from emjax import features
        >>> x = [[-2, 0], [2, 0], [0, -20], [0, 20]]
        >>> white = features.whiten(features.fit_whitening(x, epsilon=1e-6), x)
        >>> print(white.std(0).round(2))
        [1. 1.]
    """
    rows = as_rows(x, sample_weight)
    whitening, valid = _fit(rows, as_positive(epsilon, "epsilon", rows.dtype))
    raise_unless(valid, rows)
    return whitening


def whiten(model: Whitening, x: Data, *, sample_weight: Data | None = None) -> Array:
    """(x - mean) @ matrix for rows x, (n, d).

    Examples:
        >>> from emjax import features
        >>> features.whiten(features.fit_whitening([1, 5]), [3]).tolist()
        [[0.0]]
    """
    check_model(model, Whitening)
    return _whiten(model, as_rows(x, sample_weight, like=model.matrix, columns=model.columns))


@checked
def _normalize(epsilon: Array, rows: Rows) -> tuple[Array, Array]:
    centred = rows.x - rows.x.mean(1, keepdims=True)
    variances = (centred**2).mean(1, keepdims=True)
    return centred / jnp.sqrt(variances + epsilon), all_finite(rows.masked(variances))


@checked
def _whiten(model: Whitening, rows: Rows) -> tuple[Array, Array]:
    white = matmul(rows.x - model.mean[None], model.matrix)
    return white, all_finite(rows.masked(white))


@jit
def _fit(rows: Rows, epsilon: Array) -> tuple[Whitening, Array]:
    rows, _ = with_safe_weights(rows)
    mean = column_means(rows)
    variances, axes = symmetric_eigen(scatter_matrix(rows, mean) / rows.weights.sum())
    variances = jnp.maximum(variances, 0)
    variances += jnp.where(variances.mean() == 0, 1, epsilon * variances.mean())
    whitening = Whitening(mean, matmul(axes / jnp.sqrt(variances)[None], axes.T))
    valid = check_values(rows, least_rows=1)[0] & all_finite(whitening)
    return nan_unless(valid, whitening), valid
