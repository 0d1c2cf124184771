"""A distance between Gaussian mixtures, of Wasserstein's kind (Delon and Desolneux, 2020)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import jit
from emjax._base.linalg import from_diagonal, matmul, nearest_rotation, safe_sqrt
from emjax._base.records import all_finite, cast, is_concrete, nan_unless
from emjax._inputs.arrays import float_type
from emjax._inputs.errors import raise_invalid_model
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.transport import cheapest_transport
from emjax.mixture._distribution.weights import checked_weights, plain_pair
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._noise import refuse_noise
from emjax.mixture._overrides import require_built_in
from emjax.mixture.families.gaussian import Gaussian

_ROUNDING = 16  # ulps of a component's size, within which two components are one


def wasserstein(p: Mixture, q: Mixture) -> Array:
    """The distance MW₂ between two Gaussian mixtures: the root of the least Σᵢⱼ wᵢⱼ W₂²(pᵢ, qⱼ).

    The plan w, (k, m), moves the weights of p to those of q. Between two Gaussians,
    W₂² = ‖μ - μ'‖² + tr(Σ + Σ' - 2 (Σ^½ Σ' Σ^½)^½). It is a metric, and is at least the Wasserstein
    distance of the two distributions. It has first derivatives in all parameters, which are 0 where
    the mixtures are equal.

    Args:
        p, q: Mixtures of k and of m Gaussians in d dimensions, with any covariance types.

    Returns:
        A scalar, in the units of the data.

    Examples:
        >>> from emjax import gmm
        >>> p = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> q = gmm.from_parameters([0.5, 0.5], [[-4], [4]], [16, 16], covariance="spherical")
        >>> float(gmm.wasserstein(p, q))
        5.0
    """
    plain_pair(p, q, "wasserstein")
    for model in (p, q):
        if not isinstance(model.family, Gaussian):
            raise TypeError(f"wasserstein needs Gaussian components, not {model.family}.")
        require_built_in(model.family, "wasserstein", "log_density")
        refuse_noise(model, "wasserstein")
    distance = _wasserstein(checked_weights(p), checked_weights(q))
    if is_concrete(distance) and jnp.isnan(distance):
        raise_invalid_model("p or q")
    return distance


@jit
def _wasserstein(p: Mixture, q: Mixture) -> Array:
    p, q = cast((p, q), float_type(shape_of(p), shape_of(q)))
    costs = _squared_distances(p, q)
    supplies, demands = (model.weights / model.weights.sum() for model in (p, q))
    plan, *prices = cheapest_transport(costs, supplies, demands)
    # At the optimum, the plan is the slope in the costs, and the prices are that in the weights.
    priced = (prices[0] * supplies).sum() + (prices[1] * demands).sum()
    squared = (plan * costs).sum() + (priced - lax.stop_gradient(priced))
    return nan_unless(all_finite((costs, supplies, demands)), safe_sqrt(squared))


def _squared_distances(p: Mixture, q: Mixture) -> Array:
    """Return W₂² between each two components, (k, m).

    The covariances' part is the least ‖L - L' U‖² over rotations U, for any factors Σ = L Lᵀ. That
    form does not cancel, and needs no derivative of U, which equal eigenvalues would spoil.
    """
    first, second = _factors(p), _factors(q)
    if first.ndim != second.ndim:
        first, second = (one if one.ndim == 3 else from_diagonal(one) for one in (first, second))
    turned = second[None]
    if first.ndim == 3:
        products = lax.stop_gradient(matmul(second.mT[None], first[:, None]))
        turned = matmul(turned, jax.vmap(jax.vmap(nearest_rotation))(products))
    axes = tuple(range(2, turned.ndim))
    spreads, sizes = ((first[:, None] - turned) ** 2).sum(axes), (turned**2).sum(axes)
    is_rounding = spreads <= (_ROUNDING * jnp.finfo(spreads.dtype).eps) ** 2 * sizes
    means = ((p.components.means[:, None] - q.components.means[None]) ** 2).sum(2)
    return means + jnp.where(is_rounding, 0, spreads)


def _factors(model: Mixture) -> Array:
    """Return Cholesky factors, (k, d, d), or deviations, (k, d); k is 1 if they are tied."""
    assert isinstance(model.family, Gaussian)
    spreads = model.family._spreads(model.components)
    return jnp.sqrt(spreads) if spreads.ndim == 2 else cholesky_and_inverse(spreads)[0]
