"""Choosing the number of clusters, with one program for a whole sweep, and judging the choice."""

from emjax.select._kmeans import grow, kmeans
from emjax.select._kprototypes import kprototypes
from emjax.select._leiden import Levels, leiden
from emjax.select._mixture import gmm, mixture
from emjax.select._selection import Selection
from emjax.select._stability import Stability, stability

__all__ = [
    "Levels",
    "Selection",
    "Stability",
    "gmm",
    "grow",
    "kmeans",
    "kprototypes",
    "leiden",
    "mixture",
    "stability",
]
