"""The least ridge under which a nearly singular covariance matrix can be factored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import while_loop
from emjax._base.linalg import from_diagonal
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.hardware import Tuning, tuned

_NEEDED_SHARE = 0.25
_BOOSTS = tuple(16 * 8**step for step in range(6))
_RIDGE_REACH = 16  # how far above its own need a component's ridge goes, to match the others'
_OVERLAP = 4  # up to this ratio of a column's variance to a component's


class _RidgeSearch(NamedTuple):
    ridge: Array
    shares: Array
    singular: Array
    boost: Array
    following: Array


@tuned
def find_ridge(
    tuning: Tuning, scatter: Array, noise: Array, reg: Array, overall: Array | float
) -> tuple[Array, Array, Array]:
    """Find what to add to the diagonals of the matrices, (m, d, d), so that they can be factored.

    The results are that ridge, (m, d); its shares, (m, d, d); and whether each matrix needs more
    than `reg`, (m,). `noise`, (m, d), is the rounding error of the variances, and `overall` is
    that of the whole table's variances.

    Entry (a, b) of the shares is the part of whitened direction a's variance that is due to the
    ridge on column b. A direction's shares add up to at most 1, unless rounding beat the ridge.
    """
    least = jnp.maximum(noise, reg)

    def shares_of(ridge: Array) -> Array:
        _, whitener = cholesky_and_inverse(scatter + from_diagonal(ridge))
        return (whitener * jnp.sqrt(ridge)[:, None]) ** 2

    def ridge_for(singular: Array, boost: Array) -> Array:
        # In a direction without spread, the density is the ridge's. To favour no component and no
        # iteration, that ridge is well above the rounding, shared, and a power of two.
        common = jnp.where(singular[:, None], noise, 0).max(0, keepdims=True)
        # Where clusters overlap, a step of it outweighs the fit. So all restarts take the table's.
        common = jnp.where(overall <= _OVERLAP * common, jnp.maximum(common, overall), common)
        common = jnp.exp2(jnp.ceil(jnp.log2(jnp.minimum(common, _RIDGE_REACH * noise))))
        return jnp.where(singular[:, None], jnp.maximum(boost * common, reg), least)

    def is_below(shares: Array, most: float) -> Array:
        return (shares.sum(-1) < most).all(-1)

    def attempt(search: _RidgeSearch) -> _RidgeSearch:
        shares = shares_of(search.following)
        singular = search.singular | ~is_below(shares, 0.5)
        # NaN input fails every time, and so ends the search.
        failed = ~is_below(shares, 2).all() & search.singular.any()
        boost = search.boost * jnp.where(failed, _BOOSTS[1] // _BOOSTS[0], 1)
        return _RidgeSearch(search.following, shares, singular, boost, ridge_for(singular, boost))

    boosts = jnp.array(_BOOSTS, noise.dtype)
    if tuning.is_launch_bound(len(boosts) * len(scatter), *scatter.shape[1:]):
        singular = ~is_below(shares_of(least), 0.5)
        ridges = jax.vmap(ridge_for, (None, 0))(singular, boosts)
        tried = jax.vmap(shares_of)(ridges)
        first = jnp.where(is_below(tried, 2).all(1), np.arange(len(boosts)), len(boosts) - 1).min()
        ridge, shares = ridges[first], tried[first]
    else:
        none = jnp.zeros_like(scatter), jnp.zeros(len(noise), bool)
        ridge, shares, *_ = while_loop(
            lambda search: (search.boost <= _BOOSTS[-1]) & (search.ridge != search.following).any(),
            attempt,
            _RidgeSearch(-least, *none, boosts[0], least),
        )
    beyond_reg = jnp.where((ridge > reg)[:, None], shares, 0).sum((1, 2))
    return ridge, shares, ~(beyond_reg < _NEEDED_SHARE)
