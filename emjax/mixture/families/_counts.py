"""What the families of counts share."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from emjax._base.rows import lookup
from emjax._base.sparse import Sparse, Table
from emjax._kernels.centers.missing import observed
from emjax._kernels.linear import SMALL_COUNT
from emjax._kernels.sparse.products import row_sizes
from emjax.mixture._family import Family
from emjax.mixture._shortcuts import PriorLimits

_LEAST_PSEUDOCOUNT = 16  # ulps, since a prior stores it added to 1


class OfCounts(Family):
    def supports(self, x: Array) -> Array:
        return (x >= 0) & (x == jnp.floor(x))

    def describe_support(self, column: int) -> str:
        return "whole numbers that are not negative"


def at_least_tiny(values: Array) -> Array:
    """Raise zeros to ε², so that what was never seen is most unlikely, but not impossible."""
    return jnp.maximum(values, jnp.finfo(values.dtype).eps ** 2)


def pseudocount(events: Array, limits: PriorLimits) -> Array:
    """Return how many events, up to 1, a default prior adds to each column, (d,).

    `events`, (d,), are those of an average row. In all, the prior adds at most as many as there
    are in `limits.worth` rows.
    """
    least = _LEAST_PSEUDOCOUNT * jnp.finfo(events.dtype).eps
    return jnp.where(events.any(), jnp.clip(limits.worth * events.mean(), least, 1), 1)


def log_small_factorial(counts: Array) -> Array:
    table = gammaln(jnp.arange(1, SMALL_COUNT + 1, dtype=counts.dtype))
    return lookup(table, counts.astype(jnp.int32))


def hellinger(x: Table) -> Table:
    """Return the square roots of each row's shares, which do not depend on a document's length."""
    if isinstance(x, Sparse):
        return x.with_values(jnp.sqrt(x.values)) * jnp.maximum(row_sizes(x).totals, 1) ** -0.5
    return jnp.sqrt(x / jnp.maximum(observed(x)[0].sum(1, keepdims=True), 1))
