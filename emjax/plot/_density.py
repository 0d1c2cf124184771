"""Pictures of how clusters nest as the density rises."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from emjax import hdbscan
from emjax._inputs.arguments import check_fit
from emjax.optics import OPTICSFit
from emjax.plot._canvas import COLORS, GREY, axes, color

_MOST_STEPS = 200  # the outline of one cluster is drawn with at most this many steps


def condensed_tree(fit: hdbscan.HDBSCANFit, *, ax: Axes | None = None) -> Axes:
    """Each cluster of HDBSCAN as an icicle, as wide as its weight at each density.

    The area of an icicle is its stability. The chosen clusters, and all within them, have the
    colours of their labels.

    Examples:
        >>> from emjax import hdbscan, plot
        >>> plot.condensed_tree(hdbscan.fit([0, 1, 2, 10, 11, 12], 3)).get_ylabel()
        '1 / distance'
    """
    tree, ax = hdbscan.condensed_tree(fit), axes(ax)
    count, weights, labels = int(tree.count), np.asarray(fit.model.weights), np.asarray(fit.labels)
    parents, sizes, births = (
        np.asarray(field)[:count] for field in (tree.parents, tree.sizes, tree.births)
    )
    with np.errstate(divide="ignore"):
        births, exits = 1 / births.astype(float), 1 / np.asarray(tree.row_exits, float)
    bottom = 1.05 * max(exits[np.isfinite(exits)].max(initial=0), births.max()) or 1
    # Copies of a row leave at an infinite density, so they are drawn down to the bottom.
    exits, owners = np.minimum(exits, bottom), np.asarray(tree.row_clusters)

    # Two children share their parent's room, in proportion to their weights.
    lefts, rooms, ends = np.zeros(count), np.full(count, 1.2 * sizes[0]), births.copy()
    for left in range(1, count, 2):
        parent, pair = parents[left], slice(left, left + 2)
        rooms[pair] = rooms[parent] * sizes[pair] / sizes[pair].sum()
        lefts[pair], ends[parent] = lefts[parent] + np.array([0, rooms[left]]), births[left]
    middles, outlines = lefts + rooms / 2, []
    order = np.lexsort((exits, owners))
    for cluster, rows in enumerate(
        np.split(order, np.searchsorted(owners[order], range(1, count)))
    ):
        shown = np.unique(np.linspace(0, len(rows), _MOST_STEPS).astype(int))
        levels = np.r_[
            np.r_[births[cluster], exits[rows]][shown], exits[rows].max(initial=ends[cluster])
        ]
        halves = (sizes[cluster] - np.r_[0, np.cumsum(weights[rows])][shown]) / 2
        side = np.c_[np.repeat(halves, 2), np.repeat(levels, 2)[1:-1]]
        outlines.append(np.vstack([side, side[::-1] * [-1, 1]]) + np.array([middles[cluster], 0]))

    lowest, highest = np.full(count, len(labels)), np.full(count, -1)
    np.minimum.at(lowest, owners[weights > 0], labels[weights > 0])
    np.maximum.at(highest, owners, labels)
    for cluster in range(count - 1, 0, -1):
        lowest[parents[cluster]] = min(lowest[parents[cluster]], lowest[cluster])
        highest[parents[cluster]] = max(highest[parents[cluster]], highest[cluster])
    is_chosen = (lowest == highest) | (
        (np.arange(count) == 0) & (labels.max() == 0) & (labels[owners == 0] == 0).any()
    )
    ax.add_collection(
        PolyCollection(outlines, color=list(map(color, np.where(is_chosen, highest, -1))), lw=0.3)
    )
    forks = [
        np.c_[middles[left : left + 2], births[left : left + 2]] for left in range(1, count, 2)
    ]
    ax.add_collection(LineCollection(forks, colors=GREY, lw=0.8))
    ax.set(xlabel="weight of the rows", ylabel="1 / distance", xlim=(0, rooms[0]), ylim=(bottom, 0))
    return ax


def reachability(fit: OPTICSFit, *, ax: Axes | None = None) -> Axes:
    """The reachability of the rows in the order of OPTICS, in the colours of their labels.

    Clusters are valleys. A row that no other reaches is as high as the picture.

    Examples:
        >>> from emjax import optics, plot
        >>> plot.reachability(optics.fit([0, 1, 2, 10, 11, 12], 2)).get_ylabel()
        'reachability'
    """
    check_fit(fit, OPTICSFit)
    order, ax = np.asarray(fit.ordering)[: np.count_nonzero(fit.weights)], axes(ax)
    heights, labels = np.asarray(fit.reachability)[order], np.asarray(fit.labels)[order]
    top = 1.05 * heights[np.isfinite(heights)].max(initial=0) or 1
    for shade in np.unique(np.where(labels < 0, -1, labels % len(COLORS))):
        shown = (labels < 0) if shade < 0 else (labels >= 0) & (labels % len(COLORS) == shade)
        ax.stairs(np.where(shown, np.minimum(heights, top), 0), fill=True, color=color(shade))
    ax.set(xlabel="rows, in order", ylabel="reachability", xlim=(0, len(order)), ylim=(0, top))
    return ax
