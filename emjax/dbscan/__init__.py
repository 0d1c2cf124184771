"""DBSCAN: clusters are the connected regions in which the rows lie densely (Ester et al., 1996)."""

from emjax.dbscan._fit import DBSCAN, DBSCANFit, assign, fit, k_distances

__all__ = ["DBSCAN", "DBSCANFit", "assign", "fit", "k_distances"]
