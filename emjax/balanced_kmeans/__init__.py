"""Balanced k-means: no cluster holds more than `max_size` rows.

Each assignment is the exact optimum under that limit. The limit counts rows, whatever their
weights; a row of weight 0 is absent and takes no room. It needs n x k arrays.
"""

from emjax.balanced_kmeans._fit import assign, fit
from emjax.kmeans import init, refit

__all__ = ["assign", "fit", "init", "refit"]
