"""A start for Gaussians and their kin: cut the rows into many cells, and merge by likelihood.

k-means alone cuts large and long clusters apart, and lumps small ones together.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.linalg import diagonal, from_diagonal
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup
from emjax._base.spare import is_spare, mark_spare
from emjax._engine.problem import Problem
from emjax._kernels.agglomerate import ENTROPY, Cells, agglomerate
from emjax.mixture._family import Family
from emjax.mixture._gaussian.covariance import Dense
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._gaussian.floors import usable_variances
from emjax.mixture._model import Box, Mixture
from emjax.mixture._passes import labelled_e_step
from emjax.mixture._shortcuts import is_nearly_gaussian
from emjax.mixture._start.partition import clusters_used, count_copies
from emjax.mixture.families.gaussian import Gaussian, is_plain_gaussian

UPDATES = 4  # of k-means, for cells

_CELLS = 4  # for each component
_MOST_COMPONENTS, _MOST_FEATURES, _MOST_DIAGONAL_FEATURES = 256, 32, 16
_NOISE_SHARE = 0.1
_PULL = 3  # rows
_THINNEST = 1e-2  # of the usual variance; dependent columns then favour no merge


def merges(problem: Problem, family: Family) -> bool:
    """Tell whether a start by merging repays its cost, which is O(d³) for each pair of cells."""
    is_plain = is_plain_gaussian(family) or is_nearly_gaussian(family)
    if not is_plain or problem.rows.gaps:
        return False
    is_diagonal = isinstance(family, Elliptical) and not isinstance(family._structure.form, Dense)
    most = _MOST_DIAGONAL_FEATURES if is_diagonal else _MOST_FEATURES
    return problem.rows.d <= most and 1 < problem.k <= _MOST_COMPONENTS


def for_cells(problem: Problem, rows: Rows, wanted: Array) -> Problem:
    """Return the k-means problem that finds the cells, or only k unless they are `wanted`."""
    k = clusters_used(problem)
    cells = jnp.minimum(count_copies(rows) / (rows.d + 2), _CELLS * _MOST_COMPONENTS).astype(
        jnp.int32
    )
    cells = jnp.clip(cells, k, _CELLS * k)
    return problem.replace(k=_CELLS * problem.k, used=jnp.where(wanted, cells, k))


def merged(
    problem: Problem, rows: Rows, centers: Array, labels: Array, box: Box | None
) -> tuple[Array, Array]:
    """Merge the cells down to k components, and return their centres and the rows' labels.

    Centres come and go in the scaled units of the rows. The label k stands for noise.
    """
    rows, centers, box = lax.stop_gradient((rows, centers, box))
    k, ones = problem.k, jnp.ones(rows.d, rows.dtype)
    centers = rows.unscaled(jnp.where(is_spare(centers)[:, None], centers[:1], centers))
    model = Mixture(jnp.ones_like(centers[:, 0]), Gaussian().around(centers, ones), Gaussian())
    stats = labelled_e_step(model, rows.replace(scale=None), labels)
    shares, shifts = stats.counts / stats.counts.sum(), quotient(stats.sums.first, stats.counts)
    scatter = quotient(stats.sums.second, stats.counts) - shifts[:, :, None] * shifts[:, None]

    # A few more rows pull each cell's covariance towards the usual one, whose widths are the units.
    usual = (shares[:, None, None] * scatter).sum(0, keepdims=True)
    pull = _PULL / count_copies(rows)
    scatter += (pull / (shares + pull))[:, None, None] * (usual - scatter)
    units = jnp.sqrt(usable_variances(diagonal(usual)))
    scatter = scatter / units[:, None] / units[:, :, None] + from_diagonal(_THINNEST * ones[None])
    cells = Cells(shares, (centers - centers[:1] + shifts) / units, scatter)
    noise = jnp.full((), jnp.inf, rows.dtype)
    if box is not None:
        constant = ENTROPY * math.log(_NOISE_SHARE) + rows.d * math.log(2 * math.pi * math.e) / 2
        noise = jnp.log((box.high - box.low) / units[0]).sum() - constant

    owners = agglomerate(cells, noise, clusters_used(problem))
    index = jnp.arange(len(owners), dtype=jnp.int32)
    ranks = ((owners == index)[None] & (index[None] < owners[:, None])).sum(1, dtype=jnp.int32)
    groups = jnp.where(owners < 0, k - (box is None), ranks)
    members = jnp.where(groups[None] == index[:k, None], shares[None], 0)
    means = quotient((members[:, :, None] * (centers + shifts)[None]).sum(1), members.sum(1))
    return mark_spare(rows.scaled(means), members.sum(1) == 0), lookup(groups, labels)
