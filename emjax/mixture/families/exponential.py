"""Components for columns of waiting times."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from emjax._base.linalg import matmul
from emjax._base.records import quotient
from emjax._base.rows import Rows
from emjax._kernels.centers.missing import column_moments, observed
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.floors import least_variance, made_positive
from emjax.mixture._readers import NativeStep, StartsFromFeatures
from emjax.mixture.families._columnwise import ColumnSums, Columnwise, RateComponents, linear_step
from emjax.mixture.families.gamma import Gamma


@dataclasses.dataclass(frozen=True)
class Exponential(Columnwise, StartsFromFeatures):
    """Independent columns that are not negative: p(x) = Πₐ λₐ exp(-λₐ xₐ).

    Its parameters are `RateComponents`. Its prior is a `Gamma`, by default one more row at the mean
    of the data. A component that shrinks onto exact zeros is floored, and flagged as collapsed.

    Examples:
        >>> from emjax import mixture
        >>> rates = mixture.RateComponents([[1]])
        >>> model = mixture.from_parameters([1], rates, family=mixture.Exponential())
        >>> mixture.log_prob(model, [2, 3]).tolist()
        [-2.0, -3.0]
    """

    def supports(self, x: Array) -> Array:
        return x >= 0

    def describe_support(self, column: int) -> str:
        return "numbers that are not negative"

    def around(self, centers: Array, variances: Array) -> RateComponents:
        return RateComponents(1 / jnp.maximum(centers, _floor(centers.mean(0, keepdims=True))))

    def log_density(self, components: RateComponents, x: Array) -> Array:
        times, seen = observed(x.T)
        decay = jnp.minimum(matmul(components.rates, times), jnp.finfo(x.dtype).max / 8)
        return matmul(jnp.log(components.rates), seen) - decay

    def maximize(
        self, components: RateComponents, sums: ColumnSums, counts: Array, constraints: Constraints
    ) -> Estimate:
        time, events = sums
        floor = _floor(quotient(time.sum(0), events.sum(0))[None])
        if (prior := constraints.prior) is not None:
            time, events = time + prior.rate[None], events + prior.shape[None] - 1
        means = quotient(time, events, self._column_means(components))
        collapsed = (means <= floor).sum(1, dtype=jnp.int32)
        collapsed = constraints.hold("rates", 0 * collapsed, collapsed)
        return Estimate(RateComponents(1 / jnp.maximum(means, floor)), collapsed)

    def sample(self, key: Array, components: RateComponents, labels: Array) -> Array:
        rates = components.rates[labels]
        return jax.random.exponential(key, rates.shape, rates.dtype) / rates

    def default_prior(self, k: int, means: Array, variances: Array) -> Gamma:
        return Gamma(jnp.full_like(means, 2), made_positive(means))

    def log_prior(self, components: RateComponents, prior: Gamma) -> Array:
        return prior.log_density(components.rates)

    def unconstrain(self, components: RateComponents) -> dict[str, Array]:
        return {"log_rates": jnp.log(components.rates)}

    def constrain(self, free: dict[str, Array]) -> RateComponents:
        return RateComponents(jnp.exp(free["log_rates"]))

    def _column_means(self, components: RateComponents) -> Array:
        return 1 / components.rates

    def _native_step(self, components: RateComponents, gaps: bool) -> NativeStep:
        return linear_step("values", -components.rates, jnp.log(components.rates), gaps)

    def _smallest_scale(self, dtype: DTypeLike) -> float:
        return 1e6 * least_variance(dtype)

    def _start_features(self, rows: Rows) -> Array:
        """Take logarithms, whose spread is the same at every rate. A 0 joins the least value."""
        relative = rows.x / made_positive(column_moments(rows)[0])[None]
        counted = rows.present[:, None] & (relative > 0)
        least = rows.shards.min(jnp.where(counted, relative, 1).min(0, keepdims=True))
        return jnp.log(jnp.maximum(relative, least))


def _floor(column_means: Array) -> Array:
    eps = float(jnp.finfo(column_means.dtype).eps)
    return eps**2 * made_positive(column_means) + least_variance(column_means.dtype)
