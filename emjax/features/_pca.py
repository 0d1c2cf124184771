"""Principal components, of dense or sparse rows."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import jit
from emjax._base.linalg import matmul, orthonormal_columns, symmetric_eigen
from emjax._base.records import all_finite, is_concrete, nan_unless, quotient, record
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.sparse import Sparse
from emjax._base.status import ConvergenceWarning, Status, warn
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Stopping, as_stopping, iterate
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_count, check_model
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.columns import Model
from emjax._inputs.errors import raise_unless
from emjax._kernels.centers.sums import column_means, inertia_and_counts, scatter_matrix
from emjax._kernels.random.keys import hashed
from emjax._kernels.sparse.products import product, weighted_sums
from emjax._kernels.validity import check_values, safely_scaled

_MOST_DIRECT = 1024  # columns; up to so many, the covariance of dense rows is factored whole
_SPARE = 8  # vectors beside the wanted ones, which hasten the iterations
_MAX_ITER, _TOL = 100, 1e-3


@record
class PCA(Model):
    """The map x → (x - mean) @ componentsᵀ.

    Attributes:
        mean: (d,).
        components: Orthonormal rows, (k, d), each with its largest entry positive.
        variances: Those of the rows along each, descending, (k,), with the divisor n - 1.
        total_variance: The sum of the variances of all columns.
    """

    mean: Array
    components: Array
    variances: Array
    total_variance: Array

    @property
    def shares(self) -> Array:
        """The share of the total variance that each component explains, (k,)."""
        return quotient(self.variances, self.total_variance)


def fit_pca(x: Data, k: int, *, sample_weight: Data | None = None, progress: bool = False) -> PCA:
    """The k leading solutions of C v = λ v, for the covariance C of the rows x, (n, d).

    Sparse rows are centred too, but never made dense: memory is O(entries + (n + d)·k). For
    them, and beyond 1024 columns, C is not formed: LOBPCG (Knyazev, 2001) runs until each
    ‖C v - λ v‖ is below λ / 1000.

    Args:
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        progress: Whether to show a bar for those iterations.

    Examples:
        >>> from emjax import features
        >>> pca = features.fit_pca([[-3, 0], [3, 0], [0, -1], [0, 1]], 1)
        >>> pca.variances.tolist(), round(float(pca.shares[0]), 3)
        ([6.0], 0.9)
    """
    rows, k = as_rows(x, sample_weight, sparse=True), as_count(k, "k")
    if k > min(rows.n, rows.d):
        raise ValueError(f"k={k} is more than x's {rows.n} rows or {rows.d} columns. Lower it.")
    stopping = as_stopping(_MAX_ITER, _TOL, False, rows.dtype, progress)
    work = Work(in_passes=rows.is_sparse)
    pca, valid, converged = launch(_fit, work, rows, stopping, progress=progress, k=k)
    raise_unless(valid, rows)
    if is_concrete(converged) and not converged:
        warn("The last components did not converge. Lower k, or use float64.", ConvergenceWarning)
    return pca


def project(model: PCA, x: Data, *, sample_weight: Data | None = None) -> Array:
    """(x - mean) @ componentsᵀ, (n, k), for dense or sparse rows x, (n, d); 0 for an absent row.

    Examples:
        >>> from emjax import features
        >>> features.project(features.fit_pca([[1, 5], [3, 5]], 1), [[6, 0]]).tolist()
        [[4.0]]
    """
    check_model(model, PCA)
    like, columns = model.components, model.columns
    return _project(model, as_rows(x, sample_weight, like=like, columns=columns, sparse=True))


@checked
def _project(model: PCA, rows: Rows) -> tuple[Array, Array]:
    scores = rows.masked(_centered_product(rows, model.mean, model.components))
    valid = check_values(rows)[0] & all_finite(scores)
    return nan_unless(valid, scores), valid


def _centered_product(rows: Rows, mean: Array, directions: Array) -> Array:
    x = rows.scaled(rows.cleared().x)
    if isinstance(x, Sparse):
        return product(x, directions) - matmul(directions, mean)[None]
    return matmul(x - mean[None], directions.T)


@functools.partial(jit, static_argnames="k")
def _fit(rows: Rows, stopping: Stopping, k: int) -> tuple[PCA, Array, Array]:
    # The variances of a sample have the divisor n - 1, if weights count as copies.
    share = 1 - quotient(jnp.minimum(rows.weights.max(), 1), rows.weights.sum())
    rows, valid = safely_scaled(with_safe_weights(rows)[0], 1)
    mean, converged = column_means(rows), jnp.bool_(True)
    times = functools.partial(_covariance_times, rows, mean)
    if rows.d > (0 if rows.is_sparse else _MOST_DIRECT) + 3 * (k + _SPARE):
        values, vectors, converged = _lobpcg(times, rows.d, k, stopping, valid)
    else:
        everything = jnp.eye(rows.d, dtype=rows.dtype)
        matrix = times(everything) if rows.is_sparse else scatter_matrix(rows, mean) / rows.mass
        values, vectors = _leading(matrix, k)
    largest = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(1)[:, None], 1)
    total = inertia_and_counts(rows, mean[None], None)[0] / rows.mass
    spreads = (rows.unscaled(quotient(each, share), 2) for each in (jnp.maximum(values, 0), total))
    pca = PCA(rows.unscaled(mean), vectors * jnp.sign(largest), *spreads, columns=rows.columns)
    valid &= all_finite(pca)
    return nan_unless(valid, pca), valid, converged


def _covariance_times(rows: Rows, mean: Array, vectors: Array) -> Array:
    """Multiply vectors, (b, d), by the covariance of the rows, without forming it."""
    scores = (_centered_product(rows, mean, vectors) * (rows.weights / rows.mass)[:, None]).T
    x = rows.scaled(rows.cleared().x)
    if isinstance(x, Sparse):
        return weighted_sums(x, scores) - scores.sum(1, keepdims=True) * mean[None]
    return matmul(scores, x - mean[None])


def _leading(matrix: Array, k: int) -> tuple[Array, Array]:
    """Return a symmetric matrix's k largest eigenvalues, descending, and their vectors, (k, d)."""
    values, vectors = symmetric_eigen(matrix)
    return values[::-1][:k], vectors.T[::-1][:k]


def _lobpcg(
    times: Callable[[Array], Array], d: int, k: int, stopping: Stopping, valid: Array
) -> tuple[Array, Array, Array]:
    """Do as `_leading` does for the matrix that `times` applies, and say if that converged."""
    size, dtype = k + _SPARE, stopping.tol.dtype

    def step(span: Array, memory: Array) -> tuple[Array, Array, Array, Array]:
        basis = orthonormal_columns(span.T).T
        images = times(basis)
        values, mixing = _leading(matmul(images, basis.T), size)
        vectors = matmul(mixing, basis)
        residuals = quotient(matmul(mixing, images) - values[:, None] * vectors, values[0])
        allowed = stopping.tol * quotient(values, values[0]) + 8 * jnp.finfo(dtype).eps
        is_done = (jnp.linalg.norm(residuals, axis=1) <= allowed)[:k].all()
        # The step that was just taken is the part of the vectors outside the span of the last.
        taken = matmul(mixing[:, size:], basis[size:])
        return jnp.vstack([vectors, residuals, taken]), values, values[:k].sum(), is_done

    bits = hashed(lax.iota(np.uint32, 3 * size * d) + 1).reshape(3 * size, d)
    start = (bits >> 8).astype(dtype) / 2**24 - 0.5
    run = iterate(step, start, jnp.zeros(size, dtype), stopping, valid)
    return run.memory[:k], run.model[:k], run.status == Status.CONVERGED.value
