"""Hierarchical clustering. A *tree* is SciPy's linkage matrix, (n - 1, 4).

Its row i joins the clusters tree[i, 0] and tree[i, 1], at the height tree[i, 2], into the cluster
n + i, which has tree[i, 3] rows. Clusters below n are single rows. On concrete input a tree is a
NumPy float64 array, as SciPy's `dendrogram` demands; under a trace it has the type of the data, and
is NaN if the input is invalid. Rows of weight 0 are joined last, at an infinite height.
"""

from emjax.hierarchical._cophenetic import cophenetic_correlation
from emjax.hierarchical._divisive import bisecting_kmeans, diana
from emjax.hierarchical._linkage import linkage
from emjax.hierarchical._tree import cut

__all__ = ["bisecting_kmeans", "cophenetic_correlation", "cut", "diana", "linkage"]
