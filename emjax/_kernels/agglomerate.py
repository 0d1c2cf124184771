"""Greedy merging of weighted Gaussians, by the likelihood that their rows would lose.

A cell is a small cluster, summed up by its share π of the weight, its mean and its covariance Σ.
Its rows cost π (½ log det Σ - ¾ log π), up to a constant. With all of log π, as in Fraley (1998), a
large cell would swallow whatever overlaps it. With ¾, the two halves of a Gaussian cost about what
the whole does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from emjax._base.control import fori_loop
from emjax._base.linalg import diagonal, from_diagonal
from emjax._base.records import choose, quotient
from emjax._kernels import native
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.dispatch import with_native

ENTROPY = 0.75  # the factor of log π in a cell's cost
_RIDGE = 1e-4  # each variance is raised by this fraction of itself before it is factored


class Cells(NamedTuple):
    """The shares of the weight, (m,), means, (m, d), and covariances, (m, d, d), of m cells."""

    shares: Array
    means: Array
    covariances: Array


def _native_agglomerate(cells: Cells, noise: Array, keep: Array) -> Array:
    owners = native.shaped(np.int32, len(cells.shares))
    return native.call("agglomerate", [owners], *cells, noise, keep)[0]


@with_native(_native_agglomerate)
def agglomerate(cells: Cells, noise: Array, keep: Array) -> Array:
    """Merge the pair of groups that loses least, again and again, until `keep` are left.

    Returns the first cell of each cell's group, (m,). A group may also be dropped as noise, at a
    cost of `noise` times its share. Its cells then get -1, as does a cell with no share.
    """
    m = len(cells.shares)
    index = jnp.arange(m, dtype=jnp.int32)

    def losses_of(cells: Cells, costs: Array, i: Array) -> Array:
        """Return the loss of merging cell i with each cell, (m,); entry i is for dropping it."""
        losses = _costs(_merged_with_each(cells, i)) - costs[i] - costs
        losses = jnp.where(index == i, cells.shares[i] * noise - costs[i], losses)
        exist = (cells.shares > 0) & (cells.shares[i] > 0)
        return jnp.where(exist & ~jnp.isnan(losses), losses, jnp.inf)

    def merge(_: Array, state: tuple[Cells, Array, Array]) -> tuple[Cells, Array, Array]:
        cells, losses, owners = state
        first, second = jnp.divmod(lax.argmin(losses.ravel(), 0, jnp.int32), m)
        i, j = jnp.minimum(first, second), jnp.maximum(first, second)
        pair = jax.tree.map(lambda field: field[None, j], _merged_with_each(cells, i))
        cells = choose(index == i, pair, cells)
        cells = cells._replace(shares=cells.shares.at[j].set(0))
        anew = losses_of(cells, _costs(cells), i)
        losses = losses.at[j].set(jnp.inf).at[:, j].set(jnp.inf).at[i].set(anew).at[:, i].set(anew)
        return cells, losses, jnp.where(owners == j, jnp.where(i == j, -1, i), owners)

    costs, exist = _costs(cells), cells.shares > 0
    losses = lax.map(lambda i: losses_of(cells, costs, i), index, batch_size=32)
    start = cells, losses, jnp.where(exist, index, -1)
    return fori_loop(jnp.int32(keep), exist.sum(dtype=jnp.int32), merge, start)[2]


def _merged_with_each(cells: Cells, i: Array) -> Cells:
    """Return the m cells that result from merging cell i with each cell in turn."""
    totals, offsets = cells.shares + cells.shares[i], cells.means - cells.means[None, i]
    share = quotient(cells.shares, totals)[:, None, None]
    apart = (1 - share) * offsets[:, :, None] * offsets[:, None]
    covariances = (1 - share) * cells.covariances[None, i] + share * (cells.covariances + apart)
    return Cells(totals, cells.means[None, i] + share[:, 0] * offsets, covariances)


def _costs(cells: Cells) -> Array:
    """Return the cost of each cell, (m,), as the module's docstring defines it."""
    ridged = cells.covariances + from_diagonal(_RIDGE * diagonal(cells.covariances))
    half_log_dets = jnp.log(diagonal(cholesky_and_inverse(ridged)[0])).sum(1)
    return cells.shares * half_log_dets - ENTROPY * xlogy(cells.shares, cells.shares)
