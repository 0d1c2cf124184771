"""Soft k-means: every row is shared among the centres, by rᵢⱼ ∝ exp(-β ‖xᵢ - cⱼ‖²).

It is EM for equal Gaussians of variance 1/(2β), and becomes Lloyd's algorithm as β grows.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax import kmeans
from emjax._base.control import scan
from emjax._base.fits import Restarted
from emjax._base.records import Size, all_finite, choose, nan_unless, per_row, record, static
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve
from emjax._engine.implicit import FixedPoint
from emjax._engine.loop import Run, as_stopping
from emjax._engine.problem import Problem
from emjax._engine.queries import checked, checked_by_row
from emjax._engine.solver import State
from emjax._inputs.arguments import as_count, as_positive
from emjax._inputs.arrays import Data
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import squared_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.soft import soft_shares, soft_sums
from emjax._kernels.centers.sums import mean_square
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import normals, solver_key
from emjax.kmeans import KMeans
from emjax.kmeans.internal import (
    DISTINCT_ROWS,
    CenterSolver,
    Init,
    Lloyd,
    ScaledProblem,
    as_problem,
    first_model,
    in_safe_units,
    moved_to_means,
    revive_empty,
    rows_for,
)

__all__ = [
    "SoftKMeans",
    "SoftKMeansFit",
    "assign",
    "fit",
    "init",
    "predict_proba",
    "step",
    "unroll",
]


_JITTER = 0.01  # of the width 1/√β; it lets centres that have merged part again


@record
class SoftKMeans(KMeans):
    """A k-means model with a stiffness, `beta`; its `counts` are sums of responsibilities."""

    beta: Array


@record
class SoftKMeansFit(Restarted):
    """The result of `soft_kmeans.fit`; as `KMeansFit`, with `free_energy` for the inertia.

    Attributes:
        free_energy: -Σᵢ wᵢ log Σⱼ exp(-β ‖xᵢ - cⱼ‖²) / β, which tends to the inertia as β grows.
    """

    model: SoftKMeans
    labels: Array = per_row()
    free_energy: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    @property
    def objective(self) -> Array:
        """The `free_energy`, which the fit minimised. Lower is better."""
        return self.free_energy


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    beta: ArrayLike,
    init: Init = "overcluster",
    sample_weight: Data | None = None,
) -> SoftKMeans:
    """The centres that `fit` starts from for rows x, (n, d), with the stiffness `beta`.

    Examples:
        >>> import jax
        >>> from emjax import soft_kmeans
        >>> soft_kmeans.init(jax.random.key(0), [0, 1, 8, 9], 2, beta=0.5)
        SoftKMeans(centers=float32[2,1], counts=float32[2], beta=0.5)
    """
    problem = as_problem(key, x, k, init, sample_weight)
    beta = jnp.asarray(as_positive(beta, "beta", problem.rows.dtype))
    model = first_model(Lloyd(), problem)
    return SoftKMeans(model.centers, model.counts, beta, columns=model.columns)


assign = kmeans.assign


def predict_proba(model: SoftKMeans, x: Data, *, sample_weight: Data | None = None) -> Array:
    """The shares rᵢⱼ = softmaxⱼ(-β ‖xᵢ - cⱼ‖²), (n, k), of rows x, (n, d).

    Examples:
        >>> import jax
        >>> from emjax import soft_kmeans
        >>> model = soft_kmeans.init(jax.random.key(0), [0, 2], 2, beta=1)
        >>> soft_kmeans.predict_proba(model, [1]).tolist()
        [[0.5, 0.5]]
    """
    return _predict_proba(model, rows_for(model, x, sample_weight, SoftKMeans, pad=True))


def step(model: SoftKMeans, x: Data, *, sample_weight: Data | None = None) -> SoftKMeans:
    """One update from rows x, (n, d): cⱼ = Σᵢ wᵢ rᵢⱼ xᵢ / Σᵢ wᵢ rᵢⱼ.

    Examples:
        >>> import jax
        >>> from emjax import soft_kmeans
        >>> model = soft_kmeans.init(jax.random.key(0), [0, 9], 2, beta=9, init=[0, 9])
        >>> soft_kmeans.step(model, [0, 1, 8, 9]).centers.tolist()
        [[0.5], [8.5]]
    """
    return unroll(model, x, 1, sample_weight=sample_weight)


def unroll(
    model: SoftKMeans, x: Data, steps: int, *, sample_weight: Data | None = None
) -> SoftKMeans:
    """Exactly `steps` calls of `step` on rows x, (n, d), differentiable in the start as well.

    Unlike that of `fit`, the derivative follows the steps: it is exact far from convergence, and
    its memory grows with them.

    Examples:
        >>> import jax
        >>> from emjax import soft_kmeans
        >>> model = soft_kmeans.init(jax.random.key(0), [0, 9], 2, beta=9, init=[0, 9])
        >>> soft_kmeans.unroll(model, [0, 1, 8, 9], 3).centers.tolist()
        [[0.5], [8.5]]
    """
    return _unroll(
        model, rows_for(model, x, sample_weight, SoftKMeans), Size(as_count(steps, "steps"))
    )


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    beta: ArrayLike,
    anneal_steps: int = 0,
    init: Init = "overcluster",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-6,
    history: bool = False,
    progress: bool = False,
) -> SoftKMeansFit:
    """Find k centres for rows x, (n, d), that minimise -Σᵢ wᵢ log Σⱼ exp(-β ‖xᵢ - cⱼ‖²) / β.

    The other arguments are those of `kmeans.fit`. The fit has derivatives in x, the weights and β,
    which are those of its fixed point.

    Args:
        beta: The stiffness, in units of 1/x². Centres closer than about 1/√β merge.
        anneal_steps: How many updates to make first, while β rises geometrically from 1 over the
            total variance. The result then depends less on the start. They are not in `n_iter`.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import soft_kmeans
        >>> fit = soft_kmeans.fit(jax.random.key(0), [0, 1, 8, 9], 2, beta=2, anneal_steps=20)
        >>> sorted(fit.model.centers.round(3).tolist())
        [[0.5], [8.5]]
    """
    problem = as_problem(key, x, k, init, sample_weight)
    dtype = problem.rows.dtype
    solver = _Soft(as_positive(beta, "beta", dtype), as_count(anneal_steps, "anneal_steps", 0))
    return solve(solver, problem, as_stopping(max_iter, tol, history, dtype, progress), n_init)


def _advance(rows: Centered, centers: Array, beta: Array) -> tuple[KMeans, Array]:
    """Return the next model, and the free energy of the given centres."""
    sums, energy = soft_sums(rows, centers, beta)
    return moved_to_means(centers, sums), energy


@tuned
def _all_shares(tuning: Tuning, rows: Rows, centers: Array, beta: Array) -> Array:
    def visit(part: Rows) -> Array:
        return soft_shares(squared_distances(tuning, part, centers), beta)[0].T

    return map_blocks(visit, rows, block=tuning.block(3 * len(centers) + rows.d))


@checked_by_row
def _predict_proba(model: SoftKMeans, rows: Rows) -> tuple[Array, Array]:
    scaled, rows, valid = in_safe_units(model, rows)
    return _all_shares(rows, scaled.centers, rows.unscaled(model.beta, 2)), valid


@checked
def _unroll(model: SoftKMeans, rows: Rows, steps: Size) -> tuple[SoftKMeans, Array]:
    scaled, rows, valid = in_safe_units(model, rows.cleared(), least_rows=1)
    rows, factor = with_safe_weights(rows)
    beta = rows.unscaled(model.beta, 2)
    moved, _ = scan(lambda last, _: _advance(rows, last.centers, beta), scaled, length=steps)
    model = SoftKMeans(rows.unscaled(moved.centers), moved.counts / factor, model.beta)
    valid &= all_finite(model)
    return nan_unless(valid, model), valid


def _annealed(key: Array, model: KMeans, rows: Centered, beta: Array, steps: int) -> KMeans:
    # Below half of this stiffness, all centres merge into the mean.
    gentlest = jnp.minimum(beta, 1 / mean_square(rows))

    def cool(model: KMeans, stage: tuple[Array, Array]) -> tuple[KMeans, None]:
        beta, key = stage
        noise = normals(key, model.centers.shape, rows.dtype)
        return _advance(rows, model.centers + _JITTER * noise / jnp.sqrt(beta), beta)[0], None

    stages = gentlest * (beta / gentlest) ** (jnp.arange(1, steps + 1, dtype=rows.dtype) / steps)
    return scan(cool, model, (stages, jax.random.split(key, steps)))[0]


@record
class _Soft(CenterSolver[ScaledProblem]):
    """EM for the centres. `beta` is in the caller's units."""

    beta: Array
    anneal_steps: int = static()

    def start(self, key: Array, problem: ScaledProblem) -> State:
        model, rows, beta = self.seed(key, problem), problem.rows, self._scaled_beta(problem)
        valid = all_finite(model) & (beta > 0)
        if problem.start.method not in DISTINCT_ROWS:
            stranded = (_advance(rows, model.centers, beta)[0].counts == 0).any()
            # Copies of one centre get equal shares of every row, and so would never part.
            firsts = nearest(Rows(model.centers).about(rows.origin), model.centers)
            stranded |= (firsts != jnp.arange(problem.k, dtype=jnp.int32)).any()
            model = choose(stranded, revive_empty(model, rows), model)
        if self.anneal_steps:
            model = _annealed(solver_key(key), model, rows, beta, self.anneal_steps)
        return State(model, valid=valid)

    def step(self, state: State, problem: ScaledProblem) -> State:
        moved, energy = _advance(problem.rows, state.model.centers, self._scaled_beta(problem))
        return State(moved, energy, converged=problem.settled(state.model, moved))

    def result(self, run: Run, problem: ScaledProblem) -> tuple[SoftKMeansFit, tuple[Array]]:
        rows, centers = problem.rows, run.model.centers
        following, cost = _advance(rows, centers, self._scaled_beta(problem))
        energy, history = problem.in_given_units((cost, run.history))
        model = SoftKMeans(rows.unscaled(centers), following.counts / problem.factor, self.beta)
        labels = nearest(rows, centers)
        return SoftKMeansFit(model, labels, energy, run.n_iter, run.status, history), (cost,)

    def _scaled_beta(self, problem: ScaledProblem) -> Array:
        return problem.rows.unscaled(self.beta, 2)

    def _work(self, problem: Problem) -> Work:
        return Work()

    @staticmethod
    def _fixed_point(fit: Any) -> FixedPoint:
        def describe(centers: Array, problem: Problem, solver: _Soft, *_: Any) -> SoftKMeansFit:
            """Return the fit at these centres, except that its model is one step further on."""
            scaled = solver.scaled(problem.replace(rows=problem.rows.cleared()))
            rows, stopped = scaled.rows, jax.lax.stop_gradient(centers)
            centers = rows.scaled(choose(fit.model.counts > 0, centers, stopped))
            moved, cost = _advance(rows, centers, solver._scaled_beta(scaled))
            counts = moved.counts / scaled.factor
            model = SoftKMeans(rows.unscaled(moved.centers), counts, solver.beta)
            return dataclasses.replace(fit, model=model, free_energy=scaled.in_given_units(cost))

        return FixedPoint(
            fit.model.centers, lambda *given: describe(*given).model.centers, describe
        )
