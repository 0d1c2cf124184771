"""The model and the result of the Leiden algorithm."""

import numpy as np
from jax import Array

from emjax._base.fits import Restarted
from emjax._base.printing import brief, exact
from emjax._base.records import per_row, record, static
from emjax._inputs.columns import Columns
from emjax._kernels.pairs.metric import Metric


@record
class Leiden:
    """What it takes to label new rows.

    Attributes:
        rows: The rows that were fitted, (n, d); (n, 0) if only their distances were given.
        weights, labels: Theirs, (n,). Of equal rows, only the first has a weight.
        spacings: For each row's cluster, the mean over its rows of their spacing, which is a row's
            mean distance to its neighbours, (n,).
        deviations: The standard deviation of those spacings, (n,).
        metric, n_neighbors: As they were fitted.
    """

    rows: Array = per_row()
    weights: Array = per_row()
    labels: Array = per_row()
    spacings: Array = per_row()
    deviations: Array = per_row()
    metric: Metric
    n_neighbors: int = static()

    @property
    def columns(self) -> Columns | None:
        """The names and levels of the frame that was fitted, which the metric keeps."""
        return self.metric.columns


@record
class LeidenFit(Restarted):
    """The result of `leiden.fit`.

    Attributes:
        model: For `assign` and `confidence`; None if a graph was given, which has no distances.
        labels: The community of each row, (n,), numbered by first row; -1 for a row of weight 0.
        n_clusters: How many communities there are.
        modularity: That of the labels, at the fit's resolution; under "cpm", at resolution 1.
        objective: What was maximised: the modularity, or the constant Potts model's value.
        resolution: As it was fitted.
        n_iter: How many iterations were made.
        status: A `Status` value; `converged` is its shorthand.
        history: The objective before each iteration and after the last, if that was asked for.
    """

    model: Leiden | None
    labels: Array = per_row()
    n_clusters: Array
    modularity: Array
    objective: Array
    resolution: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    def _facts(self) -> dict[str, str]:
        facts = {"resolution": brief(float(self.resolution))}
        facts["modularity"] = exact(np.asarray(self.modularity))
        facts |= super()._facts()
        if self.objective == self.modularity:
            del facts["objective"]
        return facts
