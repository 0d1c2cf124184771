"""The iterations of the Leiden algorithm, and what they maximise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.fits import HasStatus
from emjax._base.records import choose, quotient, record
from emjax._engine.loop import Stopping, iterate
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.adjacency import Adjacency
from emjax._kernels.pairs.communities import improve
from emjax._kernels.random.keys import bits_at, hashed

_UNITS = 2**30
_TRIES_TO_THE_END = 3


class Objective(NamedTuple):
    """(the share of the strength that lies inside communities) - rate · Σ_c (Σ_{i in c} sizeᵢ)².

    Attributes:
        sizes: Of the nodes, (n,). They add up to 1.
        total: The strength of all links.
    """

    sizes: Array
    rate: Array
    total: Array

    @classmethod
    def modularity(cls, links: Adjacency, resolution: Array) -> "Objective":
        total = links.degrees.sum()
        return cls(quotient(links.degrees, total), resolution, total)

    @classmethod
    def potts(cls, links: Adjacency, resolution: Array) -> "Objective":
        total, mass = links.degrees.sum(), links.weights.sum()
        rate = resolution * mass * quotient(mass * links.scale, total)
        return cls(quotient(links.weights, mass), rate, total)

    def value(self, labels: Array, cut: Array) -> Array:
        """Score labels, (n,), given the strength of the links that they cut."""
        # A long running sum of equal floats drifts, so most of a size is added as a whole number.
        wholes = jnp.floor(self.sizes * _UNITS)
        exact = jax.ops.segment_sum(wholes.astype(jnp.int32), labels, len(labels))
        rests = sum_by_label(self.sizes * _UNITS - wholes, labels, len(labels))
        shares = (exact.astype(rests.dtype) + rests) / _UNITS
        return quotient(self.total - cut, self.total) - self.rate * (shares * shares).sum()


@record
class Partition(HasStatus):
    """Where one run ended. Each label is the number of one of its community's nodes."""

    labels: Array
    cut: Array
    objective: Array
    n_iter: Array
    status: Array
    history: Array | None


def optimize(
    key: Array, links: Adjacency, goal: Objective, stopping: Stopping, valid: Array
) -> Partition:
    """Iterate from communities of one node each, until an iteration gains at most `tol`."""

    # An iteration cuts the communities at random, so one that gains nothing need not be the last.
    tries = jnp.where(stopping.tol == 0, jnp.int32(_TRIES_TO_THE_END), 1)

    def step(labels: Array, memory: tuple[Array, ...]) -> tuple[Array, tuple, Array, Array]:
        cut, before, seed, patience = memory
        has_ended = patience <= 0
        new, new_cut = improve(links, goal.sizes, goal.rate * goal.total, labels, seed, has_ended)
        # XLA may round the test below in two ways, so that the loop goes on though it has ended.
        new, new_cut = choose(has_ended, (labels, cut), (new, new_cut))
        after = goal.value(new, new_cut)
        rounding = 2 * jnp.finfo(after.dtype).eps * (1 + jnp.abs(after))
        patience = jnp.where(after - before > stopping.tol + rounding, tries, patience - 1)
        return new, (new_cut, after, hashed(seed + 1), patience), before, patience <= 0

    alone = jnp.arange(links.n, dtype=jnp.int32)
    start = goal.total, goal.value(alone, goal.total), bits_at(key, 0), jnp.where(valid, tries, 0)
    run = iterate(step, alone, start, stopping, valid)
    return Partition(run.model, *run.memory[:2], run.n_iter, run.status, run.history)
