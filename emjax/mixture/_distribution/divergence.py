"""The entropy of a mixture, and its divergence from another, by sampling."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import jit
from emjax._base.records import all_finite, cast, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_count, as_key
from emjax._inputs.arrays import float_type
from emjax._inputs.errors import raise_invalid_model
from emjax.mixture._conditional.membership import log_weights
from emjax.mixture._distribution.weights import checked_weights, plain_pair
from emjax.mixture._family import Family, Support
from emjax.mixture._gaussian.elliptical import Located
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._overrides import overridden
from emjax.mixture._passes import row_log_probs
from emjax.mixture._queries.sampling import from_components
from emjax.mixture._shortcuts import is_discrete
from emjax.mixture.families.exponential import Exponential
from emjax.mixture.families.gamma import Gamma


def kl_divergence(key: Array, p: Mixture, q: Mixture, *, n_samples: int = 10_000) -> Array:
    """An unbiased estimate of KL(p ‖ q) = Σⱼ πⱼ E[log p(x) - log q(x)], for x from p's component j.

    Each component gets an equal share of the samples. The gradient is unbiased too, in every
    parameter of both mixtures: it goes through the samples where `sample` has such a gradient,
    and otherwise through their log-density.

    Args:
        key: A JAX random key.
        p, q: Mixtures in d dimensions. Their families and numbers of components may differ.
        n_samples: How many rows to draw. The error falls with its square root.

    Returns:
        A scalar, in nats; infinity if p drew a row that q cannot.

    Examples:
        >>> import jax
        >>> from emjax import gmm, mixture
        >>> p, q = (gmm.from_parameters([1], [[m]], [1], covariance="spherical") for m in (0, 2))
        >>> round(float(mixture.kl_divergence(jax.random.key(0), p, q)), 1)
        2.0
    """
    plain_pair(p, q, "kl_divergence")
    families = p.family, q.family
    if any(map(is_discrete, families)) and any(map(_has_pathwise_samples, families)):
        raise ValueError(
            f"{p.family} and {q.family} have no divergence: one is discrete, and one has a density."
        )
    return _estimated(key, checked_weights(p), checked_weights(q), n_samples, "p or q")


def entropy(key: Array, model: Mixture, *, n_samples: int = 10_000) -> Array:
    """An unbiased estimate of -E[log p(x)], in nats. The rest is as in `kl_divergence`.

    Examples:
        >>> import jax
        >>> from emjax import gmm, mixture
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> round(float(mixture.entropy(jax.random.key(0), model)), 1)
        1.4
    """
    plain_pair(model, model, "entropy")
    return -_estimated(key, checked_weights(model), None, n_samples, "model")


def _estimated(key: Array, p: Mixture, q: Mixture | None, n_samples: int, name: str) -> Array:
    each = -(-as_count(n_samples, "n_samples") // len(p.weights))
    value = _mean_log_ratio(as_key(key), p, q, each)
    if is_concrete(value) and np.isnan(value):
        raise_invalid_model(name)
    return value


@functools.partial(jit, static_argnames="each")
def _mean_log_ratio(key: Array, p: Mixture, q: Mixture | None, each: int) -> Array:
    p, q = cast((p, q), float_type(shape_of(p), shape_of(q or p)))
    k, is_pathwise = len(p.weights), _has_pathwise_samples(p.family)
    x = from_components(key, p, jnp.repeat(jnp.arange(k, dtype=jnp.int32), each))
    x = x if is_pathwise else lax.stop_gradient(x)
    ratios = row_log_probs(p, Rows(x))
    if q is not None:
        is_possible = Support(q.family, gaps=False).admits(x).all(1)
        rows = Rows(x, domain=Support(q.family, gaps=False))
        ratios -= jnp.where(is_possible, row_log_probs(q, rows), -jnp.inf)
    ratios = ratios.reshape(k, each)
    means = ratios.mean(1)
    if not is_pathwise:
        own = jnp.diagonal(p.family.log_density(p.components, x).reshape(k, k, each)).T
        # Less the mean of the component's other samples, which lowers the variance without bias.
        baselines = (ratios.sum(1, keepdims=True) - ratios) / max(each - 1, 1)
        advantages = jnp.nan_to_num(lax.stop_gradient(ratios - baselines), posinf=0, neginf=0)
        means += (advantages * (own - lax.stop_gradient(own))).mean(1)
    weights = jnp.exp(log_weights(p, None)[:, 0])
    return nan_unless(
        all_finite((p.weights, p.components)), (weights * jnp.where(weights > 0, means, 0)).sum()
    )


def _has_pathwise_samples(family: Family) -> bool:
    """Tell whether a sample is a smooth function of the parameters and of fixed noise."""
    return isinstance(family, Located | Gamma | Exponential) and not overridden(family, "sample")
