"""Choosing the number of clusters. One compiled program serves every k of a sweep."""

from emjax.select._kmeans import grow, kmeans
from emjax.select._kprototypes import kprototypes
from emjax.select._mixture import gmm, mixture
from emjax.select._selection import Selection

__all__ = ["Selection", "gmm", "grow", "kmeans", "kprototypes", "mixture"]
