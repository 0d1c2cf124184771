"""Pictures of mixtures, and of a fit on its way."""

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from emjax import classify, kmeans, mixture, soft_kmeans
from emjax._inputs.arguments import as_count, check_model
from emjax._inputs.arrays import Data, HostArray
from emjax.mixture import Mixture, MixtureFit
from emjax.mixture.internal import Elliptical, Located
from emjax.plot._canvas import GREY, Plane, axes, color, dot_size, for_model, model_of, table

_GRID = 120
_RING = {"s": 110, "facecolors": "none", "lw": 2, "zorder": 3}
_CIRCLE = np.array([f(np.linspace(0, 2 * np.pi, 90)) for f in (np.cos, np.sin)])


def ellipses(model: Mixture | MixtureFit, x: Data | None = None, *, ax: Axes | None = None) -> Axes:
    """Each component's ellipses at 1 and 2 standard deviations, over the rows x, (n, d).

    The components are Gaussian, factor or t; for the last, the ellipses are those of the scale.

    Examples:
        >>> from emjax import gmm, plot
        >>> model = gmm.from_parameters([1], [[0, 0]], [[[2, 1], [1, 2]]])
        >>> len(plot.ellipses(model).lines)
        2
    """
    model, x, ax = model_of(model), for_model(model, x), axes(ax)
    covariances, means = _covariances(model), model.components.means
    plane = Plane.of(means if x is None else x)
    _draw_rows(ax, plane, x)
    for j in np.flatnonzero(np.asarray(model.weights)[: len(means)] > 1e-3 / len(means)).tolist():
        for reach in (1, 2):
            ax.plot(*_ellipse(plane, means[j], covariances[j], reach), c=color(j), lw=2.5 / reach)
    return plane.label(ax)


def density(model: Mixture | MixtureFit, x: Data, *, ax: Axes | None = None) -> Axes:
    """A mixture's density: over a histogram of x, (n,), or as contours of its log over x, (n, 2).

    For more columns, draw a `gmm.marginal`.

    Examples:
        >>> from emjax import gmm, plot
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> plot.density(model, [0, 1, 3, 4]).get_ylabel()
        'density'
    """
    x = for_model(model, x)
    model, rows, plane = model_of(model), table(x), Plane.of(x)
    if (d := rows.shape[1]) > 2:
        raise ValueError(f"x has {d} columns, but a density needs 1 or 2. Use gmm.marginal.")
    ax, rows = plane.label(axes(ax)), rows[np.isfinite(rows).all(1)]
    margin = np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), 1) / 10
    grid = np.linspace(rows.min(0) - margin, rows.max(0) + margin, _GRID)
    is_discrete = not np.all(model.family.supports(rows + 0.5) | model.family.supports(rows - 0.5))
    if d == 1:
        return _draw_curves(ax, model, rows[:, 0], grid, is_discrete)
    if is_discrete:
        raise TypeError(f"{model.family} is discrete, and has no contours. Use responsibilities.")
    across, up = np.meshgrid(*grid.T)
    points = np.c_[across.ravel(), up.ravel()]
    inside = np.asarray(model.family.supports(points)).all(1)
    logs = np.ma.masked_invalid(mixture.log_prob(model, points, sample_weight=inside))
    _draw_rows(ax, plane, rows)
    levels = np.floor(logs.max()) - np.arange(6, -1, -1)
    lines = ax.contour(across, up, logs.reshape(across.shape), levels, cmap="cividis_r")
    ax.figure.colorbar(lines, ax=ax, label="log density")
    return ax


def _draw_curves(
    ax: Axes, model: Mixture, values: np.ndarray, grid: HostArray, is_discrete: bool
) -> Axes:
    """Draw a histogram of one column, each component's weighted density, and their sum."""
    bins: int | list[float] = int(np.clip(len(values) ** 0.5 * 1.5, 5, 80))
    # Points at the data's own quantiles resolve a narrow component.
    grid = np.append(grid, np.quantile(values, np.linspace(0, 1, 400), method="nearest"))
    if is_discrete:
        grid = grid.round()
        bins = np.arange(values.min() - 0.5, values.max() + 1, 1 + np.ptp(values) // bins).tolist()
    grid = np.unique(grid[np.asarray(model.family.supports(grid[:, None]))[:, 0]])
    parts = np.exp(mixture.log_joint(model, grid))
    ax.hist(values, bins=bins, density=True, color="#DDDDDD")
    for j, part in enumerate(parts.T):
        ax.plot(grid, part, c=color(j), lw=2.5)
    ax.plot(grid, parts.sum(1), c="black", lw=1)
    ax.set_ylabel("density")
    return ax


def responsibilities(model: object, x: Data, *, ax: Axes | None = None) -> Axes:
    """Rows x, (n, d), in blends of the clusters' colours, by a mixture, soft k-means or classifier.

    Examples:
        >>> from emjax import gmm, plot
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> len(plot.responsibilities(model, [0, 1, 3, 4]).collections)
        1
    """
    x = for_model(model, x)
    model, plane, ax = model_of(model), Plane.of(x), axes(ax)
    modules = {soft_kmeans.SoftKMeans: soft_kmeans, classify.Classifier: classify}
    x = table(x)[np.isfinite(table(x)).all(1)]
    shares = np.asarray(modules.get(type(model), mixture).predict_proba(model, x), np.float64)
    blends = shares @ to_rgba_array([color(j) for j in range(shares.shape[1])])
    plane.draw_dots(ax, x, c=blends.clip(0, 1), s=dot_size(len(blends)), lw=0)
    return plane.label(ax)


def steps(model: object, x: Data, steps: int = 10, *, ax: Axes | None = None) -> Axes:
    """The path of each centre through `steps` updates on x, (n, d), from a given start.

    A ring marks the start, and a cross the end. Ellipses grow darker with each step.

    Examples:
        >>> from emjax import gmm, plot
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> len(plot.steps(model, [0, 1, 3, 4], 2).lines[-1].get_xdata())
        3
    """
    x = for_model(model, x)
    models, plane, ax = [model_of(model)], Plane.of(x), axes(ax)
    modules = {kmeans.KMeans: kmeans, soft_kmeans.SoftKMeans: soft_kmeans}
    for _ in range(as_count(steps, "steps")):
        models.append(modules.get(type(models[0]), mixture).unroll(models[-1], x, 1))
    _draw_rows(ax, plane, x)
    is_mixture = isinstance(models[0], Mixture)
    if is_mixture and isinstance(models[0].family, Located):
        for step, one in enumerate(models):
            alpha = 1 if step == steps else 0.1 + 0.4 * step / steps
            for j, parts in enumerate(zip(one.components.means, _covariances(one), strict=True)):
                ax.plot(*_ellipse(plane, *parts, 2), c=color(j), alpha=alpha, lw=1)
    centers = [m.family.centers(m.components) if is_mixture else m.centers for m in models]
    for j, path in enumerate(np.stack(list(map(plane, centers)), 1)):
        ax.plot(*path.T, "o-", c=color(j), ms=4, lw=2)
        plane.draw_dots(ax, table(centers[0])[[j]], edgecolors=color(j), **_RING)
    plane.draw_centers(ax, centers[-1])
    return plane.label(ax)


def _draw_rows(ax: Axes, plane: Plane, x: Data | None) -> None:
    if x is not None:
        plane.draw_dots(ax, x, s=dot_size(len(table(x))), c=GREY, alpha=0.6, lw=0)


def _ellipse(
    plane: Plane, mean: Array | np.ndarray, covariance: np.ndarray, reach: float
) -> np.ndarray:
    """Return points, (2, m), on a projected ellipse `reach` standard deviations from the mean."""
    variances, directions = np.linalg.eigh(plane.basis.T @ covariance @ plane.basis)
    outline = directions @ (reach * np.sqrt(variances.clip(0))[:, None] * _CIRCLE)
    return plane(np.asarray(mean)[None]).T + outline


def _covariances(model: Mixture) -> np.ndarray:
    """Return each component's covariance, or a t's scale, as a full matrix, (k, d, d)."""
    check_model(model, Mixture)
    family, parts = model.family, model.components
    if not isinstance(family, Located):
        raise TypeError(f"Ellipses need Gaussian, t or factor components, not {family}.")
    k, d = parts.means.shape
    if isinstance(family, Elliptical):
        spreads = np.asarray(family._spreads(parts), np.float64)
        dense = spreads if spreads.ndim == 3 else spreads[:, None] * np.eye(d)
        return np.broadcast_to(dense, (k, d, d))
    loadings = np.asarray(parts.loadings, np.float64)
    return loadings @ loadings.mT + np.reshape(parts.noise, (k, 1, -1)) * np.eye(d)
