"""Fuzzy c-means (Bezdek, 1981): each row belongs to every cluster, to a degree.

Its memberships are uᵢⱼ ∝ ‖xᵢ - cⱼ‖^(-2 / (m - 1)), and add up to 1 for each row.
"""

import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax import ConvergenceWarning, engine

__all__ = ["FuzzyCMeans", "assign", "fit", "predict_proba"]

_MERGED = 0.01  # of the rows' distance from the centres, within which those count as one
_LARGEST_LOG = 50  # float32 ends at exp(-87), and the rest is room for the squared distances


@engine.record
class FuzzyCMeans(engine.Model):
    """A fuzzy c-means model: the `centers`, (k, d), and the exponent `m`."""

    centers: Array
    m: Array


def fit(
    key: Array,
    x: engine.Data,
    k: int,
    *,
    m: ArrayLike = 2.0,
    init: Any = "k-means++",
    n_init: int | None = None,
    sample_weight: engine.Data | None = None,
    max_iter: ArrayLike = 1000,
    tol: ArrayLike = 1e-7,
    history: bool = False,
    progress: bool = False,
) -> engine.Fit:
    """Find k centres for rows x, (n, d), that minimise Σᵢ Σⱼ wᵢ uᵢⱼᵐ ‖xᵢ - cⱼ‖².

    The exponent m is above 1. Near 1 the method is k-means, and a higher m shares the rows more
    evenly. The other arguments are those of `engine.fit`. It is data-parallel on sharded rows.

    Returns:
        A fit whose `objective` is that sum, and whose `labels` are the nearest centres.

    Examples:
        >>> import jax
        >>> from emjax import fuzzy_cmeans
        >>> fit = fuzzy_cmeans.fit(jax.random.key(0), [0, 1, 8, 9], 2)
        >>> [round(center, 2) for center in sorted(fit.model.centers[:, 0].tolist())]
        [0.5, 8.5]
    """
    found = engine.fit(
        key,
        _Solver(1.0 * m if isinstance(m, jax.Array) else np.asarray(m, float), k),
        x,
        k,
        init=init,
        n_init=n_init,
        sample_weight=sample_weight,
        max_iter=max_iter,
        tol=tol,
        history=history,
        progress=progress,
    )
    if not isinstance(found.objective, jax.core.Tracer) and _have_merged(found, sample_weight):
        warnings.warn(
            "The centres have all merged at the mean, as they do with many columns. Lower m "
            "towards 1, for example to 1.1.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return found


@engine.query
def predict_proba(model: FuzzyCMeans, rows: engine.Rows) -> Array:
    """The memberships uᵢⱼ, (n, k), of rows x, (n, d).

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import fuzzy_cmeans
        >>> model = fuzzy_cmeans.FuzzyCMeans(jnp.array([[0.0], [3.0]]), 2.0)
        >>> [round(share, 2) for share in fuzzy_cmeans.predict_proba(model, [1])[0].tolist()]
        [0.8, 0.2]
    """
    return jnp.exp(_log_memberships(engine.squared_distances(rows, model.centers), model.m))


@engine.predicts(FuzzyCMeans)
@engine.query
def assign(model: FuzzyCMeans, rows: engine.Rows) -> Array:
    """Label rows x, (n, d), by their largest membership, which is argminⱼ ‖xᵢ - cⱼ‖: (n,).

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import fuzzy_cmeans
        >>> model = fuzzy_cmeans.FuzzyCMeans(jnp.array([[0.0], [3.0]]), 2.0)
        >>> fuzzy_cmeans.assign(model, [1, 2]).tolist()
        [0, 1]
    """
    return engine.squared_distances(rows, model.centers).argmin(1)


def _have_merged(found: engine.Fit, sample_weight: engine.Data | None) -> bool:
    """Compare the spread of the centres with that of the rows, had all memberships been 1 / k."""
    centers, m = np.asarray(found.model.centers, float), float(found.model.m)
    weight = len(found.labels) if sample_weight is None else np.asarray(sample_weight, float).sum()
    squares = np.asarray(found.objective) / weight / len(centers) ** (1 - m)
    return len(centers) > 1 and centers.var(0).sum() < _MERGED**2 * squares


def _log_memberships(squares: Array, m: ArrayLike) -> Array:
    # The floor gives a row that lies on a centre wholly to it.
    logs = jnp.log(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny))
    return jax.nn.log_softmax((logs.min(1, keepdims=True) - logs) / (m - 1), axis=1)


@engine.record
class _Solver(engine.Solver):
    m: Any
    k: int
    parallel: ClassVar[bool] = True

    def requirements(self) -> dict[str, Any]:
        # Memberships near 1 / k are raised to the power m, which must not underflow.
        most = _LARGEST_LOG / np.log(max(self.k or 0, 2))
        return {
            "m must be one number above 1": np.ndim(self.m) == 0 and self.m > 1,
            f"With k={self.k}, m must be below {most:.1f}": self.m < most,
        }

    def start(self, key: Array, problem: engine.Problem) -> engine.State:
        return engine.State(engine.seed(key, problem))

    def step(self, state: engine.State, problem: engine.Problem) -> engine.State:
        return engine.State(*engine.fuzzy_step(problem.rows, state.model, self.m))

    def result(self, run: engine.Run, problem: engine.Problem) -> engine.Fit:
        labels = engine.squared_distances(problem.rows, run.model).argmin(1)
        objective = self.step(engine.State(run.model), problem).objective
        return engine.Fit(FuzzyCMeans(run.model, self.m), labels, objective)
