"""Information-theoretic vector quantisation (Lehn-Schiøler, Hegde, Erdogmus and Principe, 2005).

Gaussians of one bandwidth on the rows make a density f, and on the centres a density g. The centres
minimise the Cauchy-Schwarz divergence, log(∫f² ∫g² / (∫fg)²): the rows attract them, and they repel
each other. So they follow the density of the data, where k-means also chases its outliers.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax import kmeans
from emjax._base.control import while_loop
from emjax._base.fits import Restarted
from emjax._base.records import all_finite, choose, nan_unless, per_row, record
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.status import succeeded
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve, solve_quietly
from emjax._engine.loop import Run, as_stopping
from emjax._engine.problem import Problem
from emjax._engine.queries import checked
from emjax._engine.solver import Solver, State
from emjax._inputs.arguments import as_positive
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._kernels.blocks import sum_blocks
from emjax._kernels.centers.distances import squared_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts, mean_square, shared_offsets
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum
from emjax.kmeans import KMeans
from emjax.kmeans.internal import (
    CenterSolver,
    Init,
    ScaledProblem,
    as_problem,
    at_centers,
    in_safe_units,
    revived,
    rows_for,
)

__all__ = ["ITVQ", "ITVQFit", "assign", "divergence", "fit", "init", "step"]


_HALVINGS = 12


@record
class ITVQ(KMeans):
    """A k-means model with the `bandwidth`, σ, of its Gaussians."""

    bandwidth: Array


@record
class ITVQFit(Restarted):
    """The result of `itvq.fit`; as `KMeansFit`, with `cost` for the inertia.

    Attributes:
        cost: The divergence less its term log ∫f², which is constant and takes n² work.
    """

    model: ITVQ
    labels: Array = per_row()
    cost: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    @property
    def objective(self) -> Array:
        """The `cost`, which the fit minimised. Lower is better."""
        return self.cost


assign = kmeans.assign


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    bandwidth: ArrayLike | None = None,
    init: Init = "k-means++",
    sample_weight: Data | None = None,
) -> ITVQ:
    """The centres of `kmeans.init` for rows x, (n, d), with the bandwidth σ as in `fit`.

    Examples:
        >>> import jax
        >>> from emjax import itvq
        >>> itvq.init(jax.random.key(0), [0, 1, 8, 9], 2, bandwidth=2)
        ITVQ(centers=float32[2,1], counts=float32[2], bandwidth=2)
    """
    problem = as_problem(key, x, k, init, sample_weight)
    rows = problem.rows
    solver = _ITVQ(_as_bandwidth(bandwidth, rows))
    result = solve_quietly(solver, problem, as_stopping(0, 0, False, rows.dtype), 1)
    raise_unless(succeeded(result.status), rows, problem.k, init=problem.start)
    return result.model


def step(model: ITVQ, x: Data, *, sample_weight: Data | None = None) -> ITVQ:
    """One update from rows x, (n, d): cⱼ moves by its attraction less its repulsion.

    That is the fixed-point rule for ∂D/∂cⱼ = 0, halved as often as the divergence needs to fall.

    Examples:
        >>> import jax
        >>> from emjax import itvq
        >>> x = [0, 1, 8, 9]
        >>> model = itvq.init(jax.random.key(0), x, 2, bandwidth=1)
        >>> bool(itvq.divergence(itvq.step(model, x), x) < itvq.divergence(model, x))
        True
    """
    return _step(model, rows_for(model, x, sample_weight, ITVQ))


def divergence(model: ITVQ, x: Data, *, sample_weight: Data | None = None) -> Array:
    """log(∫f² ∫g² / (∫fg)²) for rows x, (n, d); 0 if f = g. It takes n² work, in blocks.

    Examples:
        >>> import jax
        >>> from emjax import itvq
        >>> model = itvq.init(jax.random.key(0), [0, 9], 2, bandwidth=1)
        >>> abs(round(float(itvq.divergence(model, [0, 9])), 5))
        0.0
    """
    return _divergence(model, rows_for(model, x, sample_weight, ITVQ))


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    bandwidth: ArrayLike | None = None,
    init: Init = "k-means++",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 1000,
    tol: ArrayLike = 1e-6,
    history: bool = False,
    progress: bool = False,
) -> ITVQFit:
    """Find k centres for rows x, (n, d), that minimise log(∫f² ∫g² / (∫fg)²).

    The other arguments are those of `kmeans.fit`.

    Args:
        bandwidth: The standard deviation σ of the Gaussians. By default half the radius of one of
            k equal cells: the data's root-mean-square radius over 2·k^(1/d), with d at least 2.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import itvq
        >>> fit = itvq.fit(jax.random.key(0), [0, 1, 8, 9, 100], 2, bandwidth=1, init=[0, 9])
        >>> fit.model.centers.round(1).tolist()
        [[0.5], [8.5]]
    """
    problem = as_problem(key, x, k, init, sample_weight)
    stopping = as_stopping(max_iter, tol, history, problem.rows.dtype, progress)
    return solve(_ITVQ(_as_bandwidth(bandwidth, problem.rows)), problem, stopping, n_init)


class _Forces(NamedTuple):
    """The cost of some centres, and the move, (k, d), that the fixed-point rule asks of them."""

    cost: Array
    move: Array


def _as_bandwidth(bandwidth: ArrayLike | None, rows: Rows) -> Array | None:
    return None if bandwidth is None else as_positive(bandwidth, "bandwidth", rows.dtype)


def _overlaps(distances: Array, bandwidth: Array) -> Array:
    """Integrate the product of two Gaussians, up to a factor that cancels in the divergence."""
    return jnp.exp(-distances / (4 * bandwidth**2))


@tuned
def _pull(tuning: Tuning, rows: Rows, centers: Array, bandwidth: Array) -> tuple[Array, Array]:
    """Average over the rows each centre's overlap times offset, (k, d), and its overlap, (k,)."""

    def visit(part: Centered) -> Array:
        distances = squared_distances(tuning, part, centers)
        shares = _overlaps(distances, bandwidth)
        return shared_offsets(tuning, part, centers, shares, first_minimum(distances))

    sums = sum_blocks(visit, rows, block=tuning.block(3 * len(centers) + 2 * rows.d))
    sums /= rows.weights.sum()
    return sums[:, :-1], sums[:, -1]


def _forces(rows: Centered, centers: Array, bandwidth: Array) -> _Forces:
    attraction, cross = _pull(rows, centers, bandwidth)
    repulsion, among = _pull(Rows(centers).about(rows.origin), centers, bandwidth)
    # Where a centre overlaps other centres more than rows, that bounds its step instead.
    inertia = jnp.maximum(cross / cross.sum(), among / among.sum())
    move = (attraction / cross.sum() - repulsion / among.sum()) / inertia[:, None]
    return _Forces(jnp.log(among.mean()) - 2 * jnp.log(cross.mean()), move)


def _descend(
    rows: Centered, centers: Array, here: _Forces, bandwidth: Array
) -> tuple[Array, _Forces]:
    def try_shorter(carry: tuple[Array, Array, _Forces]) -> tuple[Array, Array, _Forces]:
        moved = centers + here.move * 0.5 ** carry[0].astype(rows.dtype)
        return carry[0] + 1, moved, _forces(rows, moved, bandwidth)

    _, moved, there = while_loop(
        lambda carry: (carry[0] < _HALVINGS) & ~(carry[2].cost < here.cost),
        try_shorter,
        (jnp.int32(0), centers, here),
    )
    return choose(there.cost < here.cost, (moved, there), (centers, here))


@checked
def _step(model: ITVQ, rows: Rows) -> tuple[ITVQ, Array]:
    scaled, rows, valid = in_safe_units(model, rows, least_rows=1)
    (rows, factor), bandwidth = with_safe_weights(rows), rows.scaled(model.bandwidth)
    here = _forces(rows, scaled.centers, bandwidth)
    centers, _ = _descend(rows, scaled.centers, here, bandwidth)
    _, counts = inertia_and_counts(rows, centers, nearest(rows, centers))
    valid &= all_finite(here)
    return nan_unless(valid, ITVQ(rows.unscaled(centers), counts / factor, model.bandwidth)), valid


@checked
def _divergence(model: ITVQ, rows: Rows) -> tuple[Array, Array]:
    scaled, rows, valid = in_safe_units(model, rows, least_rows=1)
    (rows, _), bandwidth = with_safe_weights(rows), rows.scaled(model.bandwidth)

    def visit(part: Rows) -> Array:
        return part.total(_pull(rows, part.masked(part.x), bandwidth)[1])

    among_rows = sum_blocks(visit, rows, block=256) / rows.weights.sum()
    return nan_unless(
        valid, _forces(rows, scaled.centers, bandwidth).cost + jnp.log(among_rows)
    ), valid


@record
class _WithBandwidth(ScaledProblem):
    bandwidth: Array = dataclasses.field(kw_only=True)


@record
class _ITVQ(CenterSolver[_WithBandwidth]):
    """Descend along the forces. Its memory is the forces at the current centres."""

    bandwidth: Array | None

    def prepare(self, problem: Problem) -> _WithBandwidth:
        scaled = super().prepare(problem)
        rows, radius = scaled.rows, jnp.sqrt(mean_square(scaled.rows))
        default = jnp.where(radius == 0, 1, radius) / (2 * problem.k ** (1 / max(2, rows.d)))
        bandwidth = default if self.bandwidth is None else rows.scaled(self.bandwidth)
        return scaled.requiring(bandwidth > 0).extended(_WithBandwidth, bandwidth=bandwidth)

    def start(self, key: Array, problem: _WithBandwidth) -> State:
        model = revived(self.seed(key, problem), problem.rows, problem)
        return State(model, memory=_forces(problem.rows, model.centers, problem.bandwidth))

    def step(self, state: State, problem: _WithBandwidth) -> State:
        model, here = state.model, state.memory
        centers, there = _descend(problem.rows, model.centers, here, problem.bandwidth)
        moved = at_centers(centers)
        return State(moved, here.cost, there, problem.settled(model, moved))

    def result(self, run: Run, problem: _WithBandwidth) -> ITVQFit:
        rows, centers, labels = problem.rows, run.model.centers, self.labels(run, problem)
        counts = inertia_and_counts(rows, centers, labels)[1] / problem.factor
        model = ITVQ(rows.unscaled(centers), counts, rows.unscaled(problem.bandwidth))
        return ITVQFit(model, labels, run.memory.cost, run.n_iter, run.status, run.history)

    def _work(self, problem: Problem) -> Work:
        return Work()

    # Its centres are not means, so it has none of k-means' derivatives.
    _fixed_point = staticmethod(Solver._fixed_point)
