"""The model and the result of k-means."""

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.fits import Restarted
from emjax._base.records import axes, per_row, record
from emjax._base.rows import Rows
from emjax._inputs.columns import Model
from emjax._kernels.centers.sums import sum_offsets


@record
class KMeans(Model):
    """A k-means model.

    Attributes:
        centers: The centres, (k, d).
        counts: The total weight of the rows in each cluster, (k,); zeros before any row is seen.
        columns: The names of the frame that was fitted, by which those of another are matched.
    """

    centers: Array = axes("k")
    counts: Array = axes("k")


@record
class KMeansFit(Restarted):
    """The result of `kmeans.fit`. Every field describes `model`.

    Attributes:
        model: The model of the winning restart.
        labels: The nearest centre of each row, (n,).
        inertia: Σᵢ wᵢ ‖xᵢ - centers[labelsᵢ]‖².
        n_iter: How many updates were made.
        status: A `Status` value; `converged` is its shorthand.
        history: With `history=True`, the inertia after 0, 1, ..., `max_iter` updates. The final
            value repeats from `n_iter` on.
        restarts: How the restarts ended, as an `engine.RestartLog`; None under a trace.
    """

    model: KMeans
    labels: Array = per_row()
    inertia: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    @property
    def objective(self) -> Array:
        """The `inertia`, which the fit minimised. Lower is better."""
        return self.inertia


def at_centers(centers: Array) -> KMeans:
    return KMeans(centers, jnp.zeros(len(centers), centers.dtype))


def midpoint(model: KMeans) -> Array:
    """Return the mean of the centres, weighted by their counts, as a point amid the rows."""
    shares = jnp.where((model.counts > 0).any(), model.counts, 1)
    return ((shares / shares.sum())[:, None] * model.centers).sum(0)


def means_of(rows: Rows, centers: Array, labels: Array) -> KMeans:
    """Return a model with the mean of each cluster. An empty cluster keeps its centre."""
    anchors = lax.stop_gradient(centers)  # a mean does not depend on where it is taken from
    sums = sum_offsets(rows, anchors, labels)
    return moved_to_means(jnp.where(sums[:, -1:] > 0, anchors, centers), sums)


def moved_to_means(centers: Array, sums: Array) -> KMeans:
    """Return a model with the means of the clusters, given their `sum_offsets` from `centers`."""
    counts = sums[:, -1]
    return KMeans(centers + sums[:, :-1] / jnp.where(counts > 0, counts, 1)[:, None], counts)
