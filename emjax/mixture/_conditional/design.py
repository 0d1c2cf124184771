"""Linear predictors in standard units, and Newton's steps for their coefficients.

Coefficients are stored in the units of the caller's covariates. The arithmetic uses the *design*,
whose columns are 1 for an intercept and (covariate - origin) / reach, and so lie within ±1. That
keeps a covariate such as a year from drowning the intercept in float32.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from emjax._base.linalg import diagonal, from_diagonal, matmul
from emjax._base.rows import Rows
from emjax._kernels.cholesky import cholesky_and_inverse

_ROUNDING = 8  # ulps
_FALLBACK = 256  # times the ridge, if rounding has made a matrix indefinite
_VAGUE = 100  # the variance of a linear predictor, from which it says nothing
_BY_RIDGE = 0.1  # the share of a direction's information that comes from the ridge


class Units(NamedTuple):
    """The origin and the reach of each of the m columns of a design, (m,)."""

    origin: Array
    reach: Array

    @classmethod
    def of(cls, rows: Rows, covariates: Array, intercept: bool, centers: bool) -> "Units":
        """Measure the covariates, (n, p). Only an intercept of each component allows centring."""
        rows, covariates = lax.stop_gradient((rows, covariates))
        origin = jnp.zeros(covariates.shape[1], covariates.dtype)
        if centers:
            origin = rows.total(covariates) / rows.mass
        reach = rows.shards.max(rows.masked(jnp.abs(covariates - origin[None])).max(0))
        reach, first = jnp.where(reach > 0, reach, 1), (int(intercept), 0)
        return cls(jnp.pad(origin, first), jnp.pad(reach, first, constant_values=1))

    @classmethod
    def plain(cls, m: int, dtype: DTypeLike) -> "Units":
        return cls(jnp.zeros(m, dtype), jnp.ones(m, dtype))

    def design(self, covariates: Array) -> Array:
        """Return the design, (m, b), of covariates, (b, m) or else (b, m - 1) with an intercept."""
        origin, reach = lax.stop_gradient(self)
        lacking = len(origin) - covariates.shape[1]
        columns = jnp.pad(covariates.T, ((lacking, 0), (0, 0)), constant_values=1)
        return (columns - origin[:, None]) * (1 / reach)[:, None]

    def standardized(self, coefficients: Array) -> Array:
        """Convert coefficients of the covariates, (k, m), to those of the design."""
        origin, reach = lax.stop_gradient(self)
        return coefficients * reach[None] + _in_first_column(coefficients * origin[None])

    def original(self, standardized: Array) -> Array:
        """Undo `standardized`."""
        origin, reach = lax.stop_gradient(self)
        slopes = standardized / reach[None]
        return slopes - _in_first_column(slopes * origin[None])

    def resolution(self, coefficients: Array) -> Array:
        """Return the least change in each linear predictor that is more than rounding, (k,)."""
        sizes = (jnp.abs(coefficients) * (jnp.abs(self.origin) + self.reach)[None]).sum(1)
        return _ROUNDING * jnp.finfo(sizes.dtype).eps * lax.stop_gradient(sizes)

    def stored(self, coefficients: Array, step: Array) -> Array:
        """Drop a step, (k, m), that is too small to store. It would only shake the likelihood."""
        is_lost = (_ROUNDING * jnp.abs(step) <= self.resolution(coefficients)[:, None]).all()
        return jnp.where(is_lost, step - lax.stop_gradient(step), step)

    def step_between(self, old: Array, new: Array) -> Array:
        """Return the change in standardized coefficients, (k, m), with 0 for mere rounding."""
        step = self.standardized(new - old)
        return jnp.where(jnp.abs(step) > self.resolution(new)[:, None], step, 0)


def ridge_for(m: int, dtype: DTypeLike) -> float:
    """Return what is added to a unit diagonal of length m to outweigh the matrix's rounding."""
    return _ROUNDING * float(jnp.finfo(dtype).eps) * math.sqrt(m)


def inverse_among(information: Array, free: Array, scales: Array | None = None) -> Array:
    """Invert matrices, (k, m, m), among the `free` coefficients, (m,); other entries are 0.

    A ridge keeps a step finite in a direction that the rows do not determine. It is relative to
    `scales`, (k, m), by default the diagonals, and does not move the point where the steps end.
    """
    scales = lax.stop_gradient(diagonal(information) if scales is None else scales)
    free = free[None] & (scales > jnp.finfo(scales.dtype).tiny ** 0.5)
    factors = jnp.where(free, lax.rsqrt(jnp.where(free, scales, 1)), 0)
    unit = information * factors[:, :, None] * factors[:, None]
    ridge = jnp.where(free, ridge_for(free.shape[1], unit.dtype), jnp.ones_like(scales))
    trial = cholesky_and_inverse(lax.stop_gradient(unit) + from_diagonal(ridge / 2))[1]
    ridge = jnp.where(jnp.isfinite(trial).all((1, 2))[:, None], ridge, _FALLBACK * ridge)
    whiteners = cholesky_and_inverse(unit + from_diagonal(ridge))[1] * factors[:, None]
    return matmul(whiteners.mT, whiteners)


def damping(largest_change: Array) -> Array:
    """Return the share of Newton's step that is sure to gain, for a logistic or Poisson likelihood.

    Their curvature grows by at most e^δ when the linear predictors move by δ, the `largest_change`
    of the whole step (Bach, 2010). The bound that follows is highest at log(1 + δ) / δ.
    """
    change = jnp.maximum(lax.stop_gradient(largest_change), jnp.finfo(largest_change.dtype).eps)
    return jnp.log1p(change) / change


def are_vague(covariances: Array, informations: Array, gram: Array) -> Array:
    """Tell which of k linear predictors the rows do not determine.

    `covariances`, (k, m, m), are from `inverse_among`, and `informations`, (k, m), are the
    diagonals that it was scaled by. `gram`, (m, m), is the mean outer product of the design.
    """
    ridge = ridge_for(len(gram), gram.dtype)
    is_held_by_ridge = (ridge * diagonal(covariances) * informations > _BY_RIDGE).any(1)
    return is_held_by_ridge | ((covariances * gram[None]).sum((1, 2)) > _VAGUE)


def mean_gram(units: Units, covariates: Array, rows: Rows) -> Array:
    """Return the weighted mean over the rows of the outer product of their design, (m, m)."""
    design = units.design(rows.masked(covariates))
    return rows.shards.sum(matmul(design * rows.weights[None], design.T)) / rows.mass


def times_vectors(matrices: Array, vectors: Array) -> Array:
    """Multiply each of the vectors, (k, m), by its matrix, (k, m, m); either k may be 1."""
    return (matrices * vectors[:, None]).sum(2)


def _in_first_column(terms: Array) -> Array:
    return jnp.pad(terms.sum(1, keepdims=True), ((0, 0), (0, terms.shape[1] - 1)))
