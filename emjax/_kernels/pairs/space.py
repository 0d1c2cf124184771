"""A data set under a metric, for the methods that compare rows with rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.records import record
from emjax._base.rows import Rows, lookup
from emjax._base.sparse import Sparse
from emjax._inputs.arrays import Data, Template, as_numeric, as_rows, read_numbers
from emjax._inputs.neighbors import as_stored, is_neighbors
from emjax._inputs.precomputed import (
    NotNegative,
    as_distances,
    expanded,
    is_lopsided,
    needs_all_pairs,
    warn_if_distances,
)
from emjax._inputs.sparse import is_sparse
from emjax._inputs.tables import read_like, read_table, rows_of
from emjax._kernels.blocks import scan_blocks
from emjax._kernels.centers.distances import product_distances
from emjax._kernels.hardware import Tuning, tuned, unrolls
from emjax._kernels.pairs.metric import Distance, Gower, Metric, as_gower, as_metric
from emjax._kernels.pairs.stored import dense_rows
from emjax._kernels.validity import check_values, usable_rows, with_stand_ins

T = TypeVar("T")


@record
class MetricSpace:
    """This holds rows in the form in which a metric compares them.

    A reduced distance is one that is cheaper than the true distance but sorts the same way, such as
    its square.

    Attributes:
        points: The rows as columns, (d, n), with a usable one in place of each unusable one. Under
            a precomputed metric they are the row numbers, (1, n).
        weights: The weight of each row, (n,); 0 for a row that is absent.
        scale: What the points were multiplied by.
        matrix: The precomputed distances, or None under any other metric. If they are `Sparse`, a
            pair that is not stored is infinitely far apart.
    """

    points: Array
    weights: Array
    metric: Metric
    scale: Array
    matrix: Any

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def present(self) -> Array:
        return self.weights > 0

    @property
    def has_native_search(self) -> bool:
        """Whether the native passes that search for close pairs support this metric."""
        return self.metric.is_squared

    @property
    def has_all_pairs(self) -> bool:
        """Whether the distance between any two rows is known."""
        return not isinstance(self.matrix, Sparse)

    def reduced(self, a: Array, b: Array, threshold: Array | None = None) -> Array:
        """Return the reduced distances between two sets of columns of `points`.

        With a `threshold`, a distance need only be accurate enough to fall on the right side.
        """
        if self.matrix is None:
            return self.metric.reduced(a, b, threshold)
        return self._given(a[0])[:, b[0]]

    def rough_distances(self, rows: Array) -> Array:
        """Return the distances among the rows at these m indices, (m, m), to be averaged.

        That between two very close rows may be mostly rounding.
        """
        points = self.points[:, rows]
        if not self.metric.is_squared or unrolls(len(points)):
            return self.distance(self.reduced(points, points))
        squares = product_distances(Rows(points.T).about(points.mean(1)), points.T)
        return self.distance(jnp.where(rows[:, None] == rows[None], 0, jnp.maximum(squares, 0)))

    def distance(self, reduced: Array) -> Array:
        """Convert reduced distances to true ones, in the caller's units."""
        return self.metric.distance(reduced, self.scale)

    def from_row(self, row: Array) -> Array:
        """Return the reduced distances from the row with this index to all rows, (n,)."""
        if self.matrix is not None:
            return self._given(row)
        return self.reduced(lax.dynamic_slice_in_dim(self.points, row, 1, axis=1), self.points)[0]

    def paired(self, others: Array) -> Array:
        """Return the distance from each of the first rows, i, to the row `others[i]`."""
        return self.between(jnp.arange(len(others), dtype=jnp.int32), others)

    def between(self, first: Array, second: Array) -> Array:
        """Return the distance from the row `first[i]` to the row `second[i]`, for each i."""
        if self.matrix is not None:
            return self.matrix[lookup(self.points[0], first), lookup(self.points[0], second)]
        pairs = (lookup(self.points.T, index)[:, :, None] for index in (first, second))
        return self.distance(jax.vmap(self.reduced)(*pairs)[:, 0, 0])

    def scan_blocks(self, tuning: Tuning, visit: Callable[..., T], *extras: Array) -> T:
        """Join `visit(reduced, *extras)` over blocks of rows; `reduced` is (b, n)."""
        return scan_blocks(
            lambda part, *parts: (None, visit(self.reduced(part.x.T, self.points), *parts)),
            Rows(self.points.T),
            *extras,
            block=tuning.pair_block(self.n),
        )[1]

    def _given(self, index: Array) -> Array:
        """Return the precomputed distances from the rows at `index`, as a dense array."""
        if not isinstance(self.matrix, Sparse):
            return lookup(self.matrix, index)
        found = dense_rows(self.matrix, index)
        if len(self.matrix) < self.n:  # these are new rows, so none meets itself
            return found
        return jnp.where(jax.nn.one_hot(index, self.n, dtype=bool), 0, found)


def as_metric_rows(
    x: Data,
    sample_weight: Data | None,
    metric: Distance,
    p: ArrayLike | None,
    partial: bool = False,
) -> tuple[Rows, Metric]:
    """Check a user's table, weights and metric, and return the rows and the fitted metric.

    With `partial`, precomputed distances may be sparse or infinite, for pairs that are far apart,
    and x may be lists of neighbours, whose metric no longer matters.
    """
    rows, checked = rows_and_metric(x, sample_weight, metric, p, partial)
    return as_distances(rows, partial) if checked.kind == "precomputed" else rows, checked


def rows_and_metric(
    x: Data,
    sample_weight: Data | None,
    metric: Distance,
    p: ArrayLike | None,
    partial: bool = False,
) -> tuple[Rows, Metric]:
    """Do as `as_metric_rows` does, but do not check that a precomputed x holds distances."""
    if is_neighbors(x):
        x, metric, p = as_stored(x), "precomputed", None
    if is_gower(metric):
        if p is not None:
            raise ValueError("p has no meaning for Gower's distance. Leave it out.")
        if isinstance(metric, Metric):
            return more_rows(metric, x, sample_weight), metric
        rows, columns = read_table(x, sample_weight, getattr(metric, "categorical", None))
        return rows, as_gower(rows, columns)
    if not is_precomputed(metric):
        array, named = read_numbers(x, "x")
        rows = rows_of(array, named, x, sample_weight)
        warn_if_distances(array)
    elif not is_sparse(x):
        rows = rows_of(expanded(as_numeric(x, "x")), None, x, sample_weight)
    elif partial:
        rows = as_rows(x, sample_weight, sparse=True)
    else:
        raise needs_all_pairs()
    checked = as_metric(metric, p, rows)
    return compared_by(checked, rows), checked


def is_precomputed(metric: Distance | None) -> bool:
    kind = getattr(metric, "kind", metric)
    return isinstance(kind, str) and kind == "precomputed"


def is_gower(metric: Distance | None) -> bool:
    """Tell whether a metric is Gower's, under which a table may hold categories and gaps."""
    kind = getattr(metric, "kind", metric)
    return isinstance(metric, Gower) or (isinstance(kind, str) and kind == "gower")


def more_rows(
    metric: Metric,
    x: Data,
    sample_weight: Data | None,
    like: Template | None = None,
    pad: int = 0,
    name: str = "x",
) -> Rows:
    """Read rows to compare by a metric that was fitted to others; the rest is as in `as_rows`."""
    if is_gower(metric):
        like = jax.ShapeDtypeStruct((1, *jnp.shape(metric.origin)), jnp.result_type(metric.origin))  # type: ignore[arg-type]
        return read_like(metric.columns, x, sample_weight, like, name)
    if is_precomputed(metric) and is_sparse(x):
        raise needs_all_pairs()
    rows = as_rows(x, sample_weight, like=like, columns=metric.columns, pad=pad, name=name)
    return compared_by(metric, rows)


def compared_by(metric: Metric, rows: Rows) -> Rows:
    """Mark the rows, so that the check of values refuses those that the metric cannot compare."""
    domain = _Varying() if metric.kind == "correlation" else rows.domain
    return rows.replace(directional=metric.is_angular, domain=domain)


def space_of(rows: Rows, metric: Metric, least_rows: int = 1) -> tuple[MetricSpace, Array]:
    """Return the rows as a `MetricSpace`, and whether they are valid.

    If their values fail the check, every row of the space is absent.
    """
    valid = check_values(_finite(rows), least_rows)[0] & metric.valid & (rows.n >= least_rows)
    if metric.kind == "precomputed":
        matrix = rows.x if rows.is_sparse else jnp.where(valid, rows.masked(rows.x), 0)
        valid &= rows.is_sparse or ~is_lopsided(matrix).any()
        points, scale = jnp.arange(rows.n, dtype=jnp.int32)[None], jnp.ones((), rows.dtype)
    else:
        points, matrix = jnp.where(valid, metric.points(with_stand_ins(rows)[0]), 1), None
        scale = metric.scale_for(points)
        points *= scale
    weights = jnp.where(valid, rows.weights, 0)
    space = MetricSpace(points, weights, metric, scale, matrix)
    return space, (valid & _is_a_distance(space)) if callable(metric.kind) else valid


def kept_rows(rows: Rows, metric: Metric) -> Array:
    """Return the rows that a model keeps, to compare new ones with.

    Unusable rows are replaced. Under a precomputed metric the result is empty, (n, 0).
    """
    is_given = metric.kind == "precomputed"
    return jnp.zeros((rows.n, 0), rows.dtype) if is_given else with_stand_ins(rows)[0]


def as_new_rows(
    x: Data, sample_weight: Data | None, kept: Array, metric: Metric, name: str = "x"
) -> Rows:
    """Read new rows to compare with a model's `kept_rows`. They may come back padded."""
    if metric.kind != "precomputed":
        return more_rows(metric, x, sample_weight, kept, len(kept), name)
    like = jax.ShapeDtypeStruct((1, len(kept)), kept.dtype)
    x = as_stored(x, len(kept)) if is_neighbors(x) else x
    rows = as_rows(x, sample_weight, like=like, pad=len(kept), sparse=True, name=name)
    return rows.replace(domain=_Unbounded())


def space_with_new(
    new: Rows, kept: Array, weights: Array, metric: Metric
) -> tuple[MetricSpace, Array, Array]:
    """Build one space of the new rows, with weight 0, followed by a model's kept rows.

    Also returns which new rows are usable, and whether the input is valid. Under a precomputed
    metric, the space knows only the distances from a new row to a kept one.
    """
    if metric.kind == "precomputed":
        x = new.x if new.is_sparse else jnp.where(weights[None] > 0, new.x, 0)
        finite = _finite(new.replace(x=x))
        usable, valid = usable_rows(finite, finite.x) & new.present, check_values(finite)[0]
        x = x if new.is_sparse else jnp.where(usable[:, None], x, 0)
        numbers = jnp.concatenate([jnp.arange(n, dtype=jnp.int32) for n in x.shape])
        space = MetricSpace(numbers[None], weights, metric, jnp.ones((), x.dtype), x)
    else:
        x, usable = with_stand_ins(new)
        usable, valid = usable & new.present, check_values(new)[0]
        both = jnp.vstack([x, kept]), jnp.append(usable.astype(x.dtype), weights)
        rows = Rows(*both, directional=new.directional, domain=new.domain if new.gaps else None)
        space, is_sound = space_of(rows, metric, least_rows=0)
        valid &= is_sound
    return dataclasses.replace(space, weights=jnp.pad(weights, (new.n, 0))), usable, valid


def _finite(rows: Rows) -> Rows:
    """Put 0 for the infinities of partial distances, which the check of values would refuse."""
    if not getattr(rows.domain, "is_partial", False):
        return rows
    x: Any = rows.x
    values = x.values if rows.is_sparse else x
    values = jnp.where(values == jnp.inf, 0, values)
    return rows.replace(x=x.with_values(values) if rows.is_sparse else values)


@dataclasses.dataclass(frozen=True)
class _Unbounded(NotNegative):
    """This `Domain` allows the distances of new rows, where rounding may leave one below 0."""

    what: str = "distances"
    is_partial: bool = True

    def admits(self, x: Array) -> Array:
        return x > -jnp.inf


@dataclasses.dataclass(frozen=True)
class _Varying:
    """This `Domain` refuses a row whose values are all equal, since it has no correlation."""

    gaps: bool = False
    restricts: bool = True

    def admits(self, x: Array) -> Array:
        return jnp.isfinite(x) & (x != x[:, :1]).any(1, keepdims=True)

    def advice(self, value: float, column: int) -> str:
        return "A row of equal values has no correlation. " if np.isfinite(value) else ""


@tuned
def _is_a_distance(tuning: Tuning, space: MetricSpace) -> Array:
    """Tell whether a user's metric is finite for every pair of present rows."""

    def visit(reduced: Array) -> Array:
        return (jnp.isfinite(reduced) | ~space.present[None]).all(1)

    return (space.scan_blocks(tuning, visit) | ~space.present).all()


def finite_part(model: Any) -> Any:
    """Return what must be finite in a model. Under Gower's distance, its rows may have gaps."""
    return model.metric if is_gower(model.metric) else model
