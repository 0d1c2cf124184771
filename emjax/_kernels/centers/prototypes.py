"""The passes of k-prototypes, over rows whose categories are numbered from 0. NaN is missing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import cond, scan
from emjax._base.records import quotient, record, static
from emjax._base.rows import Rows, lookup
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks, sum_blocks
from emjax._kernels.by_label import add_by_label
from emjax._kernels.centers.missing import observed, observed_means
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum

# When a row leaves a cluster, a remaining weight under this fraction of the row's is taken for
# rounding error, and so for 0.
_RESIDUE = 1e-4


@record
class Mismatch:
    """The cost Σ (x - c)² over numbers, plus γ for each category that differs.

    Attributes:
        sizes: How many levels each column has, (d,); 0 for a number.
        gamma: γ.
        slots: The length of a vector with an entry for every level of every column. It is at least
            the sum of the sizes, and above 0.
    """

    sizes: Array
    gamma: Array
    slots: int = static(default=1)

    def between(self, x: Array, centers: Array) -> Array:
        """Return the costs from centres to rows, (k, b), over the columns that each row has."""
        values, seen = observed(x)
        differences = (values[None] - centers[:, None]) * seen[None]
        unlike = jnp.where(differences == 0, 0, self.gamma)
        return jnp.where(self.sizes[None, None] > 0, unlike, differences**2).sum(2)

    @property
    def starts(self) -> Array:
        """Each column's first slot among the levels of all columns."""
        return jnp.cumsum(self.sizes, dtype=jnp.int32) - self.sizes

    def slots_of(self, x: Array) -> Array:
        """Return the slot of each entry of x, (b, d), or `slots` for a number or a gap."""
        is_level = (x >= 0) & (x < self.sizes[None].astype(x.dtype))
        return jnp.where(is_level, self.starts[None] + x.astype(jnp.int32), self.slots)

    def modes(self, tallies: Array, least: Array | float, old: Array) -> Array:
        """Return each column's heaviest level, (d,), from the weight in each slot, `tallies`.

        A tie goes to the first level. A column keeps `old` unless some weight is over `least`.
        """
        slots, d = jnp.arange(self.slots, dtype=jnp.int32), len(self.sizes)
        owners = jnp.searchsorted(self.starts + self.sizes, slots, "right")
        top = jax.ops.segment_max(tallies, owners, d)
        tied = jnp.where(tallies == lookup(top, owners), slots, self.slots)
        first = jax.ops.segment_min(tied, owners, d) - self.starts
        return jnp.where(top > least, first.astype(old.dtype), old)


def _native_costs(rows: Rows, cost: Mismatch, centers: Array) -> Array:
    given = *native.operands(rows), cost.sizes, cost.gamma, centers
    return native.call("mismatches", [native.shaped(rows.dtype, len(centers), rows.n)], *given)[0]


@with_native(_native_costs)
@tuned
def costs(tuning: Tuning, rows: Rows, cost: Mismatch, centers: Array) -> Array:
    """Return the cost from each of a few centres to each row, (k, n)."""
    block = tuning.block(centers.size)
    return map_blocks(lambda part: cost.between(part.x, centers).T, rows, block=block).T


@tuned
def nearest(tuning: Tuning, rows: Rows, cost: Mismatch, centers: Array) -> tuple[Array, Array]:
    """Return each row's cheapest centre, (n,), and its cost from that centre, (n,)."""

    def visit(part: Rows) -> tuple[Array, Array]:
        found = costs(part, cost, centers)
        labels = first_minimum(found)
        return labels, jnp.take_along_axis(found, jnp.maximum(labels, 0)[None], 0)[0]

    return map_blocks(visit, rows, block=tuning.block(len(centers)))


def _native_pass(
    moves: int, rows: Rows, cost: Mismatch, centers: Array, labels: Array
) -> tuple[Array, ...]:
    """Run the native body of `move_rows_in_turn` if `moves` is 1, or else of `prototypes_of`."""
    given = *native.operands(rows), cost.sizes, cost.gamma, centers, labels, np.int32(moves)
    return tuple(native.call("prototypes", [centers, labels], *given))


@with_native(lambda *given: _native_pass(0, *given)[0])
def prototypes_of(rows: Rows, cost: Mismatch, centers: Array, labels: Array) -> Array:
    """Return each cluster's means and modes, (k, d), or `centers` where it observed nothing."""
    tallies = _tallies(rows, cost, centers, labels)
    modes = jax.vmap(cost.modes, (0, None, 0))(tallies.levels, 0.0, centers)
    return jnp.where(cost.sizes[None] > 0, modes, observed_means(rows, labels, centers))


class _Tallies(NamedTuple):
    """Each cluster's weight in each level, (k, slots), and observed in each column, (k, d)."""

    levels: Array
    seen: Array


@tuned
def _tallies(tuning: Tuning, rows: Rows, cost: Mismatch, centers: Array, labels: Array) -> _Tallies:
    k, width = len(centers), cost.slots + 1

    def visit(part: Rows, labels: Array) -> _Tallies:
        weights = part.weights[:, None] * observed(part.x)[1]
        places = (labels[:, None] * width + cost.slots_of(part.x)).ravel()
        levels = add_by_label(tuning, weights.reshape(-1, 1), places, k * width).reshape(k, width)
        return _Tallies(levels[:, :-1], add_by_label(tuning, weights, labels, k))

    return sum_blocks(visit, rows, labels, block=tuning.block(4 * rows.d))


@with_native(lambda *given: _native_pass(1, *given))
def move_rows_in_turn(
    rows: Rows, cost: Mismatch, centers: Array, labels: Array
) -> tuple[Array, Array]:
    """Move each row in turn to its nearest prototype, and update both at once (Huang, 1998).

    `centers` must already hold the modes of `labels`. Returns the new centres and labels.
    """
    is_level = cost.sizes > 0
    centers = jnp.where(is_level[None], centers, observed_means(rows, labels, centers))
    State = tuple[Array, _Tallies]

    def add(state: State, row: Array, j: Array, weight: Array, joins: bool) -> State:
        """Update cluster j for a row that joins it, or that leaves it with a negative `weight`."""
        centers, (levels, seen) = state
        (values, is_seen), slots, old = observed(row), cost.slots_of(row[None])[0], centers[j]
        tally = levels[j] + jnp.zeros_like(levels[j]).at[slots].set(weight, mode="drop")
        least, counts = 0 if joins else -_RESIDUE * weight, seen[j] + weight * is_seen
        means = old + quotient(
            weight * is_seen * (values - old), jnp.where(counts > least, counts, 0)
        )
        if joins:
            overtakes = lookup(tally, slots) > lookup(tally, cost.slots_of(old[None])[0])
            modes = jnp.where(overtakes & (is_seen > 0), row, old)
        else:
            modes = jnp.where(row == old, cost.modes(tally, least, old), old)
        new = jnp.where(is_level, modes, means)
        return centers.at[j].set(new), _Tallies(levels.at[j].set(tally), seen.at[j].set(counts))

    def visit(state: State, given: tuple[Array, Array, Array]) -> tuple[State, Array]:
        row, weight, old = given
        new = first_minimum(cost.between(row[None], state[0]))[0]
        new = jnp.where((weight > 0) & (new >= 0), new, old)

        def move(state: State) -> State:
            return add(add(state, row, old, -weight, False), row, new, weight, True)

        return cond(new != old, move, lambda state: state, state), new

    start = centers, _tallies(rows, cost, centers, labels)
    (centers, _), labels = scan(visit, start, (rows.x, rows.weights, labels))
    return centers, labels
