"""Components for columns of counts."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond
from emjax._base.linalg import matmul
from emjax._base.records import quotient
from emjax._base.rows import Rows
from emjax._base.special import log_poisson
from emjax._kernels.centers.missing import observed
from emjax._kernels.linear import SMALL_COUNT
from emjax.mixture._divergence import jeffreys
from emjax.mixture._family import Constraints
from emjax.mixture._readers import NativeStep, StartsFromFeatures
from emjax.mixture._shortcuts import PriorLimits
from emjax.mixture.families._columnwise import (
    LOOSENESS,
    ColumnSums,
    Columnwise,
    RateComponents,
    linear_step,
)
from emjax.mixture.families._counts import OfCounts, at_least_tiny, log_small_factorial, pseudocount
from emjax.mixture.families.gamma import Gamma

_NORMAL_FROM = 1e4


@dataclasses.dataclass(frozen=True)
class Poisson(OfCounts, Columnwise, StartsFromFeatures):
    """Independent counts: p(x) = Πₐ λₐ^xₐ exp(-λₐ) / xₐ!.

    Its parameters are `RateComponents`. Its prior is a `Gamma`, by default one more event in as
    many rows as it takes the whole data to have one. Where events are rare, it is a fraction of
    that.

    Examples:
        >>> from emjax import mixture
        >>> rates = mixture.RateComponents([[2]])
        >>> model = mixture.from_parameters([1], rates, family=mixture.Poisson())
        >>> print(mixture.log_prob(model, [0, 1]).round(3))
        [-2.    -1.307]
    """

    def around(self, centers: Array, variances: Array) -> RateComponents:
        return RateComponents(at_least_tiny(centers))

    def log_density(self, components: RateComponents, x: Array) -> Array:
        (events, seen), rates = observed(x.T), at_least_tiny(components.rates)

        def by_products() -> Array:
            constants = log_small_factorial(events).sum(0, keepdims=True)
            return matmul(jnp.log(rates), events) - matmul(rates, seen) - constants

        def by_deviances() -> Array:
            return (seen[None] * log_poisson(events[None], rates[:, :, None])).sum(1)

        return cond(events.max() < SMALL_COUNT, by_products, by_deviances)

    def maximize(
        self, components: RateComponents, sums: ColumnSums, counts: Array, constraints: Constraints
    ) -> RateComponents:
        events, exposure = sums
        if (prior := constraints.prior) is not None:
            events, exposure = events + prior.shape[None] - 1, exposure + prior.rate[None]
        return RateComponents(at_least_tiny(quotient(events, exposure, components.rates)))

    def sample(self, key: Array, components: RateComponents, labels: Array) -> Array:
        rates = components.rates[labels]
        exact = jax.random.poisson(key, jnp.minimum(rates, _NORMAL_FROM)).astype(rates.dtype)
        # JAX's sampler cancels at large rates, where a normal with the right skew is closer.
        z = jax.random.normal(key, rates.shape, rates.dtype)
        skewed = jnp.round(rates + z * jnp.sqrt(rates) + (z * z - 1) / 6)
        return jnp.where(rates < _NORMAL_FROM, exact, skewed)

    def default_prior(self, k: int, means: Array, variances: Array) -> Gamma:
        return Gamma(jnp.full_like(means, 2), 1 / jnp.where(means > 0, means, 1))

    def log_prior(self, components: RateComponents, prior: Gamma) -> Array:
        return prior.log_density(at_least_tiny(components.rates))

    def unconstrain(self, components: RateComponents) -> dict[str, Array]:
        return {"log_rates": jnp.log(at_least_tiny(components.rates))}

    def constrain(self, free: dict[str, Array]) -> RateComponents:
        return RateComponents(jnp.exp(free["log_rates"]))

    def _column_means(self, components: RateComponents) -> Array:
        return components.rates

    def _weakened_prior(self, k: int, means: Array, variances: Array, limits: PriorLimits) -> Gamma:
        events = pseudocount(means, limits)
        return Gamma(1 + events, events / jnp.where(means > 0, means, 1))

    def _divergence(self, old: RateComponents, new: RateComponents) -> Array:
        return jeffreys(old.rates, new.rates)

    def _native_step(self, components: RateComponents, gaps: bool) -> NativeStep:
        rates = at_least_tiny(components.rates)
        return linear_step("counts", jnp.log(rates), -rates, gaps)

    def _start_features(self, rows: Rows) -> Array:
        return jnp.sqrt(rows.x)  # which has the same variance at every rate

    def soften_start(self, components: RateComponents) -> RateComponents:
        least = LOOSENESS * jnp.minimum(components.rates.mean(0, keepdims=True), 1)
        return RateComponents(jnp.maximum(components.rates, least))

    def _step_sizes(self, components: RateComponents) -> dict[str, Array]:
        return {"log_rates": lax.rsqrt(jnp.maximum(components.rates, 1))}
