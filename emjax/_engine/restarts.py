"""Run a fit from several starts and keep the best."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import cond, fori_loop
from emjax._base.records import record, static, zeros_like
from emjax._base.rows import Rows
from emjax._base.shards import ALONE, Shards
from emjax._base.status import HasStatus, succeeded
from emjax._kernels import hardware
from emjax._kernels.random.keys import fold_in

AnyFit = TypeVar("AnyFit", bound=HasStatus)
T = TypeVar("T")

_MOST_RESTARTS = 10
_BUDGET = 2**22
_COST_OF_A_PAIR = 8


@record
class Restarts:
    """This says how many restarts a program runs, and how it groups them.

    Attributes:
        count: The number of restarts that the program is compiled for.
        size: How many numbers one restart holds for each row, if that is not k + d.
        in_turn: If given, this many restarts run one after another, in place of `count`. It is
            traced, so a new number does not compile a new program.
        tuning: The tuning of the device that runs them, if that is not the default device.
    """

    count: int = static()
    size: int | None = static(default=None)
    in_turn: Array | np.int32 | None = None
    tuning: hardware.Tuning | None = static(default=None)

    def for_accelerator(self) -> "Restarts":
        return Restarts(self.count, self.size, tuning=hardware.ACCELERATOR)

    def best(self, attempt: Callable[[Array], Any], key: Array, rows: Rows, k: int) -> Any:
        """Return the best result of `attempt(key)`, as `best_of` chooses it."""
        count: Any = self.count if self.in_turn is None else self.in_turn
        elements = rows.n * (self.size or k + rows.d)
        return best_of(attempt, key, count, elements, rows.shards.copies, self.tuning)


def affordable_restarts(n: int, k: int, d: int) -> int:
    """Choose the default `n_init`: as many restarts as a fixed budget of work allows."""
    return max(1, min(_MOST_RESTARTS, _BUDGET // (n * k * (d + _COST_OF_A_PAIR))))


def best_of(
    attempt: Callable[[Array], tuple[AnyFit, tuple[Array, ...]]],
    key: Array,
    n_init: int | Array,
    elements: int,
    devices: Shards = ALONE,
    tuning: hardware.Tuning | None = None,
) -> AnyFit:
    """Return the best of `n_init` calls of `attempt(key)`, each of which holds so many `elements`.

    `attempt` returns a fit and its costs. The lowest costs win, compared in order; a failed fit
    loses to any other, and the earliest wins a tie. The first attempt uses `key` itself, so it
    starts where `init(key, ...)` does, and more restarts only add candidates. The attempts are
    dealt out to `devices`, which hold the same rows. A traced `n_init` runs them one at a time.
    """
    if isinstance(n_init, int) and n_init == 1:
        return attempt(key)[0]

    def ranked(index: Array) -> tuple[AnyFit, list[Array]]:
        fit, costs = attempt(lax.select(index == 0, key, fold_in(key, index)))
        return fit, [~succeeded(fit.status), *costs]

    if not isinstance(n_init, int):
        return best_in_turn(ranked, n_init)[0]

    most = max(1, (tuning or hardware.expected()).restart_elements // elements)
    each = -(-n_init // devices.count)
    size = max(size for size in range(1, min(most, each) + 1) if each % size == 0)

    groups = jnp.minimum(devices.numbers(each), n_init - 1).reshape(-1, size)

    def best_in_group(number: Array | int) -> tuple[AnyFit, list[Array]]:
        if size == 1:
            return ranked(groups[number, 0])
        group = jax.vmap(ranked)(groups[number])
        winner = _first_lowest(group[1])
        return jax.tree.map(lambda leaf: leaf[winner], group)

    several = len(groups) > 1
    fit, costs = best_in_turn(best_in_group, len(groups)) if several else best_in_group(0)
    if devices.count == 1:
        return fit
    return devices.from_shard(
        _first_lowest(list(map(devices.gather, costs))).astype(jnp.int32), fit
    )


def best_in_turn(
    ranked: Callable[[Array], tuple[T, list[Array]]], count: int | Array
) -> tuple[T, list[Array]]:
    """Call `ranked(0)` to `ranked(count - 1)`, and return the cheapest result with its costs."""
    once = jax.jit(ranked)  # traced once, for the shapes and the loop alike

    def keep_better(number: Array, best: tuple[T, list[Array]]) -> tuple[T, list[Array]]:
        new = once(number)
        winner = _first_lowest([jnp.stack(pair) for pair in zip(best[1], new[1], strict=True)])
        return cond((winner == 1) | (number == 0), lambda: new, lambda: best)

    first = np.int32(0)
    last = np.int32(count) if isinstance(count, int) else count
    return fori_loop(first, last, keep_better, zeros_like(once.eval_shape(first)))


def _first_lowest(costs: list[Array]) -> Array:
    """Find the first restart with the lowest costs, where costs within rounding count as equal.

    Restarts that reach one optimum differ by rounding, which must not choose between them.
    """
    running = jnp.ones(len(costs[0]), bool)
    for cost in costs:
        cost = jnp.nan_to_num(cost.astype(costs[-1].dtype), nan=jnp.inf, posinf=jnp.inf)
        lowest = jnp.where(running, cost, jnp.inf).min()
        running &= cost <= lowest + 4 * jnp.finfo(cost.dtype).eps * jnp.abs(lowest)
    return jnp.argmax(running)
