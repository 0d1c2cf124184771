"""The lowest eigenpairs of (D - A) f = λ M f, for a diagonal mass M.

They are found as those of L = M^-½ (D - A) M^-½. Each connected component gives an eigenvector of
eigenvalue 0, which is written down, not computed: a solver would return any mix of them.
"""

import dataclasses
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from emjax._base.linalg import matmul, orthonormal_columns, symmetric_eigen
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup
from emjax._base.status import Status, set_status
from emjax._engine.loop import Run, Stopping
from emjax._engine.problem import Problem, Start
from emjax._engine.solver import Solver, State
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.graph import (
    Graph,
    at_links,
    chebyshev,
    components_of,
    degrees_of,
    multiplier,
)
from emjax._kernels.random.keys import normals, row_keys

_LOG_GAIN = 8.0  # the most that one filter favours the lowest eigenvector; float32 keeps the rest
_MOST_DEGREE = 400
_FAINT = 1e-6  # of the mean degree


class Spectrum(NamedTuple):
    """This holds eigenvalues, (k,), their eigenfunctions, (n, k), and how the solver ended.

    Each function has a mean square of 1, when the rows are weighted by their mass.
    """

    values: Array
    functions: Array
    n_connected_components: Array
    n_iter: Array
    status: Array


@dataclasses.dataclass(frozen=True)
class _Laplacian:
    """This is a graph's Laplacian, scaled to eigenvalues from 0 to 1, with its null vectors."""

    graph: Graph
    multiply: Partial
    diagonal: Array
    null: Array

    def times(self, vectors: Array) -> Array:
        return self.diagonal[:, None] * vectors - self.multiply(vectors)

    def deflated(self, vectors: Array) -> Array:
        return vectors - matmul(self.null, matmul(self.null.T, vectors))


def lowest_eigenpairs(
    key: Array,
    graph: Graph,
    k: int,
    normalized: bool,
    dense: bool,
    stopping: Stopping,
    valid: Array,
) -> Spectrum:
    weights, degrees = graph.weights, degrees_of(graph)
    usual = quotient(degrees.sum(), weights.sum(), 1) * weights
    linked = degrees > jnp.finfo(degrees.dtype).tiny * 2**20
    unlinked = jnp.where(usual > 0, usual, weights)
    mass = jnp.where(linked, degrees, unlinked) if normalized else weights
    null, count = _null_vectors(graph, mass, k)
    roots, diagonal = jnp.sqrt(quotient(jnp.ones_like(mass), mass)), quotient(degrees, mass)
    bound = jnp.where(diagonal.max() > 0, 2 * diagonal.max(), 1)
    entries = graph.values * roots[:, None] * at_links(graph, roots) / bound
    scaled = dataclasses.replace(graph, values=entries)
    # An absent row is given the top eigenvalue.
    diagonal = jnp.where(weights > 0, diagonal / bound, 1)
    laplacian = _Laplacian(scaled, multiplier(scaled), diagonal, null)

    if dense:
        values, vectors = _directly(laplacian, k)
        n_iter, status = jnp.int32(0), set_status(jnp.int32(0), ~valid, Status.INVALID_INPUT)
    else:
        rows = Rows(weights[:, None], weights)
        wanted = dataclasses.replace(stopping, max_iter=jnp.where(k > count, stopping.max_iter, 0))
        problem = Problem(key, rows, Start(), k, stopping=wanted, valid=valid)
        solver = _Filters(laplacian, k - count)
        values, vectors, n_iter, status = solver.result(solver.run(key, problem), problem)
    index = jnp.arange(k, dtype=jnp.int32) - count
    values = jnp.where(index < 0, 0, jnp.maximum(lookup(values, index), 0) * bound)
    vectors = jnp.where(index[None] < 0, null, lookup(vectors.T, index).T)
    functions = vectors * roots[:, None] * jnp.sqrt(mass.sum())
    if normalized:
        # Dividing by a faint row's degree magnifies its error. Its neighbours' mean is sound.
        faint = linked & (degrees < _FAINT * usual)
        sound = jnp.where(faint, 0, jnp.sqrt(mass))[:, None]
        shares = bound * roots * laplacian.multiply(sound)[:, 0]
        faint &= shares > 0.5  # a cluster that is faint as a whole is no such case
        pulls = laplacian.multiply(jnp.where(faint[:, None], 0, vectors))
        means = pulls * (bound * roots * jnp.sqrt(mass.sum()))[:, None]
        functions = jnp.where(faint[:, None] & (index >= 0)[None], means, functions)
    peaks = jnp.take_along_axis(functions, jnp.abs(functions).argmax(0, keepdims=True), 0)
    return Spectrum(values, jnp.where(peaks < 0, -functions, functions), count, n_iter, status)


def _null_vectors(graph: Graph, mass: Array, k: int) -> tuple[Array, Array]:
    """Return the Laplacian's null vectors, (n, k), and the number of connected components.

    There is a unit vector for each of the k heaviest components, and zeros if they run out.
    """
    roots = components_of(graph)
    sizes = sum_by_label(graph.weights, roots, len(roots))
    heaviest, chosen = lax.top_k(sizes, k)
    members = (roots[:, None] == chosen[None]) & (heaviest > 0)[None]
    masses = jnp.where(members, mass[:, None], 0)
    return jnp.sqrt(quotient(masses.T, masses.sum(0))).T, (sizes > 0).sum(dtype=jnp.int32)


def _directly(laplacian: _Laplacian, k: int) -> tuple[Array, Array]:
    raised = jnp.where(laplacian.graph.weights > 0, laplacian.diagonal, 2)
    matrix, null = jnp.diag(raised) - laplacian.graph.dense(sys.maxsize), laplacian.null
    values, vectors = symmetric_eigen(matrix + 2 * matmul(null, null.T))
    return values[:k], vectors[:, :k]


@dataclasses.dataclass(frozen=True)
class _Filters(Solver[Problem]):
    """Subspace iteration with Chebyshev filters (Zhou, Saad, Tiago and Chelikowsky, 2006).

    Graphs of rows have eigenvalues crowded near 0. A filter gets through those with matrix products
    alone, and orthogonalises once in many, where LOBPCG does at each. The model is a block of
    eigenvalues and vectors, of which the first `wanted` must converge.
    """

    laplacian: _Laplacian
    wanted: Array

    def start(self, key: Array, problem: Problem) -> State:
        k, rows, weights = problem.k, problem.rows, self.laplacian.graph.weights
        width = min(rows.n, -(-(k + max(4, k // 2)) // 8) * 8)
        noise = jax.vmap(lambda key: normals(key, (width,), weights.dtype))(row_keys(key, rows))
        pairs = jnp.full(width, 0.25, weights.dtype), jnp.sign(weights)[:, None] * noise
        return State(pairs, valid=problem.valid)

    def step(self, state: State, problem: Problem) -> State:
        laplacian, (values, vectors) = self.laplacian, state.model
        width, eps = len(values), jnp.finfo(values.dtype).eps
        vectors = laplacian.deflated(_filtered(laplacian, vectors, values[-1]))
        basis = laplacian.deflated(orthonormal_columns(vectors))
        images = laplacian.times(basis)
        # A block wider than the space that is left has columns that are not whole.
        lost = jnp.eye(width, dtype=basis.dtype) - matmul(basis.T, basis)
        lost = jnp.where(jnp.abs(lost) > 1e-3, lost, 0)
        values, turn = symmetric_eigen(matmul(basis.T, images) + lost)
        vectors = matmul(basis, turn)
        errors = jnp.linalg.norm(matmul(images, turn) - vectors * values[None], axis=0)
        # The error over the distance to the unwanted eigenvalues bounds a vector's angle.
        small = errors <= problem.stopping.tol * jnp.maximum(values[-1] - values, values) + 16 * eps
        settled = (small | (jnp.arange(width, dtype=jnp.int32) >= self.wanted)).all()
        return State((values, vectors), values[0], converged=settled)

    def result(self, run: Run, problem: Problem) -> tuple[Array, Array, Array, Array]:
        (values, vectors), valid = run.model, problem.valid
        # If the whole block is within rounding of 0, any mix of it passes the test in `step`.
        is_lost = values[-1] < 160 * jnp.finfo(values.dtype).eps
        status = set_status(run.status, valid & is_lost, Status.MAX_ITER)
        status = set_status(status, valid & (self.wanted <= 0), Status.CONVERGED)
        return values, vectors, run.n_iter, status


def _filtered(laplacian: _Laplacian, vectors: Array, edge: Array) -> Array:
    """Apply the Chebyshev polynomial that is small on the eigenvalues from `edge` to 1."""
    edge = jnp.clip(edge, 64 * jnp.finfo(edge.dtype).eps, 0.9)
    degree = jnp.clip(_LOG_GAIN / (2 * jnp.arctanh(jnp.sqrt(edge))), 2, _MOST_DEGREE)
    diagonal, rounds = laplacian.diagonal - (1 + edge) / 2, (degree // 2).astype(jnp.int32)
    return chebyshev(laplacian.multiply, diagonal, 2 / (1 - edge), rounds, vectors)
