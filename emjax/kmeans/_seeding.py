"""Ways to choose the first centres. Each is `seed(key, rows, k) -> centers`."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._base.linalg import matmul, unit_length
from emjax._base.rows import Centered, Rows
from emjax._engine.seeding import kmeans_plus_plus, random_rows
from emjax._kernels.blocks import scan_blocks
from emjax._kernels.centers.missing import observed_variances
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import normals
from emjax._kernels.random.kmeans_plus_plus import add_center_by_trial, grow_seeds
from emjax._kernels.random.sampling import random_labels, uniforms
from emjax._kernels.sparse.centers import table_of
from emjax._kernels.sparse.products import product, weighted_sums
from emjax.kmeans._model import means_of

_PERTURBATION = 0.1  # the noise of "perturbed-mean", in standard deviations of each column
# Power iteration stops after this many steps, or when no entry of the axis moves by more than this.
_POWER_STEPS, _POWER_TOL = 200, 1e-5


def farthest(key: Array, rows: Rows, k: int) -> Array:
    step = functools.partial(add_center_by_trial, lax.stop_gradient(rows), farthest=True)
    return rows.take(grow_seeds(step, uniforms(key, k, 1), rows.weights))


def random_partition(key: Array, rows: Centered, k: int) -> Array:
    origins = jnp.broadcast_to(rows.origin, (k, rows.d))
    return means_of(rows, origins, random_labels(key, rows, k)).centers


def perturbed_mean(key: Array, rows: Centered, k: int) -> Array:
    noise = normals(key, (k, rows.d), rows.dtype)
    variances = observed_variances(rows, jnp.zeros(rows.n, jnp.int32), rows.origin[None])
    return rows.origin[None] + _PERTURBATION * jnp.sqrt(variances)[None] * noise


def principal_intervals(key: Array, rows: Centered, k: int) -> Array:
    """Return the means of k equally wide intervals along the first principal component.

    An interval that holds no row gives its midpoint.
    """
    axis, scores = _principal_component(rows)
    low = rows.shards.min(jnp.where(rows.present, scores, jnp.inf).min())
    width = (rows.shards.max(jnp.where(rows.present, scores, -jnp.inf).max()) - low) / k
    labels = jnp.clip(((scores - low) / jnp.where(width > 0, width, 1)).astype(jnp.int32), 0, k - 1)
    midpoints = low + width * (jnp.arange(k, dtype=rows.dtype) + 0.5)
    return means_of(rows, rows.origin[None] + midpoints[:, None] * axis[None], labels).centers


def overcluster(key: Array, rows: Centered, k: int) -> Array:
    # That seeding runs k-means, whose solver imports this module.
    from emjax.kmeans._overcluster import merged_centers

    return merged_centers(key, rows, k)


SEEDINGS: dict[str, Callable[[Array, Centered, int], Array]] = {
    "k-means++": kmeans_plus_plus,
    "overcluster": overcluster,
    "random": random_rows,
    "farthest": farthest,
    "random-partition": random_partition,
    "perturbed-mean": perturbed_mean,
    "pca": principal_intervals,
}

# The seedings under which every centre starts with a row of its own.
DISTINCT_ROWS = ("k-means++", "farthest")


@tuned
def _principal_component(tuning: Tuning, rows: Centered) -> tuple[Array, Array]:
    """Return the first principal axis, (d,), and the rows' scores along it, (n,).

    The axis is found by power iteration, and its largest entry is made positive.
    """
    rows = lax.stop_gradient(rows)

    def project(axis: Array) -> tuple[Array, Array]:
        """Return the scatter matrix times `axis`, (d,), and the scores along `axis`, (n,)."""
        if rows.is_sparse:
            return _project_sparse(rows, axis)

        def visit(part: Centered) -> tuple[Array, Array]:
            centred = part.x - part.origin[None]
            scores = matmul(centred, axis)
            return matmul(part.weights * part.masked(scores), part.masked(centred)), scores

        return scan_blocks(visit, rows, block=tuning.block(2 * rows.d))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, axis, _ = carry
        image = project(axis)[0]
        turned = jnp.where((image != 0).any(), unit_length(image[None])[0], axis)
        return count + 1, turned, jnp.abs(turned - axis).max() > _POWER_TOL

    # The start is fixed, so it needs no key, and irregular, so that no designed data set is
    # orthogonal to it.
    start = unit_length(jnp.sin(jnp.arange(1, rows.d + 1, dtype=rows.dtype) ** 1.5)[None])[0]
    _, axis, _ = while_loop(
        lambda carry: carry[2] & (carry[0] < _POWER_STEPS),
        improve,
        (jnp.int32(0), start, jnp.bool_(True)),
    )
    axis *= jnp.sign(axis[jnp.argmax(jnp.abs(axis))])
    return axis, project(axis)[1]


def _project_sparse(rows: Centered, axis: Array) -> tuple[Array, Array]:
    x = table_of(rows)
    scores = product(x, axis[None])[:, 0] - matmul(rows.origin, axis)
    weights = rows.weights * rows.masked(scores)
    image = weighted_sums(x.only(rows.present), weights[None])[0]
    return image - weights.sum() * rows.origin, scores
