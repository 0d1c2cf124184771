"""The public step functions of k-means."""

from typing import Any

from jax import Array
from jax.tree_util import Partial

from emjax._base.control import scan
from emjax._base.linalg import safe_sqrt
from emjax._base.records import Size, all_finite, nan_unless
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.predict import predicts
from emjax._engine.queries import checked, checked_by_row
from emjax._inputs.arguments import as_count, as_option, as_precision, check_model
from emjax._inputs.arrays import Data, as_labels, as_rows, labels_in_range
from emjax._inputs.sparse import is_sparse, refusal
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import squared_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.partition import Partition
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.sparse.centers import distances as sparse_distances
from emjax._kernels.sparse.centers import table_of
from emjax._kernels.validity import safely_scaled
from emjax.kmeans._model import KMeans, means_of, midpoint
from emjax.kmeans.algorithms import lloyd
from emjax.kmeans.algorithms.online import absorb_batch, absorb_singly

_UPDATES = {"minibatch": Partial(absorb_batch), "macqueen": Partial(absorb_singly)}


@predicts(KMeans)
def assign(
    model: KMeans, x: Data, *, sample_weight: Data | None = None, precision: str = "float32"
) -> Array:
    """Label each row with its nearest centre: argminⱼ ‖xᵢ - cⱼ‖².

    Args:
        model: A model with centres of shape (k, d).
        x: Rows, (n, d), seen before or new.
        sample_weight: Weights, (n,). A row of weight 0 need not be finite.
        precision: "tf32" or "bfloat16" lets a product of float32 rows round its factors, for an
            accelerator's tensor cores. A row near a boundary may then get the centre across it.

    Returns:
        int32 labels, (n,). A tie goes to the lowest index; a row that is not finite gets -1.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 1, 8, 9], 2, init=[0, 9])
        >>> kmeans.assign(model, [2, 7, 4]).tolist()
        [0, 1, 0]
    """
    rows = rows_for(model, x, sample_weight, parallel=True, pad=True, sparse=True)
    return _assign(model, rows.replace(precision=as_precision(precision)))


def refit(model: KMeans, x: Data, labels: Data, *, sample_weight: Data | None = None) -> KMeans:
    """Move each centre to the mean of its rows: cⱼ = Σᵢ wᵢ xᵢ / Σᵢ wᵢ over labelsᵢ = j.

    An empty cluster takes the row that is farthest from its centre, with every copy of that row.
    If all rows lie on their centres, it stays where it is, with count 0.

    Args:
        model: The model that gave the labels, with centres of shape (k, d).
        x: Rows, (n, d).
        labels: Integers from 0 to k - 1, (n,).
        sample_weight: Weights, (n,). A row of weight 0 is absent, whatever its values and label.

    Returns:
        The new model. Under a trace, invalid input gives a model of NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> x = [0, 1, 8, 9]
        >>> model = kmeans.init(jax.random.key(0), x, 2, init=[0, 9])
        >>> kmeans.refit(model, x, kmeans.assign(model, x)).centers.tolist()
        [[0.5], [8.5]]
    """
    rows = rows_for(model, x, sample_weight, sparse=True)
    return _refit(model, rows, as_labels(labels, rows, len(model.centers)))


def update(
    model: KMeans, batch: Data, *, sample_weight: Data | None = None, algorithm: str = "minibatch"
) -> KMeans:
    """Learn from one more batch: each centre stays the mean of all the rows it was ever given.

    cⱼ ← cⱼ + Σᵢ wᵢ (xᵢ - cⱼ) / countsⱼ over the rows nearest to cⱼ, once their weight is added
    to countsⱼ. To forget old rows, scale `model.counts` down between calls. A step below
    the rounding of a centre is lost, so a very long stream needs large batches.

    Args:
        model: A model with centres of shape (k, d), from `init`, `fit` or an earlier update.
        batch: Rows, (b, d).
        sample_weight: Weights, (b,). A row of weight 0 is absent.
        algorithm: "minibatch" labels the whole batch and then moves the centres; "macqueen"
            moves a centre after each row.

    Returns:
        The new model. Under a trace, invalid input gives a model of NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 9], 2, init=[0, 9])
        >>> for batch in ([1, 8], [2, 9]):
        ...     model = kmeans.update(model, batch)
        >>> model.centers.tolist(), model.counts.tolist()
        ([[1.5], [8.5]], [2.0, 2.0])
    """
    absorb = _UPDATES[as_option(algorithm, "algorithm", _UPDATES)]
    if is_sparse(batch) and algorithm != "minibatch":
        raise refusal("batch", f"algorithm={algorithm!r}")
    return _update(model, rows_for(model, batch, sample_weight, pad=True, sparse=True), absorb)


def transform(model: KMeans, x: Data, *, sample_weight: Data | None = None) -> Array:
    """The Euclidean distance from each row to each centre: ‖xᵢ - cⱼ‖.

    Args:
        model: A model with centres of shape (k, d).
        x: Rows, (n, d).
        sample_weight: Weights, (n,). A row of weight 0 need not be finite.

    Returns:
        Distances, (n, k), within a relative 1e-4 in float32.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 1, 8, 9], 2, init=[0, 9])
        >>> kmeans.transform(model, [2]).tolist()
        [[2.0, 7.0]]
    """
    return _transform(model, rows_for(model, x, sample_weight, pad=True, sparse=True))


def unroll(model: KMeans, x: Data, steps: int, *, sample_weight: Data | None = None) -> KMeans:
    """Exactly `steps` of Lloyd's updates on rows x, (n, d), differentiable in the start as well.

    Unlike that of `fit`, the derivative follows the steps: it is exact far from convergence, and
    its memory grows with them. An empty cluster stays where it is.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> model = kmeans.init(jax.random.key(0), [0, 9], 2, init=[0, 9])
        >>> kmeans.unroll(model, [0, 1, 8, 9], 3).centers.tolist()
        [[0.5], [8.5]]
    """
    rows = rows_for(model, x, sample_weight, sparse=True)
    return _unroll(model, rows, Size(as_count(steps, "steps")))


def rows_for(
    model: Any,
    x: Data,
    sample_weight: Data | None,
    kind: type = KMeans,
    parallel: bool = False,
    pad: bool = False,
    sparse: bool = False,
) -> Rows:
    check_model(model, kind)
    options: dict[str, Any] = {"parallel": parallel, "pad": pad * model.centers.size}
    return as_rows(
        x, sample_weight, like=model.centers, columns=model.columns, sparse=sparse, **options
    )


def in_safe_units(model: KMeans, rows: Rows, least_rows: int = 0) -> tuple[KMeans, Centered, Array]:
    rows, valid = safely_scaled(rows, least_rows, model.centers)
    model = KMeans(rows.scaled(model.centers), model.counts)
    return model, rows.about(midpoint(model)), valid


@checked_by_row
def _assign(model: KMeans, rows: Rows) -> tuple[Array, Array]:
    model, rows, valid = in_safe_units(model, rows)
    return nan_unless(all_finite(model), lloyd.assign(model, rows).labels), valid


@checked
def _refit(model: KMeans, rows: Rows, labels: Array) -> tuple[KMeans, Array]:
    model, rows, valid = in_safe_units(model, rows.cleared(), least_rows=1)
    valid &= labels_in_range(labels, rows, len(model.centers))
    rows, factor = with_safe_weights(rows)
    model, _ = lloyd.refit(model, rows, Partition.of(rows, model.centers, labels))
    return nan_unless(valid, KMeans(rows.unscaled(model.centers), model.counts / factor)), valid


@checked
def _unroll(model: KMeans, rows: Rows, steps: Size) -> tuple[KMeans, Array]:
    model, rows, valid = in_safe_units(model, rows.cleared(), least_rows=1)
    rows, factor = with_safe_weights(rows)

    def step(model: KMeans, _: None) -> tuple[KMeans, None]:
        return means_of(rows, model.centers, nearest(rows, model.centers)), None

    model, _ = scan(step, model, length=steps)
    return nan_unless(valid, KMeans(rows.unscaled(model.centers), model.counts / factor)), valid


@checked
def _update(model: KMeans, rows: Rows, absorb: Partial) -> tuple[KMeans, Array]:
    model, rows, valid = in_safe_units(model, rows)
    model = absorb(model, rows)
    return nan_unless(valid, KMeans(rows.unscaled(model.centers), model.counts)), valid


@checked_by_row
def _transform(model: KMeans, rows: Rows) -> tuple[Array, Array]:
    model, rows, valid = in_safe_units(model, rows)
    return rows.unscaled(_distances(rows, model.centers)), valid


@tuned
def _distances(tuning: Tuning, rows: Rows, centers: Array) -> Array:
    if rows.is_sparse:
        return safe_sqrt(sparse_distances(table_of(rows), centers))
    return map_blocks(
        lambda part: safe_sqrt(squared_distances(tuning, part, centers)).T,
        rows,
        block=tuning.block(2 * len(centers) + rows.d),
    )
