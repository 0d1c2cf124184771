"""Lloyd's algorithm on data that does not fit in memory."""

import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import safe_scale
from emjax._base.spare import mark_spare
from emjax._base.status import ConvergenceWarning, Status
from emjax._engine.loop import as_stopping
from emjax._engine.stream import SAMPLE_ELEMENTS, Stream, require_concrete, require_finite
from emjax._inputs.arguments import as_count, as_key, as_option
from emjax._inputs.arrays import Data, HostArray, read_numbers
from emjax._inputs.batches import Batches, Source, sample_of
from emjax._inputs.columns import columns_of
from emjax._inputs.errors import raise_or_warn
from emjax._inputs.frames import frame_of
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts, sum_offsets
from emjax.kmeans._fit import MAX_ITER, fit
from emjax.kmeans._fit import init as first_model
from emjax.kmeans._model import KMeans, KMeansFit, moved_to_means
from emjax.kmeans._solver import Init

_Units = tuple[Array, Array]  # the scale of the rows, and their origin
_HostUnits = tuple[np.ndarray, np.ndarray]  # the same, before they enter a compiled function
_State = tuple[np.ndarray, np.ndarray]  # the centres, and the weight of each

# The sample for the start has room for at least so many rows for each cluster.
_SAMPLED_PER_CLUSTER = {"lloyd": 16, "two-level": 64}


def fit_stream(
    key: Array,
    source: Source,
    k: int,
    *,
    init: Init = "auto",
    algorithm: str = "lloyd",
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    keep_labels: bool = True,
) -> KMeansFit:
    """Lloyd's algorithm, exactly as in `fit`, reading the rows in batches at every update.

    Args:
        source: An array, (n, d), such as `numpy.load(path, mmap_mode="r")`. Or batches of any
            sizes that can be read again and again: a list, a loader, or a function that starts an
            iterator. A batch is rows, (b, d), or a tuple of rows and weights.
        init: As in `fit`. A start by name or function sees an even sample of the rows: all of
            them, if they hold up to 4 million numbers.
        algorithm: "two-level" first fits that to a sample, of at least 64 rows for each centre.
            Without `max_iter` it then only labels the source, and so reads it twice.
        sample_weight: Weights, (n,), for an array.
        batch_size: The rows that are compiled for and held at a time; by default 8 MiB of them.
        checkpoint: A file that is rewritten after each update. If it is there, the fit carries on
            from it to the result that it would have had; `max_iter` may differ.
        progress: Whether to show a bar; by default only on a terminal.
        keep_labels: Whether the result has labels. They are on the host, 4 bytes a row.

    Examples:
        >>> import jax, numpy as np
        >>> from emjax import kmeans
        >>> batches = [np.array([0, 8, 1]), np.array([9])]
        >>> fit = kmeans.fit_stream(jax.random.key(0), batches, 2, init=[0, 9], batch_size=4)
        >>> fit.model.centers.tolist(), fit.labels.tolist()
        ([[0.5], [8.5]], [0, 1, 0, 1])
    """
    require_concrete(key, init)
    key, k = as_key(key), as_count(k, "k")
    each = _SAMPLED_PER_CLUSTER[as_option(algorithm, "algorithm", _SAMPLED_PER_CLUSTER)]
    batches = Batches.of(source, sample_weight, batch_size, columns_of(init))
    if frame_of(init, "init") is not None:
        init = read_numbers(init, "init", batches.columns, is_new=False)[0]  # type: ignore[arg-type]
    stream = Stream(batches, progress, checkpoint)
    is_rough = algorithm == "two-level" and max_iter is None
    limit = max_iter if max_iter is not None else 0 if is_rough else MAX_ITER
    stopping = as_stopping(limit, tol, False, batches.dtype)
    size = max(SAMPLE_ELEMENTS // batches.d, each * k)
    sample, _ = sample_of(stream.checked(), key, size)
    start = _first_centers(key, sample, k, init, algorithm)
    magnitude = max(stream.magnitude, np.abs(start).max())
    scale = np.asarray(safe_scale(jnp.asarray(magnitude, batches.dtype)))
    some = sample.x[:: -(-sample.x.size // SAMPLE_ELEMENTS)] * scale
    origin = np.mean(some, 0, np.float64).astype(batches.dtype)
    units, spread = (scale, origin), np.std(some, 0, np.float64).max()
    least = not is_rough and stopping.tol and stopping.tol * _mean_variance(stream, units)

    def step(state: _State) -> tuple[_State, bool]:
        centers, before = state
        anchors, sums = _add_up(stream, units, centers)
        moved = np.asarray(moved_to_means(anchors, sums).centers)
        require_finite(moved)
        movement = np.square(moved - centers, dtype=np.float64).sum()
        # Centres that are the means of unchanged labels move by rounding alone.
        rounding = 4 * np.finfo(moved.dtype).eps * np.maximum(np.abs(moved), spread)
        unchanged = (sums[:, -1] == before).all() and (np.abs(moved - centers) <= rounding).all()
        return (moved, sums[:, -1]), unchanged or movement <= least

    state = np.asarray(start) * scale, np.zeros(k, batches.dtype)
    (centers, _), n_iter, status = stream.iterate(step, state, stopping, "k-means")
    status = jnp.int32(Status.CONVERGED.value) if is_rough else status
    (inertia, counts), labels = stream.finish(
        lambda rows: _label(rows, units, centers), keep_labels
    )
    model = KMeans(jnp.asarray(centers / scale), jnp.asarray(counts), columns=batches.columns)
    result = KMeansFit(model, labels, jnp.asarray(inertia / scale / scale), n_iter, status)
    require_finite((model, result.inertia))
    raise_or_warn(result, counts, sample, None)
    return result


def _first_centers(key: Array, sample: Rows, k: int, init: Init, algorithm: str) -> Array:
    if algorithm == "two-level":
        with warnings.catch_warnings():  # the caller warns about the fit to the whole source
            warnings.simplefilter("ignore", ConvergenceWarning)
            options: dict[str, Any] = {"algorithm": algorithm, "sample_weight": sample.weight}
            return fit(key, sample.x, k, init=init, **options).model.centers
    init = "k-means++" if isinstance(init, str) and init == "auto" else init
    return first_model(key, sample.x, k, init=init, sample_weight=sample.weight).centers


def _add_up(stream: Stream, units: _HostUnits, centers: np.ndarray) -> tuple[HostArray, HostArray]:
    """Add up each cluster over the stream, repairing empty ones as `kmeans.refit` does.

    Returns the anchors, (k, d), and the `sum_offsets` from them, (k, d + 1). An anchor is the
    cluster's centre, or the row that it took if it was empty.
    """
    sums = stream.sum(lambda rows: (_sums(rows, units, centers), None))
    anchors, taken = np.array(centers), np.zeros(len(centers), bool)
    farthest: list[Array] = []

    def repair(rows: Rows) -> tuple[Array, tuple[Array, Array]]:
        return _sums_with_repairs(rows, units, centers, anchors, taken)

    def note(found: tuple[Array, Array], _: int) -> None:
        farthest[:] = max(farthest, jax.device_get(list(found)), key=lambda pair: pair[:1])

    while (sums[:, -1] == 0).any() and not taken.all():
        if not farthest:
            stream.sum(repair, note)
        if not farthest[0] > 0:
            break
        empty = np.argmax(sums[:, -1] == 0)
        anchors[empty], taken[empty] = farthest[1], True
        farthest.clear()
        sums = stream.sum(repair, note)
    return anchors, sums


def _mean_variance(stream: Stream, units: _HostUnits) -> float:
    """Return the variance of the scaled rows, averaged over the columns."""
    sums, squares = stream.sum(lambda rows: (_about_origin(rows, units), None))
    return max(0, squares / sums[-1] - np.square(sums[:-1] / sums[-1]).sum()) / stream.batches.d


def _prepared(rows: Rows, units: _Units) -> Centered:
    return rows.replace(scale=units[0]).about(units[1])


@jit
def _about_origin(rows: Rows, units: _Units) -> tuple[Array, Array]:
    rows, origin = _prepared(rows, units), units[1][None]
    return sum_offsets(rows, origin, None)[0], inertia_and_counts(rows, origin, None)[0]


@jit
def _sums(rows: Rows, units: _Units, centers: Array) -> Array:
    rows = _prepared(rows, units)
    return sum_offsets(rows, centers, nearest(rows, centers))


@jit
def _sums_with_repairs(
    rows: Rows, units: _Units, centers: Array, anchors: Array, taken: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Return a batch's `sum_offsets` from the anchors, and its farthest row with its distance.

    `taken` flags the clusters that were empty and took a row as their anchor. The copies of that
    row belong to them, and every other row to its nearest centre.
    """
    rows, rescued = _prepared(rows, units), mark_spare(anchors, ~taken)
    other = nearest(rows, rescued)
    labels = jnp.where(assigned_distances(rows, rescued, other) == 0, other, nearest(rows, centers))
    distances = rows.masked(assigned_distances(rows, anchors, labels))
    return sum_offsets(rows, anchors, labels), (distances.max(), rows.take(jnp.argmax(distances)))


@jit
def _label(rows: Rows, units: _Units, centers: Array) -> tuple[tuple[Array, Array], Array]:
    rows = _prepared(rows, units)
    labels = nearest(rows, centers)
    return inertia_and_counts(rows, centers, labels), labels
