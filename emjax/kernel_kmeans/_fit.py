"""The public functions of kernel k-means."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.linalg import matmul
from emjax._base.records import all_finite, nan_unless, record, static
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.status import succeeded
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve, solve_quietly
from emjax._engine.loop import Run, as_stopping
from emjax._engine.predict import predicts
from emjax._engine.problem import Problem, make_problem, resolve_init
from emjax._engine.queries import checked, checked_by_row
from emjax._engine.solver import Solver, State
from emjax._inputs.arguments import MAX_MEMORY, as_count, check_memory, check_model
from emjax._inputs.arrays import Data, as_labels, as_rows, as_square, labels_in_range
from emjax._inputs.columns import columns_of
from emjax._inputs.errors import raise_unless
from emjax._kernels.blocks import map_blocks
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import solver_key
from emjax._kernels.random.kmeans_plus_plus import spread_rows, trial_of
from emjax._kernels.random.sampling import random_labels
from emjax._kernels.short_axis import first_minimum, least
from emjax._kernels.validity import check_values, with_stand_ins
from emjax.kernel_kmeans._kernels import Kernel, KernelName, as_kernel
from emjax.kernel_kmeans._model import KernelKMeans, KernelKMeansFit
from emjax.kernel_kmeans._space import FeatureSpace, choose_landmarks, embed, scores

Init = str | Data | KernelKMeans | Callable[..., Data | KernelKMeans]

_STARTS = ("k-means++", "random-partition")


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    kernel: KernelName = "rbf",
    gamma: ArrayLike | None = None,
    degree: int = 3,
    coef0: ArrayLike = 1.0,
    n_landmarks: int | None = None,
    init: Init = "k-means++",
    sample_weight: Data | None = None,
    max_memory: int = MAX_MEMORY,
) -> KernelKMeans:
    """The model that `fit` starts from: the means of φ(xᵢ) over a first partition of x, (n, d).

    Examples:
        >>> import jax
        >>> from emjax import kernel_kmeans
        >>> kernel_kmeans.init(jax.random.key(0), [0, 1, 8, 9], 2).coefficients.shape
        (2, 4)
    """
    rows = as_rows(x, sample_weight, columns=columns_of(init))
    function = as_kernel(kernel, gamma, degree, coef0, rows.dtype)
    rows, m = _shaped(rows, function, n_landmarks, max_memory)
    problem = make_problem(key, rows, k, init, _STARTS, _as_start)
    result = solve_quietly(_Solver(function, m), problem, as_stopping(0, 0, False, rows.dtype), 1)
    raise_unless(succeeded(result.status), rows, problem.k)
    return result.model


@predicts(KernelKMeans)
def assign(model: KernelKMeans, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Label rows x, (q, d), by argminⱼ ‖φ(xᵢ) - cⱼ‖²: (q,).

    With a precomputed kernel, x is (q, n): the kernel with the n rows that were fitted.

    Examples:
        >>> import jax
        >>> from emjax import kernel_kmeans
        >>> model = kernel_kmeans.init(jax.random.key(0), [0, 1, 8, 9], 2, init=[0, 0, 1, 1])
        >>> kernel_kmeans.assign(model, [2, 7]).tolist()
        [0, 1]
    """
    check_model(model, KernelKMeans)
    like = model.coefficients if model.landmarks is None else model.landmarks
    rows = as_rows(x, sample_weight, like=like, columns=model.columns, pad=like.size)
    return _assign(model, rows)


def refit(
    model: KernelKMeans,
    x: Data,
    labels: Data,
    *,
    sample_weight: Data | None = None,
    max_memory: int = MAX_MEMORY,
) -> KernelKMeans:
    """Set cⱼ to the weighted mean of φ(xᵢ) over the rows of x, (n, d), with labelsᵢ = j.

    The kernel, and Nyström's landmarks, stay the model's. An empty cluster takes a far row.

    Examples:
        >>> import jax
        >>> from emjax import kernel_kmeans
        >>> x = [0, 1, 8, 9]
        >>> model = kernel_kmeans.init(jax.random.key(0), x, 2)
        >>> kernel_kmeans.refit(model, x, [0, 1, 1, 1]).counts.tolist()
        [1.0, 3.0]
    """
    check_model(model, KernelKMeans)
    m = None if model.whitener is None else len(model.whitener)
    rows = as_rows(x, sample_weight, like=model.landmarks, columns=model.columns)
    rows, _ = _shaped(rows, model.kernel, m, max_memory)
    return _refit(model, rows, as_labels(labels, rows, len(model.counts)))


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    kernel: KernelName = "rbf",
    gamma: ArrayLike | None = None,
    degree: int = 3,
    coef0: ArrayLike = 1.0,
    n_landmarks: int | None = None,
    init: Init = "k-means++",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    max_memory: int = MAX_MEMORY,
    history: bool = False,
    progress: bool = False,
) -> KernelKMeansFit:
    """Minimise Σᵢ wᵢ minⱼ ‖φ(xᵢ) - cⱼ‖², until it stops falling.

    The other arguments are those of `kmeans.fit`. Restarts share the kernel matrix, and local
    optima are many, so `n_init=None` takes 10 at any size.

    Args:
        x: Rows, (n, d), or a positive semi-definite kernel matrix, (n, n).
        kernel: "rbf", exp(-γ ‖a - b‖²); "polynomial", (γ a·b + coef0)^degree; "precomputed"; or a
            JAX function from two rows to a number.
        gamma: By default 4 over the total variance for "rbf", and 1 over the mean of ‖x‖² for
            "polynomial". `model.kernel.gamma` holds the value.
        n_landmarks: Keep the centres in the span of this many random rows (Nyström), which needs
            n x n_landmarks memory. None is exact, and needs n x n.
        init: "k-means++", "random-partition", labels of shape (n,), a model, or a function
            `init(key, x, k)` that returns either.
        max_memory: The most bytes that the kernel matrix may take.
        progress: Whether to show a bar.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from emjax import kernel_kmeans
        >>> angles = jnp.linspace(0, 2 * jnp.pi, 50, endpoint=False)
        >>> ring = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
        >>> labels = kernel_kmeans.fit(jax.random.key(0), jnp.vstack([ring, 4 * ring]), 2).labels
        >>> bool((labels[:50] != labels[50:]).all())
        True
    """
    rows = as_rows(x, sample_weight, columns=columns_of(init))
    function = as_kernel(kernel, gamma, degree, coef0, rows.dtype)
    rows, m = _shaped(rows, function, n_landmarks, max_memory)
    problem = make_problem(key, rows, k, init, _STARTS, _as_start)
    stopping = as_stopping(max_iter, 0, history, rows.dtype, progress)
    return solve(_Solver(function, m), problem, stopping, 10 if n_init is None else n_init)


def _as_start(given: Data | KernelKMeans, rows: Rows, k: int) -> Array:
    if isinstance(given, KernelKMeans):
        given = assign(given, rows.x, sample_weight=rows.weight)
    return as_labels(given, rows, k)


def _shaped(
    rows: Rows, kernel: Kernel, n_landmarks: int | None, max_memory: int
) -> tuple[Rows, int | None]:
    if n_landmarks is None:
        alternative = "approximate the kernel by Nyström's method, with n_landmarks=500 or so"
        check_memory((rows.n, rows.n), rows.dtype, max_memory, alternative)
        return as_square(rows, "kernel") if kernel.kind == "precomputed" else rows, None
    if kernel.kind == "precomputed":
        raise ValueError("n_landmarks saves nothing with kernel='precomputed'. Leave it out.")
    m = as_count(n_landmarks, "n_landmarks")
    check_memory((max(rows.n, m), m), rows.dtype, max_memory, "lower n_landmarks")
    return rows, m


@tuned
def _nearest_centers(tuning: Tuning, model: KernelKMeans, rows: Rows) -> Array:
    def visit(part: Rows) -> Array:
        table = part.x.T if model.landmarks is None else model.kernel(model.landmarks, part.x)
        return first_minimum(scores(model, matmul(model.coefficients, table)))

    x, usable = with_stand_ins(rows)
    block = tuning.block(4 * model.coefficients.shape[1])
    return jnp.where(usable, map_blocks(visit, Rows(x), block=block), -1)


@checked_by_row
def _assign(model: KernelKMeans, rows: Rows) -> tuple[Array, Array]:
    if model.landmarks is None:
        # The columns of rows that were absent may hold anything.
        rows = rows.replace(x=jnp.where((model.coefficients != 0).any(0)[None], rows.x, 0))
    return _nearest_centers(model, rows), check_values(rows)[0]


@checked
def _refit(model: KernelKMeans, rows: Rows, labels: Array) -> tuple[KernelKMeans, Array]:
    k, (rows, factor) = len(model.counts), with_safe_weights(rows)
    space = embed(rows, model.kernel, model.landmarks, model.whitener)
    costs = jnp.take_along_axis(space.means(labels, k)[1], labels[None], axis=0)[0]
    model, _ = space.means(space.filled(labels, costs, k), k)
    valid = check_values(rows, least_rows=1)[0] & labels_in_range(labels, rows, k)
    valid &= all_finite(model)
    return nan_unless(valid, dataclasses.replace(model, counts=model.counts / factor)), valid


@record
class _Embedded(Problem):
    """A problem whose rows are in the kernel's space; its weights were multiplied by `factor`."""

    _: dataclasses.KW_ONLY
    given: Problem
    space: FeatureSpace
    factor: Array


@record
class _Solver(Solver[_Embedded]):
    """Lloyd's algorithm in the kernel's space. Its model is the labels, and its memory the inertia.

    Attributes:
        n_landmarks: The size of Nyström's sample, or None for the exact kernel.
    """

    kernel: Kernel
    n_landmarks: int | None = static()
    convergence_remedy: ClassVar[str] = "Raise max_iter"

    def prepare(self, problem: Problem) -> _Embedded:
        (rows, factor), m = with_safe_weights(problem.rows), self.n_landmarks
        valid = check_values(rows, problem.k)[0] & self.kernel.valid
        kernel = self.kernel.suited_to(rows)
        nystrom = choose_landmarks(solver_key(problem.key), rows, kernel, m) if m else (None, None)
        fields = {"rows": rows, "space": embed(rows, kernel, *nystrom), "factor": factor}
        return problem.requiring(valid).extended(_Embedded, given=problem, **fields)

    def start(self, key: Array, problem: _Embedded) -> State:
        space, k, labels = problem.space, problem.k, resolve_init(problem.given, key, _as_start)
        if isinstance(labels, str) and labels == "random-partition":
            labels = random_labels(key, problem.given.rows, k)
        elif isinstance(labels, str):
            trial = trial_of(space.weights, space.distances_from_rows)
            seeds = spread_rows(key, space.weights, k, trial)
            labels = first_minimum(space.distances_from_rows(seeds))
        unknown = jnp.full((), jnp.inf, problem.rows.dtype)
        return State(labels, memory=unknown, valid=labels_in_range(labels, problem.rows, k))

    def step(self, state: State, problem: _Embedded) -> State:
        space, rows = problem.space, problem.rows
        _, distances = space.means(state.model, problem.k)
        costs = jnp.maximum(least(distances), 0)
        labels, inertia = (
            space.filled(first_minimum(distances), costs, problem.k),
            rows.total(costs),
        )
        unchanged = ~((labels != state.model) & rows.present).any()
        return State(labels, inertia, inertia, unchanged | ~(inertia < state.memory))

    def result(self, run: Run, problem: _Embedded) -> tuple[KernelKMeansFit, tuple[Array]]:
        rows, (model, distances) = problem.rows, problem.space.means(run.model, problem.k)
        total, labels = rows.total(jnp.maximum(least(distances), 0)), first_minimum(distances)
        if rows.is_weighted:
            labels = jnp.where(rows.present, labels, _nearest_centers(model, rows))
        sums = rows.total(jax.nn.one_hot(labels, problem.k, dtype=rows.dtype)), total, run.history
        counts, inertia, history = jax.tree.map(lambda value: value / problem.factor, sums)
        model = dataclasses.replace(model, counts=counts)
        return KernelKMeansFit(model, labels, inertia, run.n_iter, run.status, history), (total,)

    def _work(self, problem: Problem) -> Work:
        work = Work() if self.n_landmarks else Work.on_all_pairs(self.kernel.kind == "precomputed")
        if problem.start.given is not None:  # labels, which would need padding too
            work = work.replace(most_padded=0)
        return work.replace(restart_size=problem.k, remedy="Pass n_landmarks, or a lower one")
