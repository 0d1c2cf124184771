"""Scores of a clustering: against the data, and against another clustering.

Labels may be any values, text included; -1 is a cluster like any other, except to `align`, `dbcv`
and `exemplars`. To leave noise out, pass `sample_weight=labels >= 0`. Under a trace, invalid input
gives NaN.
"""

from emjax.metrics._agreement import (
    adjusted_mutual_info,
    adjusted_rand,
    centroid_index,
    completeness,
    homogeneity,
    normalized_mutual_info,
    v_measure,
)
from emjax.metrics._clusters import Summary, calinski_harabasz, davies_bouldin, summarize
from emjax.metrics._density import dbcv
from emjax.metrics._exemplars import exemplars
from emjax.metrics._matching import align
from emjax.metrics._modularity import modularity
from emjax.metrics._silhouette import silhouette, silhouette_samples

__all__ = [
    "Summary",
    "adjusted_mutual_info",
    "adjusted_rand",
    "align",
    "calinski_harabasz",
    "centroid_index",
    "completeness",
    "davies_bouldin",
    "dbcv",
    "exemplars",
    "homogeneity",
    "modularity",
    "normalized_mutual_info",
    "silhouette",
    "silhouette_samples",
    "summarize",
    "v_measure",
]
