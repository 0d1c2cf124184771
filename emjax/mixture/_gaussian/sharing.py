"""Covariances that share a volume, a shape or an orientation (Celeux and Govaert, 1995).

Σⱼ = λⱼ Dⱼ Aⱼ Dⱼᵀ has a volume λ, a shape A that is diagonal with determinant 1, and an orthogonal
orientation D. Each is equal in all components or varying; the last two may also be the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import cond, scan
from emjax._base.linalg import diagonal, matmul
from emjax._kernels.axes import along, principal_axes, turned_axes
from emjax._kernels.cholesky import cholesky_and_inverse

T = TypeVar("T")

MODELS = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()  # noqa: SIM905

_IDENTITY, _EQUAL, _VARYING = range(3)
_ROUNDS = 4  # each lowers the cost, and the next M-step goes on from there


class _Frames(NamedTuple):
    """The axes of k covariances, and the variances along them.

    `axes` is (k, d, d), or None for the columns themselves. `free`, (k, d), are the variances that
    fit best without any constraint, and `fitted` are those that fit best under it.
    """

    axes: Array | None
    free: Array
    fitted: Array


class Sharing(NamedTuple):
    """The constraints on volume, shape and orientation: each is identity, equal or varying.

    They may be traced, so that one program serves several of mclust's models.
    """

    volume: Any
    shape: Any
    orientation: Any

    @classmethod
    def named(cls, name: str) -> "Sharing":
        return cls(*map("IEV".index, name))

    @property
    def is_diagonal(self) -> bool:
        return self.orientation == _IDENTITY

    @property
    def is_isotropic(self) -> bool:
        return self.shape == _IDENTITY

    @property
    def only_pools(self) -> Any:
        """Whether `pool` alone gives the estimate.

        That is so if the shape and the orientation each follow the volume, or are the identity.
        """
        shape, orientation = self.shape == self.volume, self.orientation == self.volume
        return (shape | self.is_isotropic) & (orientation | self.is_diagonal)

    def n_parameters(self, k: int, d: int) -> int:
        sizes = 1, d - 1, d * (d - 1) // 2
        return sum((0, 1, k)[rule] * size for rule, size in zip(self, sizes, strict=True))

    def pool(self, values: Array, shares: Array) -> Array:
        """Average values, (k, ...), over the components and columns that have one variance."""
        mean = (jnp.expand_dims(shares, range(1, values.ndim)) * values).sum(0, keepdims=True)
        values = jnp.where((self.volume == _EQUAL) & (self.shape != _VARYING), mean, values)
        return jnp.where(self.is_isotropic, values.mean(1, keepdims=True), values)

    def nearest(
        self, scatter: Array, shares: Array, before: Array, least: Array, added: Array
    ) -> tuple[Array, Array]:
        """The M-step: lower Σⱼ sharesⱼ (log det Σⱼ + tr(Σⱼ⁻¹ scatterⱼ)) from its value at `before`.

        Args:
            scatter, before: Spreads, dense or diagonal.
            shares: Each component's share of the weight, (k,).
            least: The variances below which the scatter is rounding, (k, d).
            added: The part of its variances that does not come from the data, (k, d).

        Returns:
            The spreads, and for each of their axes the share of it that is not from the data. If
            it `only_pools`, that is left at 0: the floor has judged the pooled scatter already.
        """

        least = lax.stop_gradient(least)

        def pooled() -> tuple[Array, Array]:
            return self.pool(scatter, shares), jnp.zeros_like(added)

        def fitted() -> tuple[Array, Array]:
            given = scatter, shares, before, least
            if scatter.ndim == 2:
                frames = self._with_axes(None, scatter, _volumes(before), shares, least)
                spreads = frames.fitted
            else:
                is_common = self.orientation == _EQUAL
                frames = _branch(is_common, self._common_axes, self._separate_axes, *given)
                assert frames.axes is not None
                halves = frames.axes * jnp.sqrt(frames.fitted)[:, None]
                spreads = matmul(halves, halves.mT)
            clamped = jnp.maximum(frames.free, _seen(frames.axes, least))
            made_up = clamped - frames.free + _seen(frames.axes, added)
            return spreads, self._made_up_shares(made_up, clamped, frames.fitted, shares)

        return _branch(self.only_pools, pooled, fitted)

    def _separate_axes(self, scatter: Array, shares: Array, before: Array, least: Array) -> _Frames:
        """Give each component the principal axes of its scatter, and fit the variances."""
        volumes = _volumes(diagonal(cholesky_and_inverse(before)[0])) ** 2
        return self._with_axes(*principal_axes(scatter), volumes, shares, least)

    def _with_axes(
        self, axes: Array | None, free: Array, volumes: Array, shares: Array, least: Array
    ) -> _Frames:
        variances = jnp.maximum(free, _seen(axes, least))

        def improve(fitted: Array, _: None) -> tuple[Array, None]:
            return self._variances(variances, fitted, shares), None

        start = jnp.broadcast_to(volumes, free.shape)
        return _Frames(axes, free, scan(improve, start, length=_ROUNDS)[0])

    def _common_axes(self, scatter: Array, shares: Array, before: Array, least: Array) -> _Frames:
        """Turn the axes and fit the variances by turns (after Flury and Gautschi, 1986)."""
        k, d = least.shape
        # Matrices with common axes have them in any sum. Uneven factors keep its variances apart.
        factors = shares * np.sqrt(np.arange(2, k + 2), dtype=shares.dtype)
        factors /= _volumes(diagonal(before))[:, 0]
        axes = principal_axes((factors[:, None, None] * before).sum(0, keepdims=True))[0][0]
        # Between equal variances, as in a standardised table, any turn would seem to gain nothing.
        tilt = (1 + 4 * np.finfo(shares.dtype).eps * np.arange(d)).astype(shares.dtype)

        def improve(last: _Frames, _: None) -> tuple[_Frames, None]:
            weights = shares[:, None] * tilt[None] / last.fitted
            axes, free = turned_axes(scatter, weights, last.axes)
            variances = jnp.maximum(free, _seen(axes[None], least))
            return _Frames(axes, free, self._variances(variances, last.fitted, shares)), None

        variances = diagonal(along(before, axes))
        frames = scan(improve, _Frames(axes, variances, variances), length=_ROUNDS)[0]
        return frames._replace(axes=jnp.broadcast_to(frames.axes, scatter.shape))  # type: ignore[arg-type]

    def _variances(self, free: Array, last: Array, shares: Array) -> Array:
        """Fit the shapes given the volumes of `last`, then the volumes, and return the product."""
        weights = shares[:, None]
        common = (weights * (free / _volumes(last))).sum(0, keepdims=True)
        shapes = jnp.where(self.shape == _VARYING, free, jnp.where(self.is_isotropic, 1, common))
        shapes /= _volumes(shapes)
        volumes = (free / shapes).mean(1, keepdims=True)
        return shapes * jnp.where(self.volume == _EQUAL, (weights * volumes).sum(), volumes)

    def _made_up_shares(self, made_up: Array, free: Array, fitted: Array, shares: Array) -> Array:
        """Return the share of each fitted variance, (k, d), that does not come from the data.

        A shared variance has collapsed only if everything that it is estimated from has.
        """
        parts = made_up / fitted
        of_shape = (shares[:, None] * parts).sum(0, keepdims=True)
        of_volume = jnp.where(self.volume == _VARYING, parts.mean(1, keepdims=True), 0)
        return jnp.where(self.shape == _VARYING, made_up / free, jnp.maximum(of_shape, of_volume))


def _volumes(variances: Array) -> Array:
    """Return the geometric mean of each component's variances, (k, 1)."""
    largest = lax.stop_gradient(variances.max(1, keepdims=True))
    return largest * jnp.exp((jnp.log(variances) - jnp.log(largest)).mean(1, keepdims=True))


def _seen(axes: Array | None, variances: Array) -> Array:
    """Return the variances along `axes` of diagonal matrices with these variances, (k, d)."""
    return variances if axes is None else (axes**2 * variances[:, :, None]).sum(1)


def _branch(flag: Any, if_true: Callable[..., T], if_false: Callable[..., T], *given: Any) -> T:
    if isinstance(flag, bool):
        return (if_true if flag else if_false)(*given)
    return cond(flag, if_true, if_false, *given)
