"""How far a step of EM moves probabilities and rates, which tells what the step gains."""

import jax.numpy as jnp
from jax import Array

_ROUNDING = 64  # ulps


def jeffreys(old: Array, new: Array) -> Array:
    """Return Σ (new - old) log(new / old) over all axes but the first.

    That is the sum of the two Kullback-Leibler divergences between probabilities, or between
    Poisson rates. An entry that is 0, or that moved only by rounding, adds nothing.
    """
    least, change = jnp.minimum(old, new), jnp.abs(new - old)
    has_moved = (least > 0) & (change > _ROUNDING * jnp.finfo(old.dtype).eps * least)
    terms = jnp.where(has_moved, change * jnp.log1p(change / least), 0)
    return terms.reshape(len(terms), -1).sum(1)
