"""The E-step for x = μ + W z + e, with z ~ N(0, I) and independent noise, in O(d·q) a row.

Lengths are in units of the noise's deviation. With [W; I] = [Q; T] R, the posterior mean of z is
T y for y = Qᵀ(x - μ), and y has the posterior covariance I. The statistics are those of the
residual e, so that the M-step solves for a change of the parameters.

The squared distance is ‖x - μ‖² - ‖y‖², which shared matrix products give for all components, but
which cancels when the noise is small. It is then computed as ‖e‖² + ‖z‖², from the residuals.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond
from emjax._base.linalg import diagonal, matmul
from emjax._base.special import HALF_LOG_TAU
from emjax._kernels.centers.missing import observed
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.gaussians import weigh
from emjax._kernels.hardware import is_small
from emjax._kernels.short_axis import positive_sum
from emjax.mixture._readers import BlockDensity, BlockReader

T = TypeVar("T")

# How much larger than a result the terms that cancel to it may be.
_TOLERATED_CANCELLATION = {"float32": 2**9, "float64": 2**16}


class FactorSums(NamedTuple):
    """Sums over the rows of r times an expectation, with e in units of the noise's deviation.

    Attributes:
        factors: z, (k, q).
        factor_squares: z zᵀ, (k, q, q).
        residuals: e, (k, d).
        residual_squares: e², (k, d).
        cross: e zᵀ, (k, d, q).
        unseen: 1 where a value is missing, (k, d).
    """

    factors: Array
    factor_squares: Array
    residuals: Array
    residual_squares: Array
    cross: Array
    unseen: Array


def factor_reader(
    weights: Array, means: Array, loadings: Array, noise: Array, n: int, gaps: bool
) -> BlockReader:
    """Prepare for a pass, from means and noise variances, (k, d), and loadings W, (k, d, q)."""
    (k, d, q), scales = loadings.shape, lax.rsqrt(noise)
    basis, to_factors, log_dets = _orthonormal(loadings * scales[:, :, None])
    origin = lax.stop_gradient(_amid(weights, means))
    planes = _Planes(means, scales, basis, to_factors, origin)
    cancellation = ((means - origin[None]) ** 2 + (loadings**2).sum(2)) / noise
    worst = jnp.maximum(cancellation.mean(1).max(), cancellation.max() / 16)
    safe = worst < _TOLERATED_CANCELLATION[means.dtype.name]

    def read_whole(x: Array) -> BlockDensity:
        def either(expanded: Callable[..., T], direct: Callable[..., T], *more: Array) -> T:
            if is_small(n, k, d):
                return direct(planes, x, *more)
            return cond(safe, expanded, direct, planes, x, *more)

        def statistics(responsibilities: Array) -> FactorSums:
            shares, counts = _shares(y, responsibilities), responsibilities.sum(1)[:, None, None]
            cross, squares = either(_expanded_sums, _direct_sums, y, shares)
            doubt = counts * jnp.eye(q, dtype=x.dtype)[None]
            return planes.sums(y, shares, cross, squares, doubt, counts * basis)

        y, distances = either(_expanded_distances, _direct_distances)
        constants = log_dets + jnp.log(noise).sum(1) + 2 * d * HALF_LOG_TAU
        return BlockDensity(_log_density(distances, constants[:, None]), statistics)

    def read_with_gaps(x: Array) -> BlockDensity:
        def statistics(responsibilities: Array) -> FactorSums:
            shares = _shares(y, responsibilities)
            weighted = covariances * responsibilities[:, None, None]
            by_column = matmul(weighted.reshape(k * q * q, -1), seen.T).reshape(k, q, q, d)
            unseen = matmul(responsibilities, 1 - seen.T)
            cross, squares = matmul(residuals, shares.mT), weigh(residuals**2, responsibilities)
            pull = (by_column * basis.mT[:, None]).sum(2).mT
            sums = planes.sums(y, shares, cross, squares + unseen, weighted.sum(3), pull)
            return sums._replace(unseen=unseen)

        offsets, seen = observed(x.T[None] - means[:, :, None])[0], observed(x.T)[1]
        offsets *= scales[:, :, None]
        covariances, more_log_dets = _posterior_with_gaps(basis, to_factors, seen)
        y = (covariances * matmul(basis.mT, offsets)[:, None]).sum(2)
        explained = matmul(basis, y)
        residuals = seen[None] * (offsets - explained)
        constants = matmul(jnp.log(noise) + 2 * HALF_LOG_TAU, seen) + more_log_dets
        distances = positive_sum(residuals**2, 1) + planes.along(y)
        return BlockDensity(
            _log_density(distances, constants + log_dets[:, None]),
            statistics,
            lambda: means[:, :, None] + explained / scales[:, :, None],
        )

    if gaps:
        return BlockReader(k * (3 * d + 4 * q * q), read_with_gaps)
    return BlockReader(k * (d // 4 + q), read_whole)


class _Planes(NamedTuple):
    """The planes of k components, in the notation of the module's docstring.

    `means` is μ and `scales` is 1 over the noise's deviation, both (k, d). `basis` is Q, (k, d, q),
    and `to_factors` is T, (k, q, q). `origin`, (d,), is a point amid the means.
    """

    means: Array
    scales: Array
    basis: Array
    to_factors: Array
    origin: Array

    @property
    def places(self) -> Array:
        return (self.means - self.origin[None]) * self.scales

    def along(self, y: Array) -> Array:
        """Return ‖z‖², (k, b), the part of the squared distance that lies in the plane."""
        return positive_sum(matmul(self.to_factors, y) ** 2, 1)

    def sums(
        self, y: Array, shares: Array, cross: Array, squares: Array, doubt: Array, pull: Array
    ) -> FactorSums:
        """Assemble the statistics from sums over a block.

        `cross` is Σ r e [y; 1]ᵀ and `squares` is Σ r e², both at the posterior mean of y. `doubt`
        is Σ r Cov(y), and `pull` is Σ r Q Cov(y).
        """
        moments, to_factors = matmul(y, shares.mT), self.to_factors
        return FactorSums(
            matmul(to_factors, moments[:, :, -1:])[:, :, 0],
            matmul(matmul(to_factors, moments[:, :, :-1] + doubt), to_factors.mT),
            cross[:, :, -1],
            squares + (pull * self.basis).sum(2),
            matmul(cross[:, :, :-1] - pull, to_factors.mT),
            jnp.zeros_like(squares),
        )


def _shares(y: Array, responsibilities: Array) -> Array:
    """Return r [y; 1], (k, q + 1, b): y with a row of ones below it, times the responsibilities."""
    return responsibilities[:, None] * jnp.pad(y, ((0, 0), (0, 1), (0, 0)), constant_values=1)


def _log_density(distances: Array, constants: Array) -> Array:
    # A row that is out of reach of every component must still get responsibilities.
    limit = jnp.finfo(distances.dtype).max / 4
    return -(jnp.where(jnp.abs(distances) < limit, distances, limit) + constants) / 2


def _direct_distances(planes: _Planes, x: Array) -> tuple[Array, Array]:
    def one(component: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        mean, scale, basis = component
        offsets = (x - mean[None]) * scale[None]
        y = matmul(offsets, basis)
        return y.T, ((offsets - matmul(y, basis.T)) ** 2).sum(1)

    # One component at a time, so that its residuals stay in cache.
    y, across = lax.map(one, (planes.means, planes.scales, planes.basis))
    return y, across + planes.along(y)


def _direct_sums(planes: _Planes, x: Array, y: Array, shares: Array) -> tuple[Array, Array]:
    def one(component: tuple[Array, ...]) -> tuple[Array, Array]:
        mean, scale, basis, y, shares = component
        residuals = (x - mean[None]) * scale[None] - matmul(y.T, basis.T)
        return matmul(shares, residuals), matmul(shares[-1], residuals**2)

    cross, squares = lax.map(one, (planes.means, planes.scales, planes.basis, y, shares))
    return cross.mT, squares


def _expanded_distances(planes: _Planes, x: Array) -> tuple[Array, Array]:
    (k, d, q), centred, places = planes.basis.shape, x - planes.origin[None], planes.places
    axes = jnp.concatenate([planes.basis.mT, places[:, None]], 1)
    along = matmul((axes * planes.scales[:, None]).reshape(-1, d), centred.T).reshape(k, q + 1, -1)
    at_means = matmul(axes, places[:, :, None])
    y = along[:, :q] - at_means[:, :q]
    lengths = matmul(planes.scales**2, centred.T**2) - 2 * along[:, q] + at_means[:, q]
    return y, lengths - positive_sum(y**2, 1)


def _expanded_sums(planes: _Planes, x: Array, y: Array, shares: Array) -> tuple[Array, Array]:
    (k, d, q), centred, places = planes.basis.shape, x - planes.origin[None], planes.places
    raw = matmul(shares.reshape(k * (q + 1), -1), centred).reshape(k, q + 1, d).mT
    raw *= planes.scales[:, :, None]
    offsets = raw - places[:, :, None] * shares.sum(2)[:, None]
    cross = offsets - matmul(planes.basis, matmul(y, shares.mT))
    squares = matmul(shares[:, q], centred**2) * planes.scales**2
    squares -= places * (raw + offsets)[:, :, q]
    return cross, squares - (planes.basis * (offsets + cross)[:, :, :q]).sum(2)


def _orthonormal(loadings: Array) -> tuple[Array, Array, Array]:
    """Return Q and T of the factorisation [W; I] = [Q; T] R, and log det(I + WᵀW).

    One Cholesky step loses the weak directions to rounding, and a second one restores them.
    """
    k, d, q = loadings.shape
    identity = jnp.broadcast_to(jnp.eye(q, dtype=loadings.dtype), (k, q, q))
    stacked, log_dets = jnp.concatenate([loadings, identity], 1), jnp.zeros(k, loadings.dtype)
    for lift in (16 * q * jnp.finfo(loadings.dtype).eps, 0):
        lower, inverse = cholesky_and_inverse(matmul(stacked.mT, stacked) * (1 + lift * identity))
        stacked, log_dets = matmul(stacked, inverse.mT), log_dets + jnp.log(diagonal(lower)).sum(1)
    return stacked[:, :d], stacked[:, d:], 2 * log_dets


def _posterior_with_gaps(basis: Array, to_factors: Array, seen: Array) -> tuple[Array, Array]:
    """Return the covariance of y given each row's observed columns, (k, q, q, b).

    The second result is the log-determinant of its inverse, (k, b).
    """
    k, d, q = basis.shape
    products = (basis[:, :, :, None] * basis[:, :, None]).reshape(k, d, q * q)
    precisions = matmul(seen.T[None], products).reshape(k, -1, q, q)
    precisions += matmul(to_factors.mT, to_factors)[:, None]
    lift = 1 + 4 * q * jnp.finfo(basis.dtype).eps * jnp.eye(q, dtype=basis.dtype)[None]
    lower, inverse = cholesky_and_inverse(precisions.reshape(-1, q, q) * lift)
    covariances = (inverse[:, :, :, None] * inverse[:, :, None]).sum(1).reshape(k, -1, q, q)
    return jnp.moveaxis(covariances, 1, 3), 2 * jnp.log(diagonal(lower)).sum(1).reshape(k, -1)


def _amid(weights: Array, means: Array) -> Array:
    """Return the mixture's mean. Adding offsets to one mean keeps a constant column exact."""
    anchor = means[jnp.argmax(weights)]
    return anchor + (weights[:, None] * (means - anchor[None])).sum(0)
