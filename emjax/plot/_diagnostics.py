"""Pictures that help to judge a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from emjax import hierarchical, metrics
from emjax._base.fits import HasStatus
from emjax._inputs.arguments import as_option, check_model
from emjax._inputs.arrays import Data
from emjax.hierarchical.internal import as_tree
from emjax.mixture import Gaussian
from emjax.plot._canvas import axes, color, marker, numbered
from emjax.select import Selection

_OBJECTIVES = ("inertia", "free_energy", "cost", "elbo", "objective")
_MOST_NAMED_LEAVES = 40


def convergence(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The objective at each update of a fit made with `history=True`, or of a batch of them.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, plot
        >>> fit = kmeans.fit(jax.random.key(0), [0, 1, 8, 9], 2, init=[0, 1], history=True)
        >>> plot.convergence(fit).get_ylabel()
        'inertia'
    """
    if getattr(fit, "history", None) is None:
        raise ValueError("fit has no history. Pass the result of a fit with history=True.")
    ax, histories = axes(ax), np.reshape(fit.history, (np.size(fit.n_iter), -1))
    for history, n_iter in zip(histories, np.ravel(fit.n_iter), strict=True):
        number = len(ax.lines)
        ax.plot(history[: n_iter + 1], c=color(number), marker=marker(number), markevery=[-1])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    name = next(name for name in _OBJECTIVES if hasattr(fit, name))
    ax.set(xlabel="updates", ylabel=name.replace("_", " "))
    return ax


def selection(chosen: Selection, *, score: str | None = None, ax: Axes | None = None) -> Axes:
    """A sweep's criterion, or another `score` of its table, against k. Collapsed fits are left out.

    Examples:
        >>> import jax
        >>> from emjax import plot, select
        >>> chosen = select.kmeans(jax.random.key(0), [0, 1, 10, 11, 20, 21], range(1, 5))
        >>> plot.selection(chosen, score="inertia").get_ylabel()
        'inertia'
    """
    check_model(chosen, Selection)
    name = as_option(score or chosen.criterion, "score", chosen.table)
    ax, ks = axes(ax), np.asarray(chosen.ks)
    collapsed = chosen.table.get("collapsed", False)
    curves = np.atleast_2d(np.where(collapsed, np.nan, chosen.table[name]))
    for number, curve in enumerate(curves):
        family = chosen.families[number] if chosen.families else None
        label = family and (family.covariance if type(family) is Gaussian else str(family))
        style = "o^sDv"[number % 5] + ("-", "--")[number // 7 % 2]
        ax.plot(ks, curve, style, c=color(number % 7), ms=5, label=label)
    if name == "gap":
        ax.errorbar(ks, curves[0], chosen.table["gap_error"], c=color(0), ls="none")
    ax.axvline(int(chosen.k), c="black", ls=":", label=f"chosen: k={chosen.k}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = name.upper() if name in ("bic", "aic", "icl") else name.replace("_", " ")
    ax.set(xlabel="k", ylabel=title)
    ax.legend(frameon=False, fontsize="small", ncols=1 + len(curves) // 6)
    return ax


def silhouettes(
    x: Data, labels: Data | HasStatus, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Each row's silhouette, sorted within its cluster; the `options` are `metrics.silhouette`'s.

    Examples:
        >>> from emjax import plot
        >>> plot.silhouettes([0, 1, 9, 10], [0, 0, 1, 1]).get_xlabel()
        'silhouette'
    """
    labels, ax = np.asarray(getattr(labels, "labels", labels)), axes(ax)
    terms = np.asarray(metrics.silhouette_samples(x, labels, **options))
    given = options.get("sample_weight")
    weights = np.ones(len(terms)) if given is None else np.asarray(given, float)
    names, start, middles = np.unique(labels[weights > 0]), 0.0, []
    for code, name in zip(numbered(names), names, strict=True):
        rows = np.flatnonzero(labels == name)
        rows = rows[np.argsort(-terms[rows])]
        edges = start + np.r_[0, np.cumsum(weights[rows])]
        ax.stairs(terms[rows], edges, orientation="horizontal", fill=True, color=color(code))
        middles.append(edges[[0, -1]].mean())
        start = edges[-1] + weights.sum() / 50
    ax.axvline(np.average(terms, weights=weights), c="black", ls=":", label="mean")
    ax.set_yticks(middles, list(map(str, names)))
    ax.set(xlabel="silhouette", ylabel="cluster", ylim=(start, -weights.sum() / 50))
    ax.legend(frameon=False, fontsize="small")
    return ax


def dendrogram(tree: Data, k: int | None = None, *, ax: Axes | None = None) -> Axes:
    """A tree, (n - 1, 4), with the clusters of `hierarchical.cut(tree, k)` in colour.

    Examples:
        >>> from emjax import plot
        >>> plot.dendrogram([[0, 1, 1, 2], [2, 3, 4, 3]]).get_ylabel()
        'height'
    """
    tree, ax = np.asarray(as_tree(tree)), axes(ax)
    n, merges = len(tree) + 1, tree[np.isfinite(tree[:, 2])]
    children, leaves, pending = merges[:, :2].astype(int), [], [n + len(merges) - 1]
    while pending:
        node = pending.pop()
        if node < n:
            leaves.append(node)
        else:
            pending += children[node - n, ::-1].tolist()

    places, heights = np.zeros(2 * n), np.r_[np.zeros(n), merges[:, 2]]
    places[leaves], lines = np.arange(len(leaves)), []
    owners = [0] * n if k is None else hierarchical.cut(tree, k).tolist()
    for node, (a, b) in enumerate(children, n):
        places[node] = (places[a] + places[b]) / 2
        owners.append(owners[a] if owners[a] == owners[b] else -1)
        lines.append(np.c_[places[[a, a, b, b]], heights[[a, node, node, b]]])
    ax.add_collection(LineCollection(lines, colors=list(map(color, owners[n:]))))
    named = leaves if len(leaves) <= _MOST_NAMED_LEAVES else []
    ax.set_xticks(range(len(named)), list(map(str, named)), fontsize="x-small")
    top = 1.05 * heights.max() or 1
    ax.set(xlabel="rows", ylabel="height", xlim=(-1, len(leaves)), ylim=(0, top))
    return ax
