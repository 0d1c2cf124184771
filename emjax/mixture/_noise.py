"""A uniform component that takes the outliers (Banfield and Raftery, 1993).

In a model that has it, whatever runs over the components has one more entry, the last. Its label
is k within emjax, and -1 for users: both index that entry.
"""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.rows import Rows
from emjax._kernels.centers.missing import column_ranges, observed
from emjax.mixture._gaussian.floors import made_positive
from emjax.mixture._model import Box, Mixture
from emjax.mixture._readers import BlockDensity

T = TypeVar("T")

NOISE_PARAMETERS = 2  # its weight and its volume, as mclust counts them

_FIRST_WEIGHT = 0.02  # at least, since EM cannot leave 0
_FLAT_WIDTH = 1e-3  # of the widest column's range, as a Gaussian's floor is


def box_around(rows: Rows) -> Box:
    """Return the smallest box that holds the rows. A constant column gets a small width."""
    low, high = column_ranges(rows)
    flat = _FLAT_WIDTH * made_positive(high - low) + 2 * jnp.finfo(rows.dtype).eps * jnp.abs(low)
    margin = jnp.where(high > low, 0, flat)
    return Box(low - margin, high + margin)


def log_volume(box: Box) -> Array:
    return jnp.log(box.high - box.low).sum()


def with_noise(model: Mixture, box: Box | None) -> Mixture:
    """Give a first model a noise component over `box`, with some weight, unless `box` is None."""
    if box is None:
        return model
    weights = without_noise(model, model.weights)
    share = jnp.maximum(1 - weights.sum(), _FIRST_WEIGHT)
    with_share = jnp.append(weights * ((1 - share) / weights.sum()), share)
    return dataclasses.replace(model, weights=with_share, noise=box)


def without_noise(model: Mixture, values: T) -> T:
    """Drop the last entry of each array of `values`, if that belongs to the model's noise."""
    return values if model.noise is None else jax.tree.map(lambda leaf: leaf[:-1], values)


def zero_for_noise(model: Mixture, values: Array) -> Array:
    """Append a 0 to values that the components have, (k,), if the model also has noise."""
    return values if model.noise is None else jnp.pad(values, (0, 1))


def for_users(model: Mixture, labels: Array) -> Array:
    """Change the label of the noise from k to -1."""
    if model.noise is None:
        return labels
    return jnp.where(labels == len(model.weights) - 1, -1, labels)


def density_with_noise(density: BlockDensity, x: Array, box: Box | None) -> BlockDensity:
    """Extend the densities of rows, (b, d), by the uniform one over `box`, as a last component."""
    if box is None:
        return density
    log_density, statistics, expected = density
    uniform = -(jnp.log(box.high - box.low)[:, None] * observed(x.T)[1]).sum(0, keepdims=True)
    middle = jnp.broadcast_to((box.low + box.high)[:, None] / 2, (1, *x.T.shape))
    return BlockDensity(
        jnp.vstack([log_density, uniform]),
        lambda responsibilities: statistics(responsibilities[:-1]),
        None if expected is None else lambda: jnp.vstack([expected(), middle]),
    )


def refuse_noise(model: Mixture, function: str) -> None:
    if model.noise is not None:
        raise ValueError(
            f"{function} does not take a mixture with a noise component. Fit one without it, to "
            "the rows whose label is not -1."
        )
