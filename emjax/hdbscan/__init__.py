"""HDBSCAN: DBSCAN at every radius, keeping the clusters that last (Campello et al., 2013)."""

from emjax._kernels.pairs.merges import Dendrogram
from emjax.hdbscan._condensed import CondensedTree
from emjax.hdbscan._fit import condensed_tree, cut, fit, reselect
from emjax.hdbscan._model import HDBSCAN, HDBSCANFit
from emjax.hdbscan._queries import assign, predict_proba

__all__ = [
    "HDBSCAN",
    "CondensedTree",
    "Dendrogram",
    "HDBSCANFit",
    "assign",
    "condensed_tree",
    "cut",
    "fit",
    "predict_proba",
    "reselect",
]
