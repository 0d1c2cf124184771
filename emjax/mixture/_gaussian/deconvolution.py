"""Normal densities of rows with known measurement errors (Bovy, Hogg and Roweis, 2011).

A row is a true value v ~ N(μ, Σ) plus an error e ~ N(0, S), so its covariance is T = Σ + S. EM
takes v for the missing data: given the row, it has the mean μ + Σ T⁻¹ (x - μ) and the covariance
Σ - Σ T⁻¹ Σ.
"""

import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import diagonal, from_diagonal
from emjax._base.special import HALF_LOG_TAU
from emjax._kernels.centers.missing import observed
from emjax._kernels.gaussians import Scatter, second_moments, weigh
from emjax._kernels.random.keys import normals
from emjax.mixture._gaussian.covariance import times
from emjax.mixture._readers import BlockDensity


def scratch_width(means: Array, spreads: Array, errors: Array) -> int:
    """Count the scratch numbers that `deconvolved` needs for each row."""
    is_diagonal = spreads.ndim == errors.ndim == 2
    return 4 * means.size * (1 if is_diagonal else means.shape[1])


def deconvolved(means: Array, spreads: Array, x: Array, errors: Array) -> BlockDensity:
    """Read rows, (b, d), which may have gaps, with their errors, (b, d, d) or (b, d).

    The normals have `means`, (k, d), and `spreads`, (k, d, d) or (k, d), where k may be 1 if tied.
    The moments and the `expected` values in the result are those of the true values.
    """
    k, is_dense = len(means), spreads.ndim == 3
    spreads = jnp.broadcast_to(spreads, (k, *spreads.shape[1:]))
    offsets, seen = observed(x.T[None] - means[:, :, None])[0], ~jnp.isnan(x.T)
    if is_dense or errors.ndim == 3:
        matrices = spreads if is_dense else from_diagonal(spreads)
        errors = errors if errors.ndim == 3 else from_diagonal(errors)
        terms, shifts, explained = _correlated(matrices, offsets, errors.transpose(1, 2, 0), seen)
        explained = explained if is_dense else jnp.moveaxis(explained.diagonal(0, 1, 2), 2, 1)
    else:
        terms, shifts, explained = _independent(spreads[:, :, None], offsets, errors.T, seen)

    def statistics(shares: Array) -> Scatter:
        lost = weigh(explained.reshape(k, -1, len(x)), shares).reshape(spreads.shape)
        doubt = times(shares.sum(1), spreads) - lost
        return Scatter.whole(
            weigh(shifts, shares), second_moments(shifts, shares, is_dense) + doubt
        )

    # A row that is out of reach of every component must still get responsibilities.
    terms = jnp.minimum(terms, jnp.finfo(x.dtype).max / 4)
    log_density = -terms / 2 - HALF_LOG_TAU * seen.sum(0, keepdims=True, dtype=x.dtype)
    return BlockDensity(log_density, statistics, lambda: means[:, :, None] + shifts)


def draw_errors(key: Array, errors: Array) -> Array:
    """Draw an error, (n, d), from each covariance or row of variances. Those may be singular."""
    white = normals(key, errors.shape[:2], errors.dtype)
    if errors.ndim == 2:
        return jnp.sqrt(errors) * white
    least, drawn = 16 * jnp.finfo(errors.dtype).eps * diagonal(errors), jnp.zeros_like(white)
    for a in range(white.shape[1]):
        is_left = errors[:, a, a, None] > least[:, a, None]
        column = errors[:, a] / jnp.sqrt(jnp.where(is_left, errors[:, a, a, None], jnp.inf))
        drawn += column * white[:, a, None]
        errors -= column[:, :, None] * column[:, None]
    return drawn


def _independent(
    variances: Array, offsets: Array, errors: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """Do as `_correlated` does where all matrices are diagonal; the last result is too."""
    totals = jnp.where(seen[None], variances + errors[None], 1)
    gains = jnp.where(seen[None], variances / totals, 0)
    terms = (offsets * offsets / totals + jnp.log(totals)).sum(1)
    return terms, gains * offsets, gains * variances


def _correlated(
    covariances: Array, offsets: Array, errors: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """Return r T⁻¹ r + log det T, (k, b), Σ T⁻¹ r, (k, d, b), and Σ T⁻¹ Σ, (k, d, d, b).

    The offsets r are (k, d, b), and the errors (d, d, b). Eliminating [T | Σ | r] one row at a time
    gives L⁻¹ Σ and L⁻¹ r for T = L Lᵀ, whose products lose far fewer digits than T⁻¹ would.
    """
    k, d, b = offsets.shape
    is_pair = (seen[:, None] & seen[None])[None]
    identity = jnp.eye(d, dtype=offsets.dtype)[None, :, :, None]
    totals = jnp.where(is_pair, covariances[..., None] + errors[None], identity)
    cross = jnp.where(seen[None, :, None], covariances[..., None], 0)
    table = jnp.concatenate([totals, cross, offsets[:, :, None]], 2)
    terms, shifts = jnp.zeros((k, b), offsets.dtype), jnp.zeros_like(offsets)
    explained = jnp.zeros_like(totals)
    for left in reversed(range(d)):
        pivot = table[:, 0, 0]
        row = table[:, 0, 1:] / jnp.sqrt(pivot)[:, None]
        table = table[:, 1:, 1:] - row[:, :left, None] * row[:, None]
        gains, white = row[:, left:-1], row[:, -1]
        terms += white * white + jnp.log(pivot)
        shifts += gains * white[:, None]
        explained += gains[:, :, None] * gains[:, None]
    return terms, shifts, explained
