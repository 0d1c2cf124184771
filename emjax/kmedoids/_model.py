"""The model and the result of k-medoids, and the labels that a model gives."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.fits import Restarted
from emjax._base.records import axes, is_concrete, per_row, record
from emjax._base.rows import Rows
from emjax._inputs.arrays import as_numeric, as_type, present_mask
from emjax._inputs.columns import Columns
from emjax._kernels.blocks import map_blocks
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.short_axis import first_minimum


@record
class KMedoids:
    """A k-medoids model.

    Attributes:
        medoids: The indices of the chosen rows, (k,).
        centers: Those rows, (k, d).
        counts: The total weight of the rows in each cluster, (k,).
        metric: The distance.
    """

    medoids: Array
    centers: Array = axes(lambda model: ".n" if model.metric.kind == "precomputed" else "")
    counts: Array
    metric: Metric

    @property
    def columns(self) -> Columns | None:
        """The names and levels of the frame that was fitted, which the metric keeps."""
        return self.metric.columns


@record
class KMedoidsFit(Restarted):
    """The result of `kmedoids.fit`; as `KMeansFit`, with `cost` for the inertia.

    Attributes:
        cost: Σᵢ wᵢ minⱼ distance(xᵢ, medoidⱼ).
    """

    model: KMedoids
    labels: Array = per_row()
    cost: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    @property
    def medoids(self) -> Array:
        """The indices of the chosen rows, (k,)."""
        return self.model.medoids

    @property
    def objective(self) -> Array:
        """The `cost`, which the fit minimised. Lower is better."""
        return self.cost


def as_medoids(given: Any, rows: Rows, k: int) -> Array:
    medoids = as_numeric(getattr(given, "medoids", given), "init")
    if medoids.shape != (k,) or not jnp.issubdtype(medoids.dtype, jnp.integer):
        raise ValueError(
            f"init must be k={k} row indices, but is {medoids.dtype} of shape {medoids.shape}."
        )
    if is_concrete((medoids, rows.weight)):
        usable = np.flatnonzero(present_mask(rows.weight, rows.n))
        if len(np.intersect1d(medoids, usable)) < k:
            raise ValueError(
                f"init must name {k} different rows of x that have a positive weight, but is "
                f"{np.asarray(medoids).tolist()}."
            )
    return as_type(medoids, np.int32)


@tuned
def nearest_medoids(tuning: Tuning, model: KMedoids, x: Array) -> Array:
    if model.metric.kind == "precomputed":
        return first_minimum(x.T)
    return map_blocks(
        lambda part: first_minimum(model.metric(model.centers, part.x)),
        Rows(x),
        block=tuning.block(model.centers.size),
    )
