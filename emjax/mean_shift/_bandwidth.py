"""A bandwidth from the data."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import as_amount
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.errors import raise_unless
from emjax._kernels.pairs.cores import less_rounding, with_radii
from emjax._kernels.pairs.metric import EUCLIDEAN
from emjax._kernels.pairs.space import MetricSpace, space_of
from emjax._kernels.random.keys import hashed

QUANTILE = 0.3

_MOST_PAIRS, _FEWEST_ROWS = 2**25, 1024


def estimate_bandwidth(
    x: Data, quantile: ArrayLike = QUANTILE, *, sample_weight: Data | None = None
) -> Array:
    """The mean, over the rows x, (n, d), of the least radius that holds `quantile` of all weight.

    It is scikit-learn's. Beyond 5792 rows, the mean is over a fixed sample of about 1024 or more.
    The default suits up to three or four clusters; lower it for more.

    Examples:
        >>> from emjax import mean_shift
        >>> float(mean_shift.estimate_bandwidth([0, 1, 10, 13], 0.5))
        2.0
    """
    rows = as_rows(x, sample_weight)
    share = as_amount(quantile, "quantile", rows.dtype)
    if is_concrete(share) and share > 1:
        raise ValueError(f"quantile must be from 0 to 1, but got {quantile}.")
    bandwidth, valid = launch_padded(_estimate, Work(in_passes=True), rows, share)
    raise_unless(valid, rows)
    return bandwidth


def mean_radius(space: MetricSpace, quantile: ArrayLike, n: Array | int) -> Array:
    """Average the radius that holds `quantile` of the weight; n counts the rows before padding."""
    weights, total = space.weights, space.weights.sum()
    unit = jnp.where(space.present, weights, 1).min(initial=1)
    mass = jnp.minimum(jnp.maximum(jnp.floor(total / unit * quantile), 1) * unit, total)
    # A row is drawn with a chance that follows its weight, and counts for the inverse of that.
    wanted = jnp.maximum(_FEWEST_ROWS, _MOST_PAIRS // n)
    shares = jnp.minimum(wanted.astype(total.dtype) * weights / total, 1)
    chances = jnp.where(wanted >= n, jnp.sign(weights), shares)
    draws = (hashed(jnp.arange(1, space.n + 1, dtype=jnp.uint32)) >> 8).astype(total.dtype) / 2**24
    radii = with_radii(space, less_rounding(mass, total), jnp.zeros_like(weights), draws < chances)
    counts = jnp.where((draws < chances) & jnp.isfinite(radii), quotient(weights, chances), 0)
    return quotient((counts * space.distance(jnp.where(counts > 0, radii, 0))).sum(), counts.sum())


@jit
def _estimate(rows: Rows, quantile: Array) -> tuple[Array, Array]:
    space, valid = space_of(lax.stop_gradient(rows), EUCLIDEAN)
    valid &= (quantile >= 0) & (quantile <= 1)
    return nan_unless(valid, mean_radius(space, quantile, rows.n_unpadded)), valid
