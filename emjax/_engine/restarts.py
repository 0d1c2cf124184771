"""Run a fit from several starts and keep the best."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import cond, fori_loop
from emjax._base.fits import HasStatus
from emjax._base.records import record, static, zeros_like
from emjax._base.rows import Rows
from emjax._base.shards import ALONE, Shards
from emjax._base.status import succeeded
from emjax._kernels import hardware
from emjax._kernels.random.keys import fold_in

AnyFit = TypeVar("AnyFit", bound=HasStatus)
T = TypeVar("T")

_MOST_RESTARTS = 10
_BUDGET = 2**22
_COST_OF_A_PAIR = 8
_MOST_LOGGED = 256  # objectives; the room is fixed, so that the number of restarts picks no program


@record
class Restarts:
    """This says how many restarts a program runs, and how it groups them.

    Attributes:
        count: The number of restarts that the program is compiled for.
        size: How many numbers one restart holds for each row, if that is not k + d.
        in_turn: If given, this many restarts run one after another, in place of `count`. It is
            traced, so a new number does not compile a new program.
        tuning: The tuning of the device that runs them, if that is not the default device.
        done: If given, so many restarts were run before, and these are the next ones.
    """

    count: int = static()
    size: int | None = static(default=None)
    in_turn: Array | np.int32 | None = None
    tuning: hardware.Tuning | None = static(default=None)
    done: Array | None = None

    def for_accelerator(self) -> "Restarts":
        return Restarts(self.count, self.size, tuning=hardware.ACCELERATOR)

    def best(self, attempt: Callable[[Array], Any], key: Array, rows: Rows, k: int) -> Any:
        """Return the best result of `attempt(key)` and the objectives, as `logged_best_of` does."""
        count: Any = self.count if self.in_turn is None else self.in_turn
        elements = rows.n * (self.size or k + rows.d)
        return logged_best_of(
            attempt, key, count, elements, rows.shards.copies, self.tuning, self.done
        )


def affordable_restarts(n: int, k: int, d: int, most: int = _MOST_RESTARTS) -> int:
    """Choose the default `n_init`: as many restarts as a fixed budget of work allows."""
    return max(1, min(most, _BUDGET // (n * k * (d + _COST_OF_A_PAIR))))


def best_of(
    attempt: Callable[[Array], tuple[AnyFit, tuple[Array, ...]]],
    key: Array,
    n_init: int | Array,
    elements: int,
) -> AnyFit:
    """Return only the fit that `logged_best_of` gives."""
    return logged_best_of(attempt, key, n_init, elements)[0]


def logged_best_of(
    attempt: Callable[[Array], tuple[AnyFit, tuple[Array, ...]]],
    key: Array,
    n_init: int | Array,
    elements: int,
    devices: Shards = ALONE,
    tuning: hardware.Tuning | None = None,
    done: Array | None = None,
) -> tuple[AnyFit, Array]:
    """Return the best of `n_init` calls of `attempt(key)`, each of which holds so many `elements`.

    `attempt` returns a fit and its costs. The lowest costs win, compared in order; a failed fit
    loses to any other, and the earliest wins a tie. The first attempt uses `key` itself, so it
    starts where `init(key, ...)` does, and more restarts only add candidates. The attempts are
    dealt out to `devices`, which hold the same rows. A traced `n_init` runs them one at a time,
    and may leave out the first few, as `done`.

    The second result starts with the objectives of the first attempts, in order.
    """
    if isinstance(n_init, int) and n_init == 1:
        fit = attempt(key)[0]
        return fit, _objective(fit)[None]

    def ranked(index: Array) -> tuple[AnyFit, list[Array], Array]:
        index = index if done is None else index + done
        fit, costs = attempt(lax.select(index == 0, key, fold_in(key, index)))
        return fit, [~succeeded(fit.status), *costs], _objective(fit)

    if not isinstance(n_init, int):
        fit, _, objectives = _in_turn(ranked, n_init, _MOST_LOGGED)
        return fit, objectives

    most = max(1, (tuning or hardware.expected()).restart_elements // elements)
    each = -(-n_init // devices.count)
    size = max(size for size in range(1, min(most, each) + 1) if each % size == 0)

    groups = jnp.minimum(devices.numbers(each), n_init - 1).reshape(-1, size)

    def best_in_group(number: Array | int) -> tuple[AnyFit, list[Array], Array]:
        if size == 1:
            return ranked(groups[number, 0])
        group = jax.vmap(ranked)(groups[number])
        winner = _first_lowest(group[1])
        fit, costs = jax.tree.map(lambda leaf: leaf[winner], group[:2])
        return fit, costs, group[2]

    count = len(groups)
    fit, costs, objectives = (
        _in_turn(best_in_group, count, count) if count > 1 else best_in_group(0)
    )
    objectives = devices.gather(objectives).ravel()[:_MOST_LOGGED]
    if devices.count == 1:
        return fit, objectives
    winner = _first_lowest(list(map(devices.gather, costs))).astype(jnp.int32)
    return devices.from_shard(winner, fit), objectives


def best_in_turn(
    ranked: Callable[[Array], tuple[T, list[Array]]], count: int | Array
) -> tuple[T, list[Array]]:
    """Call `ranked(0)` to `ranked(count - 1)`, and return the cheapest result with its costs."""
    return _in_turn(lambda number: (*ranked(number), None), count, 0)[:2]


def _in_turn(
    ranked: Callable[[Array], tuple[T, list[Array], Any]], count: int | Array, room: int
) -> tuple[T, list[Array], Any]:
    """Do as `best_in_turn` does, and stack the third results of the first `room` calls."""
    once = jax.jit(ranked)  # traced once, for the shapes and the loop alike

    def keep_better(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (best, log), (result, costs, note) = carry, once(number)
        winner = _first_lowest([jnp.stack(pair) for pair in zip(best[1], costs, strict=True)])
        best = cond((winner == 1) | (number == 0), lambda: (result, costs), lambda: best)
        if log is not None:  # any later notes land in a spare last place
            log = lax.dynamic_update_index_in_dim(
                log, note, number, 0, allow_negative_indices=False
            )
        return best, log

    first = np.int32(0)
    last = np.int32(count) if isinstance(count, int) else count
    *best, note = once.eval_shape(first)
    log = None if note is None else jnp.zeros((room + 1, *note.shape), note.dtype)
    (result, costs), log = fori_loop(first, last, keep_better, (zeros_like(tuple(best)), log))
    return result, costs, None if log is None else log[:room]


def _objective(fit: Any) -> Array:
    return jnp.asarray(getattr(fit, "objective", np.float32(0)))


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
