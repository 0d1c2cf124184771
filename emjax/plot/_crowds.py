"""Colours and names for more clusters than there are colours."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patheffects import withStroke

from emjax.plot._canvas import COLORS

# The usual colours but yellow, which is lost in small dots, and some of Paul Tol's muted ones.
_PALETTE = (*COLORS[:6], "#332288", "#117733", "#999933", "#882255", "#44AA99", "#AA4499")
_SAMPLE_SIZE = 200
_LETTER_WIDTH, _LINE_HEIGHT = 0.66, 1.15  # in units of the font's size


def anchor_of(points: np.ndarray) -> np.ndarray:
    """Return a point amid a cluster's densest part, (2,). Its mean may lie between its parts."""
    some = points[:: -(-len(points) // _SAMPLE_SIZE)]
    distances = np.linalg.norm(some[:, None] - some[None], axis=2)
    return some[np.quantile(distances, 0.4, axis=1).argmin()]


def colors_apart(anchors: np.ndarray) -> list[str]:
    """Colour clusters at these anchors, (k, 2), so that close ones look different."""
    shades = np.array(list(map(to_rgb, _PALETTE)))
    likeness = np.exp(-((shades[:, None] - shades[None]) ** 2).sum(2) / 0.1)
    least = np.ptp(anchors, axis=0).max() ** 2 * 1e-4 or 1
    chosen: list[int] = []
    for at, anchor in enumerate(anchors):
        closeness = least / (least + ((anchors[:at] - anchor) ** 2).sum(1))
        costs = likeness[:, chosen] @ closeness
        if at < len(_PALETTE):  # no colour comes twice while another is unused
            costs[chosen] = np.inf
        chosen.append(int(costs.argmin()))
    return [_PALETTE[at] for at in chosen]


def write_names(ax: Axes, anchors: np.ndarray, names: Sequence[str]) -> None:
    """Write each name above its anchor, or at the nearest free spot with a line to it."""
    size = 9 if len(names) <= 40 else 7
    ax.autoscale_view()
    ax.apply_aspect()
    spots = ax.transData.transform(anchors) * 72 / ax.figure.dpi
    halves = (
        np.array([[_LETTER_WIDTH * len(name) + 0.3, _LINE_HEIGHT] for name in names]) * size / 2
    )
    turns = np.arange(300)
    # A sunflower's spiral tries spots evenly, and the nearer ones first.
    angles = turns * np.pi * (3 - np.sqrt(5))
    offsets = size / 3 * np.sqrt(turns)[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    offsets[:, 1] += 0.7 * size  # a name right on its anchor would hide a compact cluster
    for at, name in enumerate(names):
        gaps = np.abs(spots[at] + offsets[:, None] - spots[None, :at])
        offset = offsets[(gaps < halves[at] + halves[None, :at]).all(2).sum(1).argmin()]
        spots[at] += offset
        line = {"arrowstyle": "-", "lw": 0.4, "shrinkA": 0, "shrinkB": 0}
        text = ax.annotate(
            name,
            anchors[at],
            tuple(offset),
            textcoords="offset points",
            arrowprops=line if np.hypot(*offset) > 1.3 * size else None,
            bbox={"pad": 0, "fc": "none", "ec": "none"},
            ha="center",
            va="center",
            fontsize=size,
            zorder=5,
            parse_math=False,
            path_effects=[withStroke(linewidth=3, foreground="white")],
        )
        text.set_in_layout(False)
