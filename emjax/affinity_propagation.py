"""Affinity propagation (Frey and Dueck, 2007): the rows choose exemplars by passing messages.

It takes no k. A row's *preference* is its similarity to itself, and higher ones give more clusters.
It holds a few n x n arrays.
"""

import dataclasses
import sys
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax import engine, pairwise

__all__ = ["AffinityPropagation", "AffinityPropagationFit", "assign", "fit"]

_HALVINGS = 64  # of the range of the similarities, in the search for their median
_TIE_BREAK = 8  # roundings, by up to which the preferences are lowered


@engine.record
class AffinityPropagation(engine.Model):
    """The exemplars. Under a trace there is room for n of them, and the spare ones come last.

    Attributes:
        exemplars: Their row numbers, ascending, (k,); -1 for a spare one.
        centers: Those rows, (k, d); None if the similarities were given.
    """

    exemplars: Array = engine.per_row()
    centers: Array | None = engine.per_row()


@engine.record
class AffinityPropagationFit(engine.Fit):
    """The result of `affinity_propagation.fit`, with the fields of `engine.Fit`.

    Its `objective` is the net similarity, of which higher is better: the exemplars' preferences,
    plus the weighted similarity of every other row to its exemplar. If no row became an exemplar,
    the fit has not converged, and all labels are -1.
    """

    @property
    def exemplars(self) -> Array:
        """The row numbers of the exemplars, (k,). Label j stands for `exemplars[j]`."""
        return self.model.exemplars


def fit(
    x: engine.Data,
    *,
    preference: ArrayLike | None = None,
    damping: ArrayLike = 0.5,
    affinity: str = "euclidean",
    convergence_iter: ArrayLike = 15,
    sample_weight: engine.Data | None = None,
    max_iter: ArrayLike = 200,
    history: bool = False,
    progress: bool = False,
) -> AffinityPropagationFit:
    """Choose exemplars e that maximise Σᵢ wᵢ s(i, eᵢ), where s(i, i) is the preference.

    Each update damps the responsibilities, r(i, j) = s(i, j) - max over l ≠ j of (a + s)(i, l), and
    the availabilities, a(i, j) = min(0, r(j, j) + Σ over l ∉ {i, j} of max(0, r(l, j))).

    Args:
        x: Rows, (n, d), with s(i, j) = -‖xᵢ - xⱼ‖²; or the similarities themselves, (n, n).
        preference: One number, or one for each row. By default it is the median similarity.
        damping: The share of the old messages that an update keeps, from 0.5 to below 1. Raise it
            if the fit does not converge.
        affinity: "euclidean", or "precomputed" if x holds the similarities.
        convergence_iter: Stop when the exemplars have been the same for so many updates.
        sample_weight: Weights, (n,), which multiply a row's similarities to the others.
        max_iter, history, progress: As in `engine.fit`.

    Examples:
        >>> from emjax import affinity_propagation
        >>> fit = affinity_propagation.fit([0, 1, 2, 10, 11, 12])
        >>> fit.exemplars.tolist(), fit.labels.tolist()
        ([1, 4], [0, 0, 0, 1, 1, 1])
    """
    if affinity not in ("euclidean", "precomputed"):
        raise ValueError(f"affinity={affinity!r} is unknown. Choose 'euclidean' or 'precomputed'.")
    if preference is not None and not isinstance(preference, jax.Array):
        preference = np.asarray(preference, float)
    solver = _Solver(preference, damping, convergence_iter, affinity == "precomputed")
    options: dict[str, Any] = {"max_iter": max_iter, "history": history, "progress": progress}
    found = engine.fit(None, solver, x, sample_weight=sample_weight, **options)
    if isinstance(found.status, jax.core.Tracer):
        return found
    k = np.count_nonzero(np.asarray(found.exemplars) >= 0)
    model = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[:k].copy()), found.model)
    return dataclasses.replace(found, model=model)


@engine.predicts(AffinityPropagation)
@engine.query
def assign(model: AffinityPropagation, rows: engine.Rows) -> Array:
    """Label rows x, (m, d), by the nearest exemplar, argminⱼ ‖xᵢ - centersⱼ‖: (m,).

    Examples:
        >>> from emjax import affinity_propagation
        >>> model = affinity_propagation.fit([0, 1, 2, 10, 11, 12]).model
        >>> affinity_propagation.assign(model, [9, 3]).tolist()
        [1, 0]
    """
    if model.centers is None:
        raise TypeError("The model was fitted to given similarities, so it cannot label new rows.")
    if not len(model.centers):
        return jnp.full(rows.n, -1)
    squares = engine.squared_distances(rows, model.centers)
    labels = jnp.where(model.exemplars[None] >= 0, squares, jnp.inf).argmin(1)
    return jnp.where(model.exemplars[0] >= 0, labels, -1)


@engine.record
class _WithSimilarities(engine.Problem):
    """The weighted similarities have the preferences on the diagonal; absent columns are -inf."""

    similarities: Array


@engine.record
class _Solver(engine.Solver[_WithSimilarities]):
    """Its model marks the exemplars. Its memory is the messages, and how long those have stood."""

    preference: Any = engine.per_row()
    damping: Any
    patience: Any
    is_precomputed: bool = engine.static()
    maximizes: ClassVar[bool] = True
    convergence_remedy: ClassVar[str] = "Raise damping, for example to 0.9, and max_iter"
    memory_remedy: ClassVar[str] = "Fit a sample of the rows, and label the rest with `assign`"

    @property
    def takes_pairs(self) -> bool:
        return self.is_precomputed

    def requirements(self) -> dict[str, Any]:
        numbers = np.ndim(self.damping) == np.ndim(self.patience) == 0
        return {
            "damping and convergence_iter must be single numbers": numbers,
            "preference must be one number, or one for each row": np.ndim(self.preference) < 2,
            "preference must be finite": self.preference is None or abs(self.preference) < np.inf,
            "damping must be at least 0.5, and below 1": (self.damping >= 0.5) & (self.damping < 1),
            "convergence_iter must be at least 1": self.patience >= 1,
        }

    def prepare(self, problem: engine.Problem) -> _WithSimilarities:
        problem = super().prepare(problem)
        rows, s = problem.rows, problem.rows.x
        if not self.is_precomputed:
            s = -pairwise.distances(rows.x, metric="sqeuclidean", max_memory=sys.maxsize)
        preference = _median(s, rows) if self.preference is None else self.preference
        # Equal rows would tie for ever, so the later of two is made slightly less preferable.
        ranks = jnp.cumsum(rows.present, dtype=s.dtype) / rows.present.sum(dtype=s.dtype)
        size = jnp.abs(preference) + jnp.where(preference == 0, 1 + jnp.abs(s).mean(), 0)
        preference = preference - _TIE_BREAK * jnp.finfo(s.dtype).eps * size * ranks
        s = jnp.where(jnp.eye(rows.n, dtype=bool), preference[None], rows.weights[:, None] * s)
        return problem.requiring(jnp.isfinite(s).all()).extended(
            _WithSimilarities, similarities=jnp.where(rows.present[None], s, -jnp.inf)
        )

    def start(self, key: Array, problem: _WithSimilarities) -> engine.State:
        zeros = jnp.zeros_like(problem.similarities)
        return engine.State(jnp.zeros(len(zeros), bool), memory=(zeros, zeros, jnp.int32(-1)))

    def step(self, state: engine.State, problem: _WithSimilarities) -> engine.State:
        (r, a, streak), s, present = state.memory, problem.similarities, problem.rows.present
        is_self = jnp.eye(len(s), dtype=bool)

        best = (a + s).max(1, keepdims=True)
        is_best = a + s == best
        second = jnp.where(is_best, -jnp.inf, a + s).max(1, keepdims=True)
        is_only_best = is_best & (is_best.sum(1, keepdims=True) == 1)
        r = self.damping * r + (1 - self.damping) * (s - jnp.where(is_only_best, second, best))

        votes = jnp.where(present[:, None] & ~is_self, jnp.maximum(r, 0), 0)
        support = votes.sum(0, keepdims=True)
        offers = jnp.where(is_self, support, jnp.minimum(r.diagonal()[None] + support - votes, 0))
        a = self.damping * a + (1 - self.damping) * offers

        chosen = a.diagonal() + r.diagonal() > 0
        streak = jnp.where((chosen == state.model).all() | (streak < 0), streak + 1, 1)
        converged = (streak >= self.patience) & chosen.any()
        return engine.State(chosen, _served_by(state.model, problem)[1], (r, a, streak), converged)

    def result(self, run: engine.Run, problem: _WithSimilarities) -> AffinityPropagationFit:
        rows, index = problem.rows, jnp.arange(problem.rows.n, dtype=jnp.int32)
        # Each cluster takes as its exemplar the member that its rows are most similar to.
        servers, _ = _served_by(run.model, problem)
        together = (servers[:, None] == servers[None]) & rows.present[:, None]
        merits = jnp.where(together, problem.similarities, 0).sum(0, keepdims=True)
        finest = jnp.where(together.T, merits, -jnp.inf).argmax(1).astype(jnp.int32)
        chosen = (finest == index) & rows.present & run.model.any()

        servers, objective = _served_by(chosen, problem)
        exemplars = jnp.where(index < chosen.sum(dtype=jnp.int32), jnp.argsort(~chosen), -1)
        centers = None if self.is_precomputed else rows.x[exemplars.clip(0)]
        labels = jnp.cumsum(chosen, dtype=jnp.int32)[servers] - 1
        model = AffinityPropagation(exemplars.astype(jnp.int32), centers)
        return AffinityPropagationFit(model, labels, objective)


def _served_by(chosen: Array, problem: _WithSimilarities) -> tuple[Array, Array]:
    """Return the row number of each row's exemplar, and the net similarity."""
    s, index = problem.similarities, jnp.arange(len(chosen), dtype=jnp.int32)
    nearest = jnp.where(chosen[None], s, -jnp.inf).argmax(1).astype(jnp.int32)
    servers = jnp.where(chosen, index, nearest)
    total = jnp.where(problem.rows.present, s[index, servers], 0).sum()
    return servers, jnp.where(chosen.any(), total, jnp.finfo(s.dtype).min)


def _median(s: Array, rows: engine.Rows) -> Array:
    """Find the median over the weighted pairs of rows by bisection, which is faster than a sort."""
    weights = rows.weights / rows.weights.max()
    pairs = weights[:, None] * weights[None]

    def excess(level: Array) -> Array:
        return jnp.where(s <= level, pairs, -pairs).sum(1).sum()

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = bounds[0] / 2 + bounds[1] / 2
        is_above = excess(middle) >= 0
        return jnp.where(is_above, bounds[0], middle), jnp.where(is_above, middle, bounds[1])

    _, high = jax.lax.fori_loop(0, _HALVINGS, halve, (s.min(), s.max()))
    lower = jnp.where((pairs > 0) & (s <= high), s, -jnp.inf).max()
    upper = jnp.where((pairs > 0) & (s > high), s, jnp.inf).min()
    return jnp.where(excess(high) > 0, lower, lower / 2 + upper / 2)
