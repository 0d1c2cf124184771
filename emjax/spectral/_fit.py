"""Laplacian eigenmaps, k-means on them, and the value of a cut."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import cond, jit
from emjax._base.fits import HasStatus
from emjax._base.linalg import unit_length
from emjax._base.records import all_finite, choose, is_concrete, per_row, record
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale
from emjax._base.status import ConvergenceWarning, Status, succeeded, warn
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve
from emjax._engine.loop import Stopping, as_stopping, finalize
from emjax._engine.restarts import affordable_restarts
from emjax._inputs.arguments import (
    MAX_MEMORY,
    as_cluster_count,
    as_count,
    as_key,
    as_option,
    check_memory,
)
from emjax._inputs.arrays import Data, as_numeric, present_mask
from emjax._inputs.errors import raise_invalid_model
from emjax._inputs.labels import Groups, as_groups
from emjax._inputs.neighbors import as_stored, is_neighbors
from emjax._inputs.precomputed import expanded
from emjax._inputs.sparse import is_sparse
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.graph import Graph, degrees_of
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.pairs.space import as_metric_rows, is_gower
from emjax._kernels.pairs.union_find import number_in_order
from emjax._kernels.random.keys import split
from emjax.kmeans.internal import Lloyd, as_problem
from emjax.spectral._affinity import graph
from emjax.spectral._cuts import measure_cut, refine_cut
from emjax.spectral._eigen import lowest_eigenpairs
from emjax.spectral._pieces import join_components, strays_of, without_strays

T = TypeVar("T")
_Options = dict[str, Any]

_MAX_ITER, _TOL = 100, 1e-3
_MOST_DENSE_ROWS = 512
_DENSE_ARRAYS = 4  # the matrix, its eigenvectors and LAPACK's workspace
_FEWEST_RESTARTS = 4
_MOST_CLUSTERS_BY_PLACE = 10  # beyond this, k-means sees the coordinates at unit length
_FEWEST_VECTORS = 8  # the solver iterates on more vectors than are wanted


@record
class Embedding(HasStatus):
    """The result of `spectral.embed`.

    Attributes:
        coordinates: The eigenfunctions, (n, k), each of mean square 1 under M, with its largest
            entry positive. The first ones are constant on the heaviest connected components, and 0
            elsewhere; an absent row is 0 in all.
        eigenvalues: Ascending, (k,).
        n_connected_components: How many connected components the graph has.
        n_iter: How many filters the iterative solver applied.
        status: A `Status` value; `converged` is its shorthand.
    """

    coordinates: Array = per_row()
    eigenvalues: Array
    n_connected_components: Array
    n_iter: Array
    status: Array


@record
class SpectralFit(HasStatus):
    """The result of `spectral.fit`; the fields not listed are those of its `Embedding`.

    Attributes:
        labels: The cluster of each row, (n,), numbered by first row; -1 for a row of weight 0.
        cut_value: That of the labels.
    """

    labels: Array = per_row()
    cut_value: Array
    coordinates: Array = per_row()
    eigenvalues: Array
    n_connected_components: Array
    n_iter: Array
    status: Array

    @property
    def objective(self) -> Array:
        """The `cut_value`, which the fit minimised. Lower is better."""
        return self.cut_value


def embed(
    key: Array,
    x: Data | Graph,
    k: int,
    *,
    cut: str = "normalized",
    solver: str = "auto",
    max_iter: ArrayLike = _MAX_ITER,
    tol: ArrayLike = _TOL,
    progress: bool = False,
    **options: Any,
) -> Embedding:
    """Laplacian eigenmaps: the k solutions of (D - A) f = λ M f with the least λ.

    D holds the row sums of the similarities A. On a connected graph the first solution is constant,
    so for a picture in two dimensions take k=3 and leave the first out.

    Args:
        key: A JAX random key, for the start of the iterative solver.
        x: Rows, (n, d), or a `Graph`.
        k: How many coordinates.
        cut: "normalized" takes M = D. "ratio" takes the weights of the rows.
        solver: "dense" needs an n x n array; "iterative" only O(n·k) beside the graph. "auto" is
            dense up to 512 rows.
        max_iter: The most filters of the iterative solver.
        tol: About the angle by which its vectors may be off.
        progress: Whether to show a bar.
        **options: The arguments of `graph`, such as `affinity` and `sample_weight`.

    Examples:
        >>> import jax
        >>> from emjax import spectral
        >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
        >>> found = spectral.embed(jax.random.key(0), path, 2, affinity="precomputed")
        >>> found.eigenvalues.round(3).tolist()
        [0.0, 1.0]
    """
    x = _as_matrix(x, options)
    key, links, stopping, static = _checked(
        key, x, k, cut, solver, max_iter, tol, options, progress
    )
    result = launch_padded(
        _embed,
        _work(links, static["k"]),
        links,
        key,
        stopping,
        progress=stopping.progress,
        **static,
    )
    _report(result)
    return result


def fit(
    key: Array,
    x: Data | Graph,
    k: int,
    *,
    cut: str = "normalized",
    n_init: int | None = None,
    solver: str = "auto",
    max_iter: ArrayLike = _MAX_ITER,
    tol: ArrayLike = _TOL,
    progress: bool = False,
    **options: Any,
) -> SpectralFit:
    """Cut a graph of the rows x, (n, d), into k parts with a low `cut_value`.

    This runs k-means, with `n_init` restarts, on `embed`, whose arguments the others are. Up to
    k = 10, single rows then move while that lowers the cut. Beyond, the lowest cut would be slivers
    beside one huge cluster, so k-means sees the coordinates at unit length, and no row moves.

    Pass `affinity`, `n_neighbors`, `sample_weight` and the rest as to `graph`. Extra components,
    and rows with no link, join what is near them. Without rows to tell that by, as for a `Graph`,
    they join the heaviest cluster. Either gives a warning. As in `embed`, `progress` shows a bar.

    Examples:
        >>> import jax
        >>> from emjax import spectral
        >>> spectral.fit(jax.random.key(0), [0, 1, 2, 7, 8, 9], 2, n_neighbors=2).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    x = _as_matrix(x, options)
    key, links, stopping, static = _checked(
        key, x, k, cut, solver, max_iter, tol, options, progress
    )
    return _cut(key, links, stopping, static, n_init, x, options)


def fit_built(
    key: Array, links: Graph, k: int, n_init: int, x: Data, options: _Options
) -> SpectralFit:
    """Do as `fit(key, x, k, n_init=n_init, **options)` does, given the graph of x."""
    checked = _checked(key, links, k, "normalized", "auto", _MAX_ITER, _TOL, {})
    return _cut(*checked, n_init, x, options)


def cut_value(x: Data | Graph, labels: Data, *, cut: str = "normalized", **options: Any) -> Array:
    """Σ_c (the similarity between cluster c and the rest) / (its size); lower is better.

    The size is the sum of the cluster's degrees for "normalized", and its weight for "ratio". x is
    rows, (n, d), with the `options` of `graph`, or a `Graph`; `labels` is (n,).

    Examples:
        >>> from emjax import spectral
        >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
        >>> float(spectral.cut_value(path, [0, 0, 1], cut="ratio", affinity="precomputed"))
        1.5
    """
    links = _as_graph(x, options)
    groups, _ = as_groups(labels, "labels", len(links.weights), links.weights)
    return measure_cut(links, groups, _is_normalized(cut))


def _cut(
    key: Array,
    links: Graph,
    stopping: Stopping,
    static: _Options,
    n_init: int | None,
    x: Any,
    options: _Options,
) -> SpectralFit:
    """Cut a checked graph, and then place the rows with no link and any components beyond k."""
    k, normalized = static["k"], static["normalized"]
    if n_init is None:
        n_init = max(_FEWEST_RESTARTS, affordable_restarts(len(links.weights), k, k))
    sizes: _Options = {"k": k, "normalized": normalized}
    static = static | {"n_init": as_count(n_init, "n_init")}

    def cut_graph(links: Graph) -> tuple[SpectralFit, Array, Array]:
        return launch_padded(
            _fit, _work(links, k), links, key, stopping, progress=stopping.progress, **static
        )

    def set_strays_aside() -> tuple[SpectralFit, Array, Array]:
        second, _, _ = cut_graph(launch_padded(without_strays, Work(), links))
        better, is_second = launch_padded(_with_strays, Work(), (first, second, links), **sizes)
        return better, is_second, has_too_many

    def join_near() -> SpectralFit:
        given = options.get("sample_weight"), options.get("metric", "euclidean"), options.get("p")
        rows, metric = as_metric_rows(x, *given, partial=True)
        work = Work(is_square=metric.kind == "precomputed")
        return launch_padded(_with_joins, work, (result, links, rows), kept, metric, **sizes)

    first, is_cheated, has_too_many = cut_graph(links)
    result, kept, _ = only_if(is_cheated, set_strays_aside, (first, is_cheated, has_too_many))
    if not isinstance(x, Graph) and options.get("affinity") != "precomputed":
        xp = np if is_concrete(result) else jnp
        result = only_if(xp.logical_or(kept, has_too_many), join_near, result)
    _report(result)
    if is_concrete(result):
        _warn_if_degenerate(result, links, x, k, options)
    return result


def _work(links: Graph, k: int) -> Work:
    return Work.on_graph(links, max(k, _FEWEST_VECTORS))


def _is_normalized(cut: str) -> bool:
    return as_option(cut, "cut", ("normalized", "ratio")) == "normalized"


def _as_matrix(x: Any, options: _Options) -> Data | Graph:
    """Make condensed distances or lists of neighbours a matrix; leave any other x as it is."""
    if is_neighbors(x):
        options.update(metric="precomputed", p=None)
        return as_stored(x)
    is_given = options.get("metric") == "precomputed" and not (isinstance(x, Graph) or is_sparse(x))
    return expanded(as_numeric(x, "x")) if is_given else x


def _as_graph(x: Data | Graph, options: _Options, progress: bool = False) -> Graph:
    if not isinstance(x, Graph):
        return graph(x, progress=progress, **options)
    if unused := sorted(set(options) - {"max_memory"}):
        raise TypeError(f"x is already a graph, so {unused} can have no effect. Pass it to graph.")
    if is_concrete(x) and not np.isfinite(x.values).all():
        raise_invalid_model("The graph")
    return x


def _checked(
    key: Array,
    x: Data | Graph,
    k: int,
    cut: str,
    solver: str,
    max_iter: ArrayLike,
    tol: ArrayLike,
    options: _Options,
    progress: bool = False,
) -> tuple[Array, Graph, Stopping, _Options]:
    """Check the arguments; return the key, the graph, the stopping rule and the static options."""
    key, normalized = as_key(key), _is_normalized(cut)
    solver = as_option(solver, "solver", ("auto", "dense", "iterative"))
    shape = np.shape(x.weights if isinstance(x, Graph) else x)
    if solver == "dense" and shape:
        limit = options.get("max_memory", MAX_MEMORY)
        widest = jax.dtypes.canonicalize_dtype(np.float64)
        check_memory((_DENSE_ARRAYS * shape[0], shape[0]), widest, limit, "use solver='iterative'")
    links = _as_graph(x, options, progress)
    n = len(links.weights)
    k = as_cluster_count(k, int(np.count_nonzero(links.weights)) if is_concrete(links) else n)
    dense = solver == "dense" or (solver == "auto" and n <= _MOST_DENSE_ROWS)
    stopping = as_stopping(max_iter, tol, False, links.values.dtype, progress)
    return key, links, stopping, {"k": k, "normalized": normalized, "dense": dense}


def _warn_if_degenerate(
    fit: SpectralFit, links: Graph, x: Data | Graph, k: int, options: _Options
) -> None:
    labels, parts = np.asarray(fit.labels), int(fit.n_connected_components)
    sizes, rows = np.bincount(labels[labels >= 0], minlength=k), None
    if not (isinstance(x, Graph) or is_sparse(x) or is_gower(options.get("metric"))):
        rows = np.reshape(as_numeric(x, "x"), (len(labels), -1))[labels >= 0]
    few = rows is not None and len(np.unique(rows[:, 0])) < k and len(np.unique(rows, axis=0)) < k
    if parts > k:
        flaw = f"has {parts} connected components, more than k={k}, so some were joined"
    elif parts > 1 and (strays := _strays_on_host(links)).size:
        flaw = f"has no link to row {strays[0]}" + (len(strays) > 1) * f" or {len(strays) - 1} more"
    elif few or not sizes.min():
        flaw = f"has fewer than k={k} distinct rows"
    else:
        return
    warn(f"The graph {flaw}. Change k, n_neighbors or bandwidth.", ConvergenceWarning)


def _strays_on_host(links: Graph) -> np.ndarray:
    """Return the indices of the present rows that have no link, using NumPy alone."""
    entries = np.asarray(links.values) > 0
    linked = np.array(entries.any(1))
    if links.neighbors is not None:
        linked[np.asarray(links.neighbors)[entries]] = True
    return np.flatnonzero(~linked & present_mask(links.weights, len(linked)))


def _report(result: Embedding | SpectralFit) -> None:
    if not is_concrete(result):
        return
    status = np.asarray(result.status)
    if not succeeded(status):
        raise ValueError(
            "The embedding is not finite. Bring the similarities and weights nearer to 1."
        )
    if status != Status.CONVERGED:
        warn(
            f"The eigenvectors did not converge in {result.n_iter} filters. Raise max_iter or "
            "tol; for a very long, thin shape, raise n_neighbors or use float64.",
            ConvergenceWarning,
        )


@functools.partial(jit, static_argnames=("k", "normalized", "dense"))
def _embed(
    links: Graph, key: Array, stopping: Stopping, k: int, normalized: bool, dense: bool
) -> Embedding:
    valid = all_finite(links) & stopping.valid & ((links.weights > 0).sum(dtype=jnp.int32) >= k)
    values = jnp.where(valid, lax.stop_gradient(links.values), 0)
    scale = safe_scale(values.max())
    links = Graph(values * scale, links.neighbors, jnp.where(valid, links.weights, 1))
    found = lowest_eigenpairs(key, links, k, normalized, dense, stopping, valid)
    values = found.values if normalized else found.values / scale
    return finalize(Embedding(found.functions, values, *found[2:]), found.functions.sum())


@functools.partial(jit, static_argnames=("k", "n_init", "normalized", "dense"))
def _fit(
    links: Graph, key: Array, stopping: Stopping, k: int, n_init: int, normalized: bool, dense: bool
) -> tuple[SpectralFit, Array, Array]:
    """Return the fit, whether a row with no link took a cluster, and if components exceed k."""
    embed_key, cluster_key = split(key)
    found = _embed(links, embed_key, stopping, k, normalized, dense)
    x, present = found.coordinates, links.weights > 0
    weights = jnp.where(x.any(1), links.weights, 0)
    # Many eigenvectors include some that peak on a few rows. Those rows would take the centres,
    # and leave the rest in one heap at the origin, so only directions count (Ng et al., 2001).
    by_direction = k > _MOST_CLUSTERS_BY_PLACE
    problem = as_problem(
        cluster_key, unit_length(x) if by_direction else x, k, "k-means++", weights
    )
    labels = solve(Lloyd(), problem, as_stopping(300, 1e-4, False, x.dtype), n_init).labels
    labels = jnp.where(found.n_connected_components >= k, lax.argmax(x, 1, jnp.int32), labels)
    labels = jnp.maximum(labels, 0)
    if by_direction:  # moves that lower the cut would lead back towards that heap
        cut = measure_cut(links, Groups(labels, k), normalized)
    else:
        labels, cut = refine_cut(links, labels, k, normalized)
    labels = number_in_order(labels, present, k)
    rest = found.eigenvalues, found.n_connected_components, found.n_iter, found.status
    fit = finalize(SpectralFit(labels, cut, x, *rest), cut)
    count, strays = fit.n_connected_components, strays_of(links).sum(dtype=jnp.int32)
    return fit, (strays > 0) & (count > strays) & (count - strays < k), count > k


@functools.partial(jit, static_argnames=("k", "normalized"))
def _with_strays(
    given: tuple[SpectralFit, SpectralFit, Graph], k: int, normalized: bool
) -> tuple[SpectralFit, Array]:
    """Choose between a fit of all rows and one of the linked rows, and say if the second won.

    The second wins unless it had to cut a clique. The strays then join its heaviest cluster.
    """
    first, second, links = given
    # A clique's eigenvalues are above its degree over its mass.
    mass = degrees_of(links) if normalized else without_strays(links).weights
    is_sound = second.eigenvalues[-1] < 0.999 * degrees_of(links).sum() / mass.sum()
    heaviest = sum_by_label(links.weights, second.labels, k).argmax().astype(jnp.int32)
    labels = jnp.where(second.labels < 0, heaviest, second.labels)
    second = dataclasses.replace(second, n_connected_components=first.n_connected_components)
    return choose(is_sound, _relabelled(second, labels, links, k, normalized), first), is_sound


@functools.partial(jit, static_argnames=("k", "normalized"))
def _with_joins(
    given: tuple[SpectralFit, Graph, Rows], kept: Array, metric: Metric, k: int, normalized: bool
) -> SpectralFit:
    """Relabel a fit, so that the components which have no cluster join what is near them."""
    fit, links, rows = given
    return _relabelled(
        fit, join_components(links, fit.labels, kept, rows, metric, k), links, k, normalized
    )


def _relabelled(
    fit: SpectralFit, labels: Array, links: Graph, k: int, normalized: bool
) -> SpectralFit:
    """Give a fit new labels, numbered by first row, and the value of their cut."""
    labels = jnp.clip(labels, 0, k - 1)
    cut = measure_cut(links, Groups(labels, k), normalized)
    return dataclasses.replace(
        fit, labels=number_in_order(labels, links.weights > 0, k), cut_value=cut
    )


def only_if(condition: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """Branch as `cond` does, to rare work, which outside a trace is compiled only if needed."""
    if is_concrete((condition, otherwise)):
        return compute() if condition else otherwise
    return cond(condition, compute, lambda: otherwise)
