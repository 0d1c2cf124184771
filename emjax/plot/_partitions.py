"""Pictures of hard clusterings."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from emjax import features
from emjax._inputs.arrays import Data
from emjax._inputs.doubts import index_of
from emjax._inputs.labels import as_groups
from emjax._inputs.neighbors import is_neighbors
from emjax._inputs.sparse import is_sparse
from emjax._kernels.pairs.space import is_gower, is_precomputed
from emjax.mixture import Mixture
from emjax.plot._canvas import (
    COLORS,
    STYLES,
    Plane,
    axes,
    color,
    dot_size,
    for_model,
    marker,
    model_of,
    numbered,
    table,
)
from emjax.plot._crowds import anchor_of, colors_apart, write_names
from emjax.plot._mixed import mixed_features

_MOST_NAMED = 400  # clusters; more names would hide the rows


def clusters(
    x: Data,
    labels: Any,
    *,
    centers: Data | None = None,
    layout: Data | bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Rows x, (n, d), coloured by `labels`, (n,), with noise (-1) in grey, and centres, (k, d).

    `labels` may be a fit, which brings its own centres. A table with categories is drawn by the
    principal components of its standardised numbers and its levels, with a cross at each cluster's
    mean; so is one that k-prototypes standardised.

    For embeddings, pass the result of `features.layout`, (n, 2), as `layout`; or True, which makes
    one under the fit's metric. Each cluster then has its label written on it, and close clusters
    get different colours. So it is in any picture of more than 42 clusters.

    Examples:
        >>> from emjax import plot
        >>> plot.clusters([[0, 0], [1, 1], [9, 9]], [0, 0, 1]).get_xlabel()
        'x0'
    """
    if layout is not False:
        if centers is not None:
            raise ValueError("centers have no place in a layout. Leave them out.")
        return _on_layout(x, labels, layout, ax)
    model, index, x = getattr(labels, "model", None), index_of(x), for_model(labels, x)
    mixed = mixed_features(x, model)
    x = x if mixed is None else mixed
    plane, rows = Plane.of(x), table(x)
    given = getattr(labels, "labels", labels)
    groups, names = as_groups(given, "labels", len(rows), None, index=index)
    if len(names) > STYLES:
        ax = axes(ax, is_large=True)
        _draw_named(ax, plane(rows), groups.codes, names)
    else:
        ax = axes(ax)
        for code, number in enumerate(numbered(names)):
            style = {"c": color(number), "marker": marker(number), "label": str(names[code])}
            plane.draw_dots(ax, rows[groups.codes == code], s=dot_size(len(rows)), lw=0, **style)
    if centers is None and hasattr(model, "medoids"):
        centers = rows[np.asarray(labels.medoids)]
    elif mixed is not None:
        if centers is not None:
            raise ValueError("centers cannot be drawn among categories. Pass a fit as the labels.")
        if model is not None:
            codes = np.flatnonzero(np.array(numbered(names)) >= 0)
            centers = [rows[groups.codes == code].mean(0) for code in codes] or None
    elif centers is None:
        centers = _centers_in_use(model)
    if centers is not None:
        plane.draw_centers(ax, centers)
    return plane.label(ax)


def _on_layout(x: Data, labels: Any, layout: Any, ax: Axes | None) -> Axes:
    if layout is True:
        layout = _layout_for(labels, for_model(labels, x))
    places, given = table(layout), getattr(labels, "labels", labels)
    if places.shape != (len(given), 2):
        raise ValueError(
            f"layout has shape {places.shape}, but {len(given)} rows need two columns."
        )
    groups, names = as_groups(given, "labels", len(places), None, index=index_of(x))
    ax = axes(ax, is_large=len(names) > STYLES)
    ax.set(xticks=[], yticks=[])  # the directions and lengths of a layout mean nothing
    ax.set_aspect("equal", "datalim")
    _draw_named(ax, places, groups.codes, names)
    return ax


def _layout_for(fit: Any, x: Any) -> np.ndarray:
    """Lay x out under a fit's metric, if that suits it. A row that cannot be placed gets NaN."""
    metric, key = getattr(getattr(fit, "model", None), "metric", "euclidean"), jax.random.key(0)
    if is_neighbors(x) or is_sparse(x) or is_gower(metric):
        return np.asarray(features.layout(key, x, metric=metric))
    rows = table(x)
    if is_precomputed(metric) and rows.shape[0] != rows.shape[1]:  # the fit had x's neighbours
        metric = "euclidean"
    is_usable = ~np.isnan(rows).any(1) | is_precomputed(metric)
    places = features.layout(key, x, metric=metric, sample_weight=is_usable)
    return np.where(is_usable[:, None], places, np.nan)


def _draw_named(ax: Axes, places: np.ndarray, codes: Any, names: Any) -> None:
    """Draw the clusters in colours that tell close ones apart, with their labels on them."""
    numbers, is_drawn = np.array(numbered(names)), np.isfinite(places).all(1)
    sizes = np.bincount(codes[is_drawn], minlength=len(names))
    # The large clusters choose their colours and spots first.
    named = [
        code for code in np.argsort(-sizes, kind="stable") if sizes[code] and numbers[code] >= 0
    ]
    anchors = np.reshape([anchor_of(places[is_drawn & (codes == c)]) for c in named], (-1, 2))
    shades = np.array([color(number) for number in numbers])
    if numbers.max() >= len(COLORS):
        shades[named] = colors_apart(anchors)
    across, up = places.T
    ax.scatter(across, up, c=to_rgba_array(shades)[codes], s=dot_size(len(places)), lw=0)
    write_names(ax, anchors[:_MOST_NAMED], [str(names[code]) for code in named[:_MOST_NAMED]])


def voronoi(model: Any, x: Data | None = None, *, ax: Axes | None = None) -> Axes:
    """The cell of each centre of a k-means model, or of centres, (k, 2), over the rows x, (n, 2).

    Examples:
        >>> from emjax import plot
        >>> len(plot.voronoi([[0, 0], [4, 0], [0, 4]]).patches)
        3
    """
    model, x = model_of(model), for_model(model, x)
    if hasattr(model, "family") or (hasattr(model, "metric") and model.metric.kind != "euclidean"):
        raise TypeError("Only Euclidean centres have such cells. Use clusters or responsibilities.")
    centers = table(getattr(model, "centers", model))[: getattr(model, "n_clusters", None)]
    if (d := centers.shape[1]) != 2:
        raise ValueError(f"Cells can be drawn for 2 features, not {d}. Use clusters.")
    plane, ax = Plane.of(centers if x is None else x), axes(ax)
    shown = np.vstack([plane(centers), centers if x is None else plane(x)])
    low, high = np.nanmin(shown, 0), np.nanmax(shown, 0)
    margin = np.where(high > low, high - low, 1) * (0.4 if x is None else 0.05)
    (left, bottom), (right, top) = low - margin, high + margin
    for j, center in enumerate(centers):
        cell = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        for other in centers:
            cell = _clipped(cell, (cell - (center + other) / 2) @ (center - other))
        ax.fill(*cell.T, facecolor=(color(j), 0.25), edgecolor="black", lw=0.8)
    if x is not None:
        plane.draw_dots(ax, x, s=dot_size(len(shown)), c="#444444", lw=0)
    plane.draw_centers(ax, centers)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    return plane.label(ax)


def _centers_in_use(model: Any) -> np.ndarray | None:
    if isinstance(model, Mixture):
        return table(model.family.centers(model.components))[np.asarray(model.weights) > 0]
    return table(model.centers)[np.asarray(model.counts) > 0] if hasattr(model, "centers") else None


def _clipped(polygon: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Clip a convex polygon to where a linear function, `heights` at its corners, is ≥ 0."""
    corners = []
    for i, (corner, height) in enumerate(zip(polygon, heights, strict=True)):
        if (height < 0) != (heights[i - 1] < 0):
            corners.append(corner + height / (height - heights[i - 1]) * (polygon[i - 1] - corner))
        if height >= 0:
            corners.append(corner)
    return np.reshape(corners, (-1, 2))
