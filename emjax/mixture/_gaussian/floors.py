"""Lower limits on variances: one that rounding sets, and a larger one for a constant column."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

_FLAT_SHARE = 1e-6  # of a column's variance
_CLEARANCE = 10  # the least distance to another mean, in the deviations of a flat column
_SAME = 1e-3


def least_variance(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).tiny) * 2**10


def usable_variances(variances: Array) -> Array:
    """Make variances positive, and large enough to divide by."""
    return jnp.maximum(made_positive(variances), least_variance(variances.dtype))


def resolution(means: Array, columns: Array) -> Array:
    """Return the least variance that floats can resolve about each mean, (k, d).

    At 0 the grid is endlessly fine, so a sliver of the `column_variances` stands in. It is far too
    small to touch a tight cluster that lies far from the others.
    """
    eps = float(jnp.finfo(means.dtype).eps)
    return (eps / 2 * means) ** 2 + eps**3 * columns + least_variance(means.dtype)


def flat_floor(
    means: Array,
    columns: Array,
    squares: Array,
    before: Array,
    shares: Array,
    pool: Callable[[Array], Array],
) -> Array:
    """Return a variance for each column in which a component's rows are equal, and 0 elsewhere.

    At the `resolution`, each such column would be worth 20 nats a row, and the component with the
    most of them would take every row that it can.

    Args:
        means: The new estimates, (k, d).
        columns: The new mixture's `column_variances`.
        squares: The mean squares about the old means. Rounding cannot zero these.
        before: The variances of the old model, pooled.
        shares: Each component's share of the weight, (k,).
        pool: Averages (k, d) over whatever shares a variance.
    """
    means, columns, shares = lax.stop_gradient((means, columns, shares))
    separations = ((means[:, None] - means[None]) ** 2 / columns[None]).sum(2)
    others = (shares > 0)[None] & ~jnp.eye(len(means), dtype=bool)
    room = jnp.where(others, separations, jnp.inf).min(1, keepdims=True) / _CLEARANCE**2
    # In coarse steps, so that the floor stays put while the means move.
    floor = pool(jnp.minimum(_FLAT_SHARE, jnp.exp2(4 * jnp.floor(jnp.log2(room) / 4))) * columns)
    is_flat = pool(squares) <= 4 * pool(resolution(means, columns))
    # Once floored, a column reaches a few near rows. Were it then let go, EM would cycle.
    return jnp.where(is_flat | (jnp.abs(before - floor) <= _SAME * floor), floor, 0)


def column_variances(means: Array, variances: Array, shares: Array) -> Array:
    """Return the variance of each column under the whole mixture, (1, d).

    A constant column gets that of the widest one, so that all are positive.
    """
    offsets = means - means[None, jnp.argmax(shares)]
    offsets -= (shares[:, None] * offsets).sum(0, keepdims=True)
    terms = shares[:, None] * (jnp.abs(variances) + offsets**2)
    return made_positive(terms.sum(0, keepdims=True))


def made_positive(scales: Array) -> Array:
    """Replace the zeros among `scales` by the largest, or by 1."""
    return jnp.where(scales > 0, scales, jnp.where(scales.max() > 0, scales.max(), 1))
