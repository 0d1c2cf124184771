"""k-means for thousands of centres: seeds from coarse cells, and updates that search only nearby.

In an update, a row is compared with the few centres that are nearest to its own. That misses some
moves, so the labels of the result come from a full search. A fit that is not rough also makes one
whenever the nearby searches have settled, and ends only when that gains little too.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import cond
from emjax._base.records import all_finite, choose, is_concrete, record, static
from emjax._base.rows import Centered, lookup, put
from emjax._base.status import ConvergenceWarning, Status, warn
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run
from emjax._engine.problem import Problem
from emjax._engine.solver import State
from emjax._inputs.arguments import as_positive
from emjax._kernels.centers.nearby import nearby_centers, nearest_listed
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts, sum_offsets
from emjax.kmeans._cell_seeding import seeds_in_cells
from emjax.kmeans._empty_clusters import fill_many
from emjax.kmeans._model import KMeans, KMeansFit, at_centers, moved_to_means
from emjax.kmeans._solver import CenterSolver, ScaledProblem
from emjax.kmeans._swaps import swap_centers

IN_CELLS = "cells"  # the name of the start that this solver makes itself

_LISTED = 29  # other centres, for each cluster
_CANDIDATES, _ROUGH_CANDIDATES = 10, 5  # for each seed
_ROUGH_GAIN = 0.01  # of the inertia; a rough fit ends with the first update that gains less
# Centres travel far in the first updates, and hardly at all later.
_SWAPS_AT, _NEW_LISTS_AT = (1, 4, 7), (2, 8)
# Once a cluster is above the first share of the size allowed, all above the second are halved. The
# rest of the room is for the rows that later searches move.
_CROWDED, _HALVED_FROM = 0.93, 0.8
_UPDATES_WITH_LIMIT = 50  # copies of one row could make its swaps go round in circles


class _Memory(NamedTuple):
    """What one update hands to the next.

    Attributes:
        labels: The cluster of each row, (n,).
        lists: The centres near each centre, (k, m).
        moved: Which centres the update changed, (k,).
        age: How many updates have been made.
        is_full: Whether the next search is to be among all centres.
        is_stale: Whether a centre has leapt, so that the lists and all sums must be made anew.
        inertia: The inertia that the update began with.
    """

    labels: Array
    lists: Array
    moved: Array
    age: Array
    is_full: Array
    is_stale: Array
    inertia: Array


@record
class TwoLevel(CenterSolver[ScaledProblem]):
    """Lloyd's updates, with a search among nearby centres, until one gains under `tol`.

    Attributes:
        is_rough: Whether to spend less on the seeds, and stop after a few updates.
        max_size: If given, how many times the mean weight a cluster may have.
    """

    is_rough: bool = static()
    max_size: Array | None = None

    @classmethod
    def of(cls, problem: Problem, is_rough: bool, max_size: ArrayLike | None) -> Self:
        """Check the caller's `max_size`, and make the solver."""
        if max_size is None:
            return cls(is_rough)
        size = as_positive(max_size, "max_size", problem.rows.dtype)
        if is_concrete(size) and not size > 1:
            raise ValueError(
                f"max_size is a multiple of the mean size, so it must be above 1, but got "
                f"{max_size}. For equal sizes, use balanced_kmeans."
            )
        return cls(is_rough, size)

    @property
    def _is_quick(self) -> bool:
        """Whether the updates make neither swaps nor full searches."""
        return self.is_rough and self.max_size is None

    def start(self, key: Array, problem: ScaledProblem) -> State:
        rows, k = problem.rows, problem.k
        if problem.start.method == IN_CELLS:
            candidates = _ROUGH_CANDIDATES if self.is_rough else _CANDIDATES
            centers, labels = seeds_in_cells(key, rows, k, candidates, problem.valid)
        else:
            centers = self.seed(key, problem).centers
            labels = nearest(rows, centers)
        memory = _Memory(
            labels,
            lists=jnp.zeros((k, min(max(k - 1, 1), _LISTED)), jnp.int32),
            moved=jnp.ones(k, bool),
            age=jnp.int32(0),
            is_full=jnp.bool_(False),
            is_stale=jnp.bool_(True),
            inertia=jnp.full((), jnp.inf, rows.dtype),
        )
        valid = all_finite(centers) & (self.max_size is None or self.max_size > 1)
        return State(at_centers(centers), memory=memory, valid=valid)

    def step(self, state: State, problem: ScaledProblem) -> State:
        model, last, rows = state.model, state.memory, problem.rows
        is_due = last.is_stale | last.is_full | _is_one_of(last.age, _NEW_LISTS_AT)
        lists = cond(
            is_due, lambda: nearby_centers(model.centers, last.lists.shape[1]), lambda: last.lists
        )
        moved = last.moved | is_due
        search = functools.partial(nearest_listed, rows, model.centers, lists, moved, last.labels)
        if self._is_quick:
            labels = search()
        else:
            labels = cond(last.is_full, lambda: nearest(rows, model.centers), search)
        inertia, _ = inertia_and_counts(rows, model.centers, labels)
        changed = _changed_clusters(rows, last.labels, labels, problem.k) | last.is_stale
        new, labels, is_stale = self._refit(model, rows, labels, changed)
        if not self._is_quick:
            new, labels, is_swapped = self._swap(new, rows, labels, lists, last.age)
            is_stale |= is_swapped
        tol = jnp.maximum(problem.stopping.tol, _ROUGH_GAIN * self.is_rough)
        is_level = (jnp.abs(last.inertia - inertia) < tol * inertia) & ~last.is_stale
        is_settled = (is_level | ~changed.any()) & ~is_stale
        memory = _Memory(labels, lists, changed, last.age + 1, is_settled, is_stale, inertia)
        if self._is_quick:
            return State(new, inertia, memory, is_settled)
        # The last update is not made, so that the labels of its full search serve the result.
        converged = is_settled & last.is_full
        return State(choose(converged, model, new), inertia, memory, converged)

    def _swap(
        self, model: KMeans, rows: Centered, labels: Array, lists: Array, age: Array
    ) -> tuple[KMeans, Array, Array]:
        """Call `swap_centers` if it is time for that, or if a cluster is too large."""
        most = jnp.inf if self.max_size is None else self.max_size * model.counts.mean()
        is_crowded = (model.counts > _CROWDED * most).any() & (age < _UPDATES_WITH_LIMIT)
        for_gain = _is_one_of(age, () if self.is_rough else _SWAPS_AT)
        centers, labels, is_swapped = cond(
            for_gain | is_crowded,
            lambda: swap_centers(model, rows, labels, lists, _HALVED_FROM * most, for_gain),
            lambda: (model.centers, labels, jnp.bool_(False)),
        )
        return KMeans(self._allowed(centers, model.centers), model.counts), labels, is_swapped

    def _refit(
        self, model: KMeans, rows: Centered, labels: Array, changed: Array
    ) -> tuple[KMeans, Array, Array]:
        """Move the centres of the `changed` clusters to their means, reading only their rows.

        Also returns the labels, and whether an empty cluster was given rows.
        """
        sums = sum_offsets(rows, model.centers, jnp.where(lookup(changed, labels), labels, -1))
        sums = sums.at[:, -1].set(jnp.where(changed, sums[:, -1], model.counts))
        anchors, labels = fill_many(rows, model.centers, labels, sums[:, -1])
        is_filled = (anchors != model.centers).any()
        sums = cond(is_filled, lambda: sum_offsets(rows, anchors, labels), lambda: sums)
        means = moved_to_means(anchors, sums)
        return KMeans(self._allowed(means.centers, anchors), means.counts), labels, is_filled

    def _allowed(self, centers: Array, last: Array) -> Array:
        """Project the centres that have moved. Rounding would take the others off their rows."""
        has_moved = (centers != last).any(1, keepdims=True)
        return jnp.where(has_moved, self.projected(centers, last), last)

    def result(self, run: Run, problem: ScaledProblem) -> tuple[KMeansFit, tuple[Array]]:
        rows, centers = problem.rows, run.model.centers
        is_exact = (run.status == Status.CONVERGED.value) & (not self._is_quick)
        labels = cond(is_exact, lambda: run.memory.labels, lambda: nearest(rows, centers))
        # The full search can take all the rows of a cluster whose lists missed their own centres.
        centers, labels = fill_many(
            rows, centers, labels, inertia_and_counts(rows, centers, labels)[1]
        )
        cost, counts = inertia_and_counts(rows, centers, labels)
        run = Run(KMeans(centers, counts), None, run.n_iter, run.status, run.history)
        return self.described(run, labels, cost, counts, problem), (cost,)

    def _work(self, problem: Problem) -> Work:
        return Work.on_centers(problem) if problem.start.method in (None, IN_CELLS) else Work()

    def _report(self, fit: KMeansFit, problem: Problem) -> None:
        super()._report(fit, problem)
        if self.max_size is None or not is_concrete((fit.model.counts, self.max_size)):
            return
        counts = np.asarray(fit.model.counts, float)
        if (ratio := counts.max() / counts.mean()) > self.max_size:
            warn(
                f"The largest cluster has {ratio:.3g} times the mean size, above max_size. Copies "
                "of one row cannot be parted; otherwise raise max_size or max_iter.",
                ConvergenceWarning,
            )


def _is_one_of(age: Array, ages: tuple[int, ...]) -> Array:
    return (age == np.array(ages, np.int32)).any()


def _changed_clusters(rows: Centered, old: Array, new: Array, k: int) -> Array:
    """Flag the clusters that have gained or lost a row, (k,)."""
    has_moved = rows.present & (old != new)
    return put(jnp.zeros(k, bool), jnp.where(has_moved[None], jnp.stack([old, new]), k), True)
