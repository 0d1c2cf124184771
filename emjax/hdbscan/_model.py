"""The model and the result of HDBSCAN."""

from jax import Array

from emjax._base.fits import HasStatus
from emjax._base.records import per_row, record, static
from emjax._inputs.columns import Columns
from emjax._kernels.pairs.merges import Dendrogram, LinkageMatrix
from emjax._kernels.pairs.metric import Metric


@record
class HDBSCAN:
    """What it takes to label new rows.

    Attributes:
        rows: The rows that were fitted, (n, d); (n, 0) under a precomputed metric.
        weights, labels: Theirs, (n,).
        core_distances: The least radius about each that holds the weight `min_samples`, (n,).
        births: The distance at which each row's cluster parts from the rest, (n,).
        deaths: The distance at which it splits or dissolves, (n,).
        alpha, metric, min_samples: As they were fitted.
    """

    rows: Array = per_row()
    weights: Array = per_row()
    labels: Array = per_row()
    core_distances: Array = per_row()
    births: Array = per_row()
    deaths: Array = per_row()
    alpha: Array
    metric: Metric
    min_samples: int = static()

    @property
    def columns(self) -> Columns | None:
        """The names and levels of the frame that was fitted, which the metric keeps."""
        return self.metric.columns


@record
class HDBSCANFit(HasStatus):
    """The result of `hdbscan.fit`.

    Attributes:
        model: For `assign` and `predict_proba`.
        labels: The cluster of each row, (n,), numbered by first row; -1 for noise or weight 0.
        probabilities: How firmly each row belongs, (n,): the distance at which its cluster ends,
            over that at which the row leaves it. It is at most 1, and 0 for noise.
        outlier_scores: GLOSH, from 0 to 1, (n,): one less the same ratio, for the densest part of
            the cluster that the row was last in.
        n_clusters: How many clusters there are.
        dendrogram: All merges, under the mutual reachability distance.
        min_cluster_size: The least weight of a cluster.
        status: `CONVERGED`, or under a trace `INVALID_INPUT`.
    """

    model: HDBSCAN
    labels: Array = per_row()
    probabilities: Array = per_row()
    outlier_scores: Array = per_row()
    n_clusters: Array
    dendrogram: Dendrogram
    min_cluster_size: Array
    status: Array

    @property
    def tree(self) -> LinkageMatrix:
        """The dendrogram as a linkage matrix, (n - 1, 4), for `emjax.hierarchical` and SciPy."""
        return self.dendrogram.matrix
