"""Warnings for the two ways in which HDBSCAN is known to give clusters that mean nothing."""

import numpy as np

from emjax._base.records import is_readable
from emjax._base.status import warn
from emjax.hdbscan._model import HDBSCANFit

_FEWEST_TIED = 4  # clusters of one repeated row; fewer may well be real
_TOUCHING = 1.5  # times the step of the grid, within which two such clusters adjoin
_MANY_COLUMNS, _MANY_ROWS = 32, 1000
_DOMINANT = 0.95  # of the rows that are in any cluster


def warn_if_misled(fit: HDBSCANFit) -> None:
    """Warn if a concrete fit's clusters are the points of a grid, or one holds nearly all rows."""
    if not is_readable(fit):
        return
    labels, weights = np.asarray(fit.labels), np.asarray(fit.model.weights)
    is_member = labels >= 0
    sizes = np.bincount(labels[is_member], weights[is_member])
    least = max(_FEWEST_TIED, len(sizes) / 2)
    if len(sizes) >= least and (tied := _count_tied(fit, labels)) >= least:
        warn(
            f"{tied} of the {len(sizes)} clusters are copies of one row, as rounded or whole "
            "values make them, since ties are infinitely dense. Add noise as wide as the rounding "
            "to x, or raise min_samples above the number of copies."
        )
    is_large = fit.model.rows.shape[1] >= _MANY_COLUMNS and len(labels) >= _MANY_ROWS
    if is_large and len(sizes) > 1 and sizes.max() > _DOMINANT * sizes.sum():
        warn(
            f"One cluster holds {sizes.max() / weights.sum():.0%} of the rows, and the others "
            "almost none. In many columns, density seldom parts the groups. Reduce the columns "
            "first, pass cluster_selection_method='leaf', or use select.leiden."
        )


def _count_tied(fit: HDBSCANFit, labels: np.ndarray) -> int:
    """Count the clusters that are mostly copies of a row, and lie only a step from other rows."""
    is_tied = (labels >= 0) & (np.asarray(fit.model.core_distances) == 0)
    if fit.model.min_samples == 1:  # every core distance is 0 then, so the merges must tell
        merged = np.asarray(fit.dendrogram.children)[np.asarray(fit.dendrogram.heights) == 0]
        is_tied &= np.isin(np.arange(len(labels)), merged)
    sizes = np.bincount(labels[labels >= 0])
    is_copies = 2 * np.bincount(labels[is_tied], minlength=len(sizes)) > sizes
    births = np.zeros(len(sizes))
    births[labels[is_tied]] = np.asarray(fit.model.births)[is_tied]
    if not is_copies.any():
        return 0
    return int((is_copies & (births <= _TOUCHING * np.median(births[is_copies]))).sum())
