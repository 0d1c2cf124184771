"""The rows as k-means sees them, for the partition that a mixture starts from."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond
from emjax._base.records import choose
from emjax._base.rows import AnyRows, Centered, Rows
from emjax._base.scaling import safe_scale
from emjax._base.spare import is_spare, keep_first
from emjax._engine.loop import Stopping
from emjax._engine.problem import Problem
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import for_distances
from emjax._kernels.centers.missing import column_moments, column_ranges
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import solver_key
from emjax._kernels.validity import check_values
from emjax.kmeans.internal import (
    DISTINCT_ROWS,
    at_centers,
    is_empty,
    lloyd,
    lloyd_with_gaps,
    nearest_with_gaps,
    rough_sample,
    seed_with_gaps,
    seeded,
)
from emjax.mixture._family import Family, Support
from emjax.mixture._model import Mixture
from emjax.mixture._shortcuts import checks_direction, is_discrete, start_features
from emjax.mixture.families.gaussian import Gaussian

_KMEANS_MAX_ITER, _KMEANS_TOL = 300, 1e-4
# On a long table of codes or counts, k-means crawls, and a step of EM costs hardly more.
_LONG_TABLE, _FEW_UPDATES = 2**14, 8
_LARGEST_COPY = 2**21  # numbers; a larger table is stretched only in a sample
_MANY_ROWS = 2**16  # which are never padded
_MOST_STRETCH = 2.0**30  # whose square keeps distances in range


@dataclasses.dataclass(frozen=True)
class StartRows:
    """What the starts of all restarts share.

    Attributes:
        rows: The rows that the first model is fitted to, with a safe scale.
        space: The rows that k-means partitions: the same, or the family's features of them.
        filled: `space`, ready for distances, with each missing value replaced by its column's mean.
        updates: The most updates that k-means may make.
        pooled: For conditional components, k copies of one that was fitted to all the rows.
    """

    rows: Rows
    space: Rows
    filled: Centered
    updates: Array | int = _KMEANS_MAX_ITER
    pooled: Mixture | None = None

    @classmethod
    def of(cls, rows: Rows, family: Family, magnitude: Array, embeds: bool) -> "StartRows":
        features = start_features(family, rows) if embeds else None
        space = rows = rows.replace(scale=safe_scale(magnitude))
        if features is not None:
            space = rows.replace(x=features, scale=None, domain=Support(Gaussian(), rows.gaps))
            magnitude = check_values(space)[1]
            space = space.replace(scale=safe_scale(magnitude))
        x = space.x
        if rows.gaps:
            x = jnp.where(jnp.isnan(x), space.unscaled(column_moments(space)[0])[None], x)
        filled = rows.replace(x=x, scale=None, domain=None, directional=checks_direction(family))
        updates: Array | int = _KMEANS_MAX_ITER
        if is_discrete(family) and not rows.is_sparse:
            updates = jnp.where(rows.n_present < _LONG_TABLE, jnp.int32(updates), _FEW_UPDATES)
        return cls(rows, space, for_distances(filled, magnitude), updates)

    def only(self, kept: Array) -> "StartRows":
        """Make the rows that are not `kept`, (n,), absent."""
        weight = jnp.where(kept, self.rows.weights, 0)
        rows, space = self.rows.replace(weight=weight), self.space.replace(weight=weight)
        return StartRows(rows, space, self.filled.replace(weight=weight), self.updates)

    def partition(
        self, key: Array, problem: Problem, chosen: str | Array, valid: Array
    ) -> tuple[Array, Array]:
        """Partition the rows from a seeding's name or from centres, and return centres and labels.

        The centres that are returned lie in `space`, in its scaled units.
        """
        if isinstance(chosen, str):
            name, centers = chosen, self.seed(key, problem, chosen, valid)
        else:
            name, centers = None, self.filled.scaled(chosen)
        if name == "kmeans":
            return self.settle(centers, jnp.bool_(True), valid)
        labels = self.nearest(centers)
        if name in DISTINCT_ROWS:
            return centers, labels
        # EM cannot revive a component that starts with no rows; k-means can.
        _, counts = inertia_and_counts(self.filled, centers, labels)
        stranded = is_empty(centers, counts[:, None]).any()
        if self.rows.gaps:
            run, _ = lloyd(at_centers(centers), self.filled, self._stopping(stranded), valid)
            centers = run.model.centers
        return self.settle(centers, stranded, valid)

    def seed(self, key: Array, problem: Problem, name: str, valid: Array) -> Array:
        name = "k-means++" if name == "kmeans" else name
        if self.rows.gaps and name == "k-means++":
            return keep_first(seed_with_gaps(key, self.space, self.filled, problem.k), problem.used)
        return seeded(key, self.filled, problem, name, valid)

    def nearest(self, centers: Array) -> Array:
        if self.rows.gaps:
            return nearest_with_gaps(self.space, centers)
        return nearest(self.filled, centers)

    def settle(self, centers: Array, wanted: Array, valid: Array) -> tuple[Array, Array]:
        """Run k-means from the centres if that is `wanted`, and return centres and labels."""
        if self.rows.gaps:
            centers = lloyd_with_gaps(self.space, centers, self._stopping(wanted), valid)
            return centers, self.nearest(centers)
        run, labels = lloyd(at_centers(centers), self.filled, self._stopping(wanted), valid)
        return run.model.centers, labels

    def stretches(self) -> Array:
        """Return the factors, (d,), that give all columns one range. A constant column gets 1.

        Ranges keep clusters apart better than deviations do (Milligan and Cooper, 1988).
        """
        low, high = column_ranges(self.filled)
        ranges = high - low
        return jnp.where(ranges > 0, jnp.minimum(ranges.max() / ranges, _MOST_STRETCH), 1)

    def stretched_partition(
        self,
        key: Array,
        problem: Problem,
        name: str,
        factors: Array,
        valid: Array,
        is_rough: Array | None = None,
    ) -> tuple[Array, Array]:
        """Do what `partition` does, with each column multiplied by its entry of `factors`, (d,).

        A large table is partitioned from a sample, to save a copy. If `is_rough` says that a rough
        answer will do, so is any table of many rows.
        """
        rows = self.filled

        def partition(data: StartRows) -> tuple[Array, Array]:
            space, filled = _stretched(data.space, factors), _stretched(data.filled, factors)
            return StartRows(data.rows, space, filled, self.updates).partition(
                key, problem, name, valid
            )

        def from_sample() -> tuple[Array, Array]:
            sample = rough_sample(solver_key(key), rows, problem.k)
            centers, _ = partition(StartRows(sample, sample, sample))
            return centers, _nearest_stretched(rows.local, centers, factors)

        n = rows.n * rows.shards.count
        if n * rows.d > _LARGEST_COPY:
            plain = functools.partial(self.partition, key, problem, name, valid)
            is_plain = (factors == 1).all() & (True if is_rough is None else ~is_rough)
            centers, labels = cond(is_plain, plain, from_sample)
        elif is_rough is not None and n >= _MANY_ROWS:
            centers, labels = cond(is_rough, from_sample, lambda: partition(self))
        else:
            centers, labels = partition(self)
        return jnp.where(is_spare(centers)[:, None], centers, centers / factors[None]), labels

    def _stopping(self, wanted: Array) -> Stopping:
        updates = jnp.where(wanted, jnp.int32(self.updates), 0)
        return Stopping(updates, jnp.asarray(_KMEANS_TOL, self.rows.dtype))


def clusters_used(problem: Problem) -> Array:
    """Count the clusters that are not spare."""
    return jnp.int32(problem.k if problem.used is None else problem.used)


def softened(model: Mixture, problem: Problem) -> Mixture:
    """Apply `soften_start`. Discrete families use the mean component, which no spare may move."""

    def without_spares(leaf: Array) -> Array:
        is_used = jnp.arange(len(leaf), dtype=jnp.int32) < clusters_used(problem)
        total = choose(is_used, leaf, jnp.zeros_like(leaf)).sum(0, keepdims=True)
        return choose(is_used, leaf, total / clusters_used(problem).astype(leaf.dtype))

    components = model.components
    if problem.used is not None and is_discrete(model.family):
        components = jax.tree.map(without_spares, components)
    return dataclasses.replace(model, components=model.family.soften_start(components))


def count_copies(rows: Rows) -> Array:
    """Return how many rows the weights stand for, which is at least the number that are present."""
    total = rows.shards.sum(lax.stop_gradient(rows.weights).sum())
    return jnp.maximum(total, rows.n_present.astype(rows.dtype))


def _stretched(rows: AnyRows, factors: Array) -> AnyRows:
    origin = {"origin": rows.origin * factors} if isinstance(rows, Centered) else {}
    return rows.replace(x=rows.scaled(rows.x) * factors[None], scale=None, **origin)


@tuned
def _nearest_stretched(tuning: Tuning, rows: Rows, centers: Array, factors: Array) -> Array:
    def visit(part: Rows) -> Array:
        return nearest(_stretched(part, factors), centers)

    return map_blocks(visit, rows, block=tuning.block(rows.d))
