"""Distances other than the squared Euclidean one, between all pairs of two blocks of rows.

*Points* are rows as a metric compares them, laid out (d, n). A *reduced* distance rises with the
true one and is cheaper: the square of a Euclidean one, in safe units.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import cond, jit, scan
from emjax._base.linalg import diagonal, matmul, safe_sqrt, unit_length
from emjax._base.records import (
    all_finite,
    carried,
    is_concrete,
    is_readable,
    quotient,
    record,
    static,
)
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale
from emjax._base.status import warn
from emjax._inputs.arguments import as_amount, as_option
from emjax._inputs.arrays import Data, as_numeric, as_type, present_rows
from emjax._inputs.columns import Columns, name_of, without_names
from emjax._inputs.tables import ColumnChoice
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import (
    ACCURACY,
    correct,
    origin_norms,
    product_distances,
    rounding_margin,
)
from emjax._kernels.centers.missing import column_moments, column_ranges, observed
from emjax._kernels.centers.sums import column_means, scatter_matrix
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.hardware import UNROLLED_FEATURES, Tuning, tuned
from emjax._kernels.validity import check_values, with_stand_ins

_WHITENED = ("mahalanobis", "seuclidean")
_SCALED = ("euclidean", "sqeuclidean", *_WHITENED)  # their points are brought into safe units
_ANGULAR = ("cosine", "correlation")  # their points have length 1
_SQUARED = (*_SCALED, *_ANGULAR, "haversine")  # their reduced distance is the squared Euclidean one
_OF_SETS = ("jaccard", "dice")  # their points are flags for the entries that are not 0
_SHARES = ("hamming", *_OF_SETS)  # their distance is a share of the columns
_RELATIVE = ("braycurtis", "canberra")  # they divide differences by the sizes of the entries
_NORMS = ("cityblock", "minkowski", "chebyshev")
_NAMES = (*_SQUARED, *_SHARES, *_RELATIVE, *_NORMS, "gower", "precomputed")
_ALIASES = {"manhattan": "cityblock", "l1": "cityblock", "l2": "euclidean"}
_GOWER_STRETCH = 2.0**60  # multiplies levels, so that any two of them are more than 1 apart
_MOST_CORRECTIONS = 4  # if one row needs more, differences for the whole block are cheaper
_LEAST_PRODUCT_POINTS = 8  # with fewer points on either side, a matrix product does not pay
_SINGULAR_EPSILONS = 32  # a column is dependent if under this many eps of its variance are its own
_MOST_ASYMMETRY = 1e-4  # allowed in a covariance, in units of correlation


@record
class Mahalanobis:
    """The metric √((a - b)ᵀ Σ⁻¹ (a - b)). The name "mahalanobis" takes Σ from the data.

    Attributes:
        covariance: Σ, (d, d), positive definite; or its diagonal, (d,), for SciPy's "seuclidean".

    Examples:
        >>> from emjax import pairwise
        >>> pairwise.distances([0], [6], metric=pairwise.Mahalanobis([[4]])).tolist()
        [[3.0]]
    """

    covariance: Data


@dataclasses.dataclass(frozen=True)
class Gower:
    """Gower's (1971) distance: the mean, over the columns that both rows have, of a term up to 1.

    For a number it is |a - b| over the column's range in the fitted rows; for a category, whether
    the two differ. An ordered category counts as the number of its level, as in R's `daisy`. Rows
    with no column in common are 1 apart. The name "gower" finds categories by their type alone.

    Attributes:
        categorical: Further columns that are categories without an order, as in `kprototypes.fit`.

    Examples:
        >>> from emjax import pairwise
        >>> pairwise.distances([[0, 1], [2, 3], [8, 3]], metric=pairwise.Gower([1]))[1].tolist()
        [0.625, 0.0, 0.375]
    """

    categorical: ColumnChoice | None = None


@record
class Metric:
    """The distance that a model was fitted with. It may be passed as `metric` again.

    Attributes:
        kind: Its name, or a function of two rows.
        p: The exponent of a Minkowski distance.
        whitener: For a Mahalanobis one, W with WᵀW = Σ⁻¹, (d, d); for Gower's and "seuclidean",
            a factor for each column, (d,).
        origin: For those and the haversine distance, a point amid the rows, (d,).
        columns: The names and levels of the table that was fitted.
    """

    p: Array | None
    kind: str | Callable[[Array, Array], Array] = static()
    whitener: Array | None = None
    origin: Array | None = None
    columns: Columns | None = carried(
        lambda columns: without_names(columns) if any(columns.categorical) else None, default=None
    )

    @property
    def valid(self) -> Array:
        return all_finite(self) & (self.p is None or self.p >= 1)

    @property
    def is_squared(self) -> bool:
        """Whether the reduced distance is the squared Euclidean one of the points."""
        return self.kind in _SQUARED

    @property
    def is_angular(self) -> bool:
        """Whether the length of a row does not count."""
        return self.kind in _ANGULAR

    @property
    def has_boxes(self) -> bool:
        """Whether the distance rises with the difference in each coordinate of the points."""
        return self.kind in (*_SQUARED, *_NORMS, "hamming")

    def __call__(self, a: Array, b: Array) -> Array:
        """Return the distances, (m, n), between finite rows, (m, d) and (n, d)."""
        a, b = self.points(a), self.points(b)
        scale = self.scale_for(a, b)
        return self.distance(self.reduced(a * scale, b * scale), scale)

    def points(self, x: Array) -> Array:
        """Transform rows, (n, d), into the points that `reduced` compares, one in each column."""
        if self.origin is not None:
            if self.whitener is not None and self.whitener.ndim == 1:
                return ((x - self.origin[None]) * self.whitener[None]).T
            if self.whitener is not None:
                return matmul(self.whitener, (x - self.origin[None]).T)
            return _on_sphere(x, self.origin.astype(x.dtype))
        if self.kind in _OF_SETS:
            return (x != 0).astype(x.dtype).T
        if self.kind == "correlation":
            x -= x[:, :1]  # exact, where a mean far from 0 would be rounded
            x -= x.mean(1, keepdims=True)
        return (unit_length(x) if self.is_angular else x).T

    def scale_for(self, *points: Array) -> Array:
        """Return the factor for the points that keeps their reduced distances in range."""
        if self.kind not in _SCALED:
            return jnp.ones((), points[0].dtype)
        return safe_scale(jnp.stack([jnp.abs(part).max() for part in points]).max())

    def reduced(self, a: Array, b: Array, threshold: Array | None = None) -> Array:
        """Return the reduced distances, (m, n), between points, (d, m) and (d, n).

        With a `threshold`, a distance need only be accurate enough to fall on the right side.
        """
        if callable(self.kind):
            return each_pair(self.kind, a.T, b.T)
        if self.is_squared:
            return pair_squares(a, b, threshold)
        if self.kind == "cityblock":
            return fold_differences(jnp.add, jnp.abs, a, b)
        if self.kind == "gower":
            total = fold_differences(
                jnp.add, lambda delta: jnp.minimum(jnp.abs(observed(delta)[0]), 1), a, b
            )
            return quotient(total, matmul(observed(a)[1].T, observed(b)[1]), 1)
        if self.kind in _SHARES:
            unlike = fold_differences(jnp.add, lambda delta: (delta != 0).astype(delta.dtype), a, b)
            if self.kind == "hamming":
                return unlike / len(a)
            sizes = a.sum(0)[:, None] + b.sum(0)[None]
            is_dice = self.kind == "dice"
            return quotient(unlike, sizes) if is_dice else quotient(2 * unlike, sizes + unlike)
        if self.kind == "canberra":
            return fold_columns(jnp.add, lambda u, v: quotient(abs(u - v), abs(u) + abs(v)), a, b)
        if self.kind == "braycurtis":
            apart, together = (fold_differences(jnp.add, jnp.abs, a, side) for side in (b, -b))
            return quotient(apart, together, jnp.where(apart > 0, jnp.inf, apart))
        largest = fold_differences(jnp.maximum, jnp.abs, a, b)
        if self.p is None:
            return largest
        # Dividing by the largest difference keeps the powers in range.
        p, unit = self.p, jnp.where(largest > 0, largest, 1)
        total = fold_differences(jnp.add, lambda delta: (jnp.abs(delta) / unit) ** p, a, b)
        return largest * jnp.maximum(total, 1) ** (1 / p)

    def distance(self, reduced: Array, scale: Array) -> Array:
        """Convert reduced distances, of points that were multiplied by `scale`, to true ones."""
        if self.is_angular:
            return reduced / 2
        if self.kind == "sqeuclidean":
            return reduced / scale / scale
        if self.kind == "haversine":  # from the chord
            arcs = 2 * jnp.arctan2(safe_sqrt(reduced), safe_sqrt(jnp.maximum(4 - reduced, 0)))
            return jnp.where(reduced < jnp.inf, arcs, reduced)
        return safe_sqrt(reduced) * (1 / scale) if self.is_squared else reduced

    def threshold(self, radius: Array, scale: Array) -> Array:
        """Return the largest reduced distance whose true distance rounds to at most `radius`."""
        eps = jnp.finfo(radius.dtype).eps
        if self.is_angular:
            return 2 * radius
        if self.kind == "sqeuclidean":
            return radius * scale * scale
        if self.kind == "haversine":
            return jnp.where(radius < jnp.pi, (2 * jnp.sin(radius / 2)) ** 2 * (1 + eps), 5)
        if self.kind in _SHARES:
            return radius * (1 + 2 * eps)
        return (radius * scale) ** 2 * (1 + eps) if self.is_squared else radius


# What a user may pass as `metric`: a name, a function of two rows, or a metric with parameters.
Distance = str | Callable[[Array, Array], Array] | Gower | Mahalanobis | Metric

EUCLIDEAN = Metric(None, "euclidean")


def as_metric(metric: Distance, p: ArrayLike | None, rows: Rows) -> Metric:
    """Check the `metric` and `p` that a user passed, and fit the metric to these rows."""
    if isinstance(metric, Metric) and p is None:
        return dataclasses.replace(metric, columns=rows.columns)
    covariance = None
    if isinstance(metric, Mahalanobis):
        covariance = as_numeric(metric.covariance, "covariance")
        metric = "seuclidean" if covariance.ndim == 1 else "mahalanobis"
    if not callable(metric):
        name = as_option(metric, "metric", [*_NAMES, *_ALIASES])
        metric = _ALIASES.get(name, name)
    if metric == "minkowski":
        p = as_amount(2 if p is None else p, "p", rows.dtype)
        if is_concrete(p) and p < 1:
            raise ValueError(f"p must be at least 1 to make a distance, but got {p}.")
    elif p is not None:
        raise ValueError(f"p={p} has no meaning here. Pass metric='minkowski', or leave p out.")
    if metric == "haversine":
        return _as_haversine(rows)
    if metric in _WHITENED:
        return _as_whitened(covariance, rows, is_diagonal=metric == "seuclidean")
    return Metric(p, metric)


def as_gower(rows: Rows, columns: Columns) -> Metric:
    is_unordered = np.array(columns.categorical)
    is_unordered[list(columns.ordered)] = False
    origin, factors = _gower_units(rows, is_unordered)
    return Metric(None, "gower", factors, origin, columns)


@jit
def _gower_units(rows: Rows, categorical: Array) -> tuple[Array, Array]:
    """Return the origin and the factor, each (d,), that bring Gower's columns to a common scale.

    A numeric column is divided by its range. Levels, and the values of a constant column, are
    stretched until any two are more than 1 apart, which is where a term is capped.
    """
    low, high = column_ranges(rows.replace(x=jnp.where(jnp.isinf(rows.x), jnp.nan, rows.x)))
    is_spread = ~categorical & (high > low)
    # The stretch is smaller for huge values, so that it cannot overflow.
    apart = _GOWER_STRETCH / jnp.maximum(jnp.maximum(high, -low) / _GOWER_STRETCH, 1)
    factors = jnp.where(is_spread, 0.5 / (high / 2 - low / 2), apart)
    return jnp.where(categorical | (high < low), 0, low), factors


def each_pair(function: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Apply a user's function of two rows to all pairs from a, (m, d), and b, (n, d): (m, n)."""
    try:
        values = jax.vmap(jax.vmap(function, (None, 0)), (0, None))(a, b)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "A metric or kernel function is traced by JAX, so it must use jax.numpy and jnp.where, "
            "not NumPy, SciPy, math or `if`. Or compute the matrix, and pass it as 'precomputed'."
        ) from error
    if values.shape != (len(a), len(b)):
        raise ValueError(
            f"A metric or kernel function must take two rows and return one number, but this one "
            f"returns shape {values.shape[2:]}."
        )
    return values.astype(a.dtype)


@tuned
def all_pairs(
    tuning: Tuning, between: Callable[[Array, Array], Array], a: Array, b: Array
) -> Array:
    """Return `between(a, b)`, (m, n), a block of a at a time. `between` must be a pytree."""
    return map_blocks(lambda part: between(part.x, b), Rows(a), block=tuning.pair_block(len(b)))


def scaled_squares(a: Array, b: Array) -> tuple[Array, Array]:
    """Return accurate squared Euclidean distances times scale², (m, n), and that scale."""
    scale = EUCLIDEAN.scale_for(a, b)
    return pair_squares(a.T * scale, b.T * scale, None), scale


def fold_differences(
    combine: Callable[..., Array], term: Callable[..., Array], a: Array, b: Array
) -> Array:
    """Reduce `term` of each coordinate's difference by `combine`, for all pairs: (m, n)."""
    return fold_columns(combine, lambda first, second: term(first - second), a, b)


def fold_columns(
    combine: Callable[..., Array], term: Callable[..., Array], a: Array, b: Array
) -> Array:
    """Reduce `term` of each coordinate's two values by `combine`, for all pairs: (m, n)."""

    def fold(a: Array, b: Array) -> Array:
        terms = [term(a[c, :, None], b[c][None]) for c in range(len(a))]
        return functools.reduce(combine, terms)

    def fold_more(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return combine(total, fold(*columns)), None

    first = (len(a) - 1) % UNROLLED_FEATURES + 1
    if first == len(a):
        return fold(a, b)
    a_rest, b_rest = (v[first:].reshape(-1, UNROLLED_FEATURES, v.shape[1]) for v in (a, b))
    return scan(fold_more, fold(a[:first], b[:first]), (a_rest, b_rest))[0]


def pair_squares(a: Array, b: Array, threshold: Array | None) -> Array:
    """Return squared Euclidean distances, (m, n), between points, (d, m) and (d, n).

    `threshold` is as in `Metric.reduced`.
    """
    if len(a) <= UNROLLED_FEATURES or min(a.shape[1], b.shape[1]) < _LEAST_PRODUCT_POINTS:
        return _by_differences(a, b)
    return _by_product(a, b, threshold)


def _by_differences(a: Array, b: Array) -> Array:
    return fold_differences(jnp.add, jnp.square, a, b)


@jax.custom_jvp
def _by_product(a: Array, b: Array, threshold: Array | None) -> Array:
    part = Rows(b.T).about(a.mean(1))
    squares, norms = product_distances(part, a.T), origin_norms(part)
    if threshold is None:
        doubtful = rounding_margin(len(a), norms, 0.0) > ACCURACY[a.dtype.name] * squares
    else:
        doubtful = jnp.abs(squares - threshold) <= rounding_margin(len(a), norms, threshold)
    return cond(
        doubtful.sum(0, dtype=jnp.int32).max() > _MOST_CORRECTIONS,
        lambda: _by_differences(a, b),
        lambda: correct(b.T, a.T, squares, doubtful),
    )


@_by_product.defjvp
def _by_product_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return jax.jvp(_by_differences, primals[:2], tangents[:2])


def _on_sphere(x: Array, origin: Array) -> Array:
    """Map latitudes and longitudes, (n, 2), to points of the unit sphere, (3, n).

    The coordinates are east, north and up from `origin`, so that points near it keep the precision
    of their angles.
    """
    northward, eastward = (x - origin[None]).T
    radius, turn = jnp.cos(x[:, 0]), 2 * jnp.sin(eastward / 2) ** 2
    north = jnp.sin(northward) + jnp.sin(origin[0]) * radius * turn
    down = 2 * jnp.sin(northward / 2) ** 2 + jnp.cos(origin[0]) * radius * turn
    return jnp.stack([radius * jnp.sin(eastward), north, -down])


def _as_haversine(rows: Rows) -> Metric:
    if rows.d != 2:
        raise ValueError(
            f"x has {rows.d} columns, but metric='haversine' needs two: latitude and longitude."
        )
    if is_readable(rows) and (np.abs(present_rows(rows)) > 2.001 * np.pi).any():
        warn("metric='haversine' takes radians, but x looks like degrees. Use np.radians(x).")
    return Metric(None, "haversine", origin=_first_present(rows))


@jit
def _first_present(rows: Rows) -> Array:
    return lax.stop_gradient(with_stand_ins(rows)[0][jnp.argmax(rows.present)])


def _as_whitened(covariance: Array | None, rows: Rows, is_diagonal: bool) -> Metric:
    if covariance is not None and covariance.shape not in ((rows.d,), (rows.d, rows.d)):
        raise ValueError(
            f"covariance has shape {covariance.shape}, but x has {rows.d} columns. Pass a square "
            "matrix of that size, or a variance for each."
        )
    given = None if covariance is None else as_type(covariance, rows.dtype)
    if is_diagonal:
        metric, is_flat = _standardized(rows, given)
        for column in np.flatnonzero(is_flat)[:1] if is_concrete(is_flat) else ():
            raise ValueError(
                "metric='seuclidean' divides by each column's variance, but that of column "
                f"{name_of(rows.columns, column)} is not positive and finite. Drop that column."
            )
        return metric
    metric, refused = _mahalanobis(rows, given)
    if is_concrete(refused) and refused:
        raise ValueError(
            "The covariance of the Mahalanobis metric is not symmetric, or is singular to "
            "rounding. Drop constant and dependent columns, pass Mahalanobis(covariance) with a "
            "ridge, or use float64."
        )
    return metric


@jit
def _standardized(rows: Rows, variances: Array | None) -> tuple[Metric, Array]:
    """Return the metric "seuclidean", and flag the columns of valid rows that it must refuse."""
    valid, magnitude = check_values(rows, least_rows=1)
    rows = rows.replace(scale=safe_scale(magnitude) if variances is None else None)
    origin, spread = column_moments(rows)
    if variances is None:
        variances = spread * (rows.mass / _freedom(rows))
    is_sound = (variances > 0) & (variances < jnp.inf)
    factors = jnp.where(is_sound, rows.scaled(lax.rsqrt(variances)), jnp.nan)
    return Metric(None, "seuclidean", factors, rows.unscaled(origin)), valid & ~is_sound


def _freedom(rows: Rows) -> Array:
    """Return the divisor of a sample's variance, which is n - 1 for rows of weight 1."""
    return rows.weights.sum() - jnp.minimum(rows.weights.max(), 1)


@jit
def _mahalanobis(rows: Rows, covariance: Array | None) -> tuple[Metric, Array]:
    """Return the metric, and whether the rows are valid but the covariance must be refused."""
    valid, magnitude = check_values(rows, least_rows=1)
    rows = rows.replace(scale=safe_scale(magnitude) if covariance is None else None)
    origin = column_means(rows)
    if covariance is None:
        covariance = scatter_matrix(rows, origin) / _freedom(rows)
    lower, whitener = cholesky_and_inverse(covariance[None])
    deviations, eps = jnp.sqrt(diagonal(covariance)), jnp.finfo(rows.dtype).eps
    sound = (diagonal(lower[0]) > jnp.sqrt(_SINGULAR_EPSILONS * eps) * deviations).all()
    sound &= (
        jnp.abs(covariance - covariance.T) <= _MOST_ASYMMETRY * jnp.outer(deviations, deviations)
    ).all()
    whitener = jnp.where(sound, rows.scaled(whitener[0]), jnp.nan)
    return Metric(None, "mahalanobis", whitener, rows.unscaled(origin)), valid & ~sound
