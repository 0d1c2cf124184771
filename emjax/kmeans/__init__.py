"""k-means: k centres that minimise the weighted sum of squared distances to the nearest one."""

from emjax.kmeans._fit import fit, init
from emjax.kmeans._model import KMeans, KMeansFit
from emjax.kmeans._steps import assign, refit, transform, unroll, update
from emjax.kmeans._stream import fit_stream

__all__ = [
    "KMeans",
    "KMeansFit",
    "assign",
    "fit",
    "fit_stream",
    "init",
    "refit",
    "transform",
    "unroll",
    "update",
]
