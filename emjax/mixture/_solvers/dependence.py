"""Directions in which a table has no spread, as when it holds one column in two units.

There a component's posterior variance is the prior's scale over its count. Each row would then
prefer the largest component, and in float32 rounding would decide the rest. So variational Bayes
treats the rows as blurred in those directions, by just the variance that the prior expects, which
every component then has.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.linalg import from_diagonal, matmul, symmetric_eigen
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._kernels.blocks import sum_blocks
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.hardware import Tuning, tuned
from emjax.mixture._options import column_scales
from emjax.mixture._priors import NormalInverseWishart

_ROUNDING = 16  # ulps of a row
_THIN = 1e-5  # of the columns' variances; a direction with more is never dependent
_SWAMPED = 0.1  # of the prior's scale, which all the rows together then hardly change
_KEPT = 2e-4  # of the widened scale; a variance that float32 can still factor


class Blur(NamedTuple):
    """The blur of a table's dependent directions. Without any, all of it is 0.

    Attributes:
        covariance: What each row adds to the scatter during the fit, (d, d). It is wide, so that
            no matrix is nearly singular.
        excess: The part of that which is taken off the fitted covariances, (d, d).
        rank: The number of the directions.
    """

    covariance: Array
    excess: Array
    rank: Array


def blur_for(rows: Rows, prior: NormalInverseWishart) -> tuple[Blur, NormalInverseWishart]:
    """Find the blur for complete rows, and widen a prior with a dense scale to go with it."""
    directions, is_dependent = _dependent_directions(*lax.stop_gradient((rows, prior.scale)))
    normals, offsets = directions
    scale = prior.scale + matmul(offsets, offsets.T)
    # This part of the scale leaves the rest of it, and so the prior on the other directions, alone.
    across = matmul(scale, normals)
    inner = matmul(normals.T, across) + from_diagonal(1 - is_dependent[None])[0]
    root = matmul(cholesky_and_inverse(inner[None])[1][0], across.T)
    part = matmul(root.T, root)
    excess = jnp.maximum(1 / prior.dof - _KEPT, 0) * part
    blur = Blur(part / prior.dof, excess, is_dependent.sum())
    return blur, dataclasses.replace(prior, scale=scale)


def _dependent_directions(rows: Rows, scale: Array) -> tuple[tuple[Array, Array], Array]:
    """Find the principal axes of the standardised rows that have no spread.

    They come as the columns of two matrices, (d, d): the combinations of the table's columns that
    are constant, and steps of one deviation along them. The other axes are zeros, and have 0 for 1
    among the flags, (d,).
    """
    means, variances, _ = column_scales(rows)
    deviations, safe = jnp.sqrt(variances), with_safe_weights(rows)[0]
    correlations = _covariance(safe, means, from_diagonal(1 / deviations[None])[0])
    axes = symmetric_eigen(correlations)[1]
    normals = axes / deviations[:, None]
    # An eigenvalue is only as exact as the largest. The rows' own coordinates tell far more.
    spreads = jnp.diagonal(_covariance(safe, means, normals))
    sizes = ((normals * means[:, None]) ** 2).sum(0) + rows.d
    is_rounding = spreads <= (_ROUNDING * jnp.finfo(rows.dtype).eps) ** 2 * sizes
    is_swamped = spreads * rows.mass < _SWAMPED * (normals * matmul(scale, normals)).sum(0)
    flags = ((spreads < _THIN) & (is_rounding | is_swamped)).astype(rows.dtype)
    return (normals * flags[None], axes * deviations[:, None] * flags[None]), flags


@tuned
def _covariance(tuning: Tuning, rows: Rows, means: Array, basis: Array) -> Array:
    """Return the covariance, (d, d), of the rows' coordinates `(x - means) @ basis`."""

    def visit(part: Rows) -> Array:
        coordinates = matmul(part.masked(part.x - means[None]), basis)
        return matmul(coordinates.T * part.weights[None], coordinates)

    return sum_blocks(visit, rows, block=tuning.block(2 * rows.d)) / rows.mass
