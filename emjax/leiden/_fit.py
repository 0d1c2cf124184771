"""Fitting communities to rows or to a graph."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.fits import with_log
from emjax._base.linalg import safe_sqrt
from emjax._base.records import is_concrete, quotient
from emjax._base.rows import lookup
from emjax._base.status import ConvergenceWarning, Status, succeeded, warn
from emjax._engine.compile.launch import launch_padded
from emjax._engine.loop import Stopping, as_stopping, finalize
from emjax._engine.restarts import affordable_restarts, logged_best_of
from emjax._inputs.arguments import as_amount, as_count, as_key, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.neighbors import Neighbors
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.metric import Distance
from emjax._kernels.pairs.space import kept_rows
from emjax._kernels.pairs.union_find import number_in_order
from emjax.leiden._model import Leiden, LeidenFit
from emjax.leiden._solver import Objective, Partition, optimize
from emjax.spectral.internal import GraphSource, Network, as_graph_source, mean_listed

MAX_ITER, TOL = 100, 5e-4
_FEW_LINKS = 2**16  # up to so many, running to the end takes no time to speak of
_LEAST_DEVIATION = 0.05  # of a cluster's mean spacing, for rows that lie as evenly as on a grid


def fit(
    key: Array,
    x: Data | Neighbors | Graph,
    resolution: ArrayLike = 1.0,
    *,
    objective: str = "modularity",
    affinity: str = "exponential",
    n_neighbors: int | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    approximate: bool = True,
    n_init: int | None = None,
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    sample_weight: Data | None = None,
    history: bool = False,
    progress: bool = False,
) -> LeidenFit:
    """Find connected communities, by the Leiden algorithm (Traag, Waltman and van Eck, 2019).

    For similarities A with row sums kᵢ and total 2m, it maximises

        1 / 2m · Σᵢⱼ (Aᵢⱼ - γ kᵢkⱼ / 2m), over the pairs i, j that share a community.

    The constant Potts model has γ wᵢwⱼ for the second term, with the rows' weights w. Time and
    memory follow the number of links, and a key gives the same labels on any number of threads.

    Args:
        key: A JAX random key.
        x: Rows, (n, d), or the result of `pairwise.nearest_neighbors`; equal rows count once. Or a
            graph: a `spectral.Graph`, or with `affinity="precomputed"` a dense or sparse matrix,
            (n, n), which is averaged with its transpose, and whose diagonal is left out.
        resolution: γ. A higher one gives more and smaller communities; `select.leiden` chooses it.
        objective: "modularity", or "cpm" for the constant Potts model. There γ is the least mean
            similarity of a community's pairs, whatever the size of the graph: try 0.001.
        affinity: How strongly a row links to its neighbours, as in `spectral.graph`, but not "rbf".
        n_neighbors: How many each row links to. By default 15, or all that are given.
        metric, p, approximate: As in `pairwise.nearest_neighbors`.
        n_init: The number of restarts. By default up to 10, and fewer for a large graph.
        max_iter: The most iterations, each of which goes through all levels of the graph.
        tol: It stops when an iteration gains at most this. With 0, three in a row must gain
            nothing. The default is 0 for a small graph, and 0.0005 for a large one.
        sample_weight: Weights, (n,). Aᵢⱼ is multiplied by wᵢwⱼ, and weight 0 means absent.
        history: Whether to keep the objective of every iteration.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import leiden
        >>> fit = leiden.fit(jax.random.key(0), [0, 1, 2, 10, 11, 12], n_neighbors=2)
        >>> fit.labels.tolist(), round(float(fit.modularity), 3)
        ([0, 0, 0, 1, 1, 1], 0.5)
    """
    key, is_potts = as_key(key), as_option(objective, "objective", ("modularity", "cpm")) == "cpm"
    source = as_graph_source(x, sample_weight, affinity, n_neighbors, metric, p, approximate)
    if n_init is None:
        n_init = affordable_restarts(source.entries, 1, 1)
    if tol is None:
        tol = 0.0 if source.entries <= _FEW_LINKS else TOL
    resolution = as_amount(resolution, "resolution", source.dtype)
    stopping = as_stopping(max_iter, tol, history, source.dtype, progress)
    options: dict[str, Any] = {"is_potts": is_potts, "n_init": as_count(n_init, "n_init")}
    result, objectives = launch_padded(
        _fit, source.work, source, key, resolution, stopping, progress=progress, **options
    )
    if is_concrete(result):
        source.raise_unless(succeeded(np.asarray(result.status)))
        warn_if_degenerate(result)
    return with_log(result, objectives, n_init, source.weight, source.n)


def warn_if_degenerate(fit: LeidenFit) -> None:
    """Warn if a concrete fit did not converge, or has left every row alone."""
    if int(fit.status) == Status.MAX_ITER:
        warn(
            f"The fit did not converge in {int(fit.n_iter)} iterations. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    elif 1 < int(fit.n_clusters) == np.count_nonzero(np.asarray(fit.labels) >= 0):
        warn(
            "Every row is a community of its own. Lower the resolution, or check that the graph "
            "has links.",
            ConvergenceWarning,
        )


@functools.partial(jit, static_argnames=("is_potts", "n_init"))
def _fit(
    source: GraphSource,
    key: Array,
    resolution: Array,
    stopping: Stopping,
    is_potts: bool,
    n_init: int,
) -> tuple[LeidenFit, Array]:
    network, resolution = source.build(), lax.stop_gradient(resolution)
    goal = (Objective.potts if is_potts else Objective.modularity)(network.links, resolution)
    valid = network.valid & stopping.valid & (resolution >= 0) & (resolution < jnp.inf)

    def attempt(key: Array) -> tuple[Partition, tuple[Array]]:
        found = optimize(key, network.links, goal, stopping, valid)
        return found, (-found.objective,)

    best, objectives, _ = logged_best_of(attempt, key, n_init, 2 * source.entries)
    return fit_of(source, network, best, resolution, is_potts), objectives


def fit_of(
    source: GraphSource, network: Network, found: Partition, resolution: Array, is_potts: bool
) -> LeidenFit:
    """Number the communities, and build the result."""
    labels = number_in_order(network.by_row(found.labels), network.present, source.n)
    modularity = found.objective
    if is_potts:
        plain = Objective.modularity(network.links, jnp.ones_like(resolution))
        modularity = plain.value(found.labels, found.cut)
    model = _model_of(source, network, labels)
    values = modularity, found.objective, resolution, found.n_iter, found.status, found.history
    return finalize(LeidenFit(model, labels, labels.max() + 1, *values), found.objective)


def _model_of(source: GraphSource, network: Network, labels: Array) -> Leiden | None:
    if network.near is None or source.metric is None:
        return None
    weights = network.row_weights

    def cluster_means(values: Array) -> Array:
        terms = jnp.stack([jnp.where(weights > 0, weights * values, 0), weights], 1)
        return quotient(*lookup(sum_by_label(terms, jnp.maximum(labels, 0), source.n), labels).T)

    spacings = mean_listed(network.near.distances)
    means = cluster_means(spacings)
    spread = safe_sqrt(cluster_means((quotient(spacings, means) - 1) ** 2))
    deviations = means * jnp.maximum(spread, _LEAST_DEVIATION)
    kept = kept_rows(lax.stop_gradient(source.table), source.metric)
    return Leiden(
        kept, weights, labels, means, deviations, source.metric, network.near.distances.shape[1]
    )
