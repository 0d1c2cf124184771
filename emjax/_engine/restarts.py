"""Run a fit from several starts and keep the best."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
MOST_LOGGED = 256  # restarts; the room is fixed, so that the number of restarts picks no program


class Best(NamedTuple):
    """The best of several restarts.

    Attributes:
        objectives: It starts with those of the first restarts, in order.
        costs: Those of the same restarts, a row each, if their number was traced.
    """

    fit: Any
    objectives: Array
    costs: Array | None = None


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
    done: Array | np.int32 | None = None

    def for_accelerator(self) -> "Restarts":
        return Restarts(self.count, self.size, tuning=hardware.ACCELERATOR)

    def best(self, attempt: Callable[[Array], Any], key: Array, rows: Rows, k: int) -> Best:
        """Return the best result of `attempt(key)`, as `logged_best_of` does."""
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
    return logged_best_of(attempt, key, n_init, elements).fit


def logged_best_of(
    attempt: Callable[[Array], tuple[AnyFit, tuple[Array, ...]]],
    key: Array,
    n_init: int | Array,
    elements: int,
    devices: Shards = ALONE,
    tuning: hardware.Tuning | None = None,
    done: Array | np.int32 | None = None,
) -> Best:
    """Return the best of `n_init` calls of `attempt(key)`, each of which holds so many `elements`.

    `attempt` returns a fit and its costs. The lowest costs win, compared in order; a failed fit
    loses to any other, and the earliest wins a tie. The first attempt uses `key` itself, so it
    starts where `init(key, ...)` does, and more restarts only add candidates. The attempts are
    dealt out to `devices`, which hold the same rows. A traced `n_init` runs them one at a time,
    and may leave out the first few, as `done`.
    """
    if isinstance(n_init, int) and n_init == 1:
        fit = attempt(key)[0]
        return Best(fit, _objective(fit)[None])

    def ranked(index: Array) -> tuple[AnyFit, Array, Array]:
        index = index if done is None else index + done
        fit, costs = attempt(lax.select(index == 0, key, fold_in(key, index)))
        return fit, _comparable([~succeeded(fit.status), *costs]), _objective(fit)

    def logged(index: Array) -> tuple[AnyFit, Array, Array]:
        fit, costs, objective = ranked(index)
        return fit, costs, jnp.append(costs, objective.astype(costs.dtype))

    if not isinstance(n_init, int):
        fit, _, log = _in_turn(logged, n_init, MOST_LOGGED)
        return Best(fit, log[:, -1], log[:, :-1])

    most = max(1, (tuning or hardware.expected()).restart_elements // elements)
    each = -(-n_init // devices.count)
    size = max(size for size in range(1, min(most, each) + 1) if each % size == 0)

    groups = jnp.minimum(devices.numbers(each), n_init - 1).reshape(-1, size)

    def best_in_group(number: Array | int) -> tuple[AnyFit, Array, Array]:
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
    objectives = devices.gather(objectives).ravel()[:MOST_LOGGED]
    if devices.count > 1:
        winner = _first_lowest(devices.gather(costs)).astype(jnp.int32)
        fit = devices.from_shard(winner, fit)
    return Best(fit, objectives)


def best_in_turn(ranked: Callable[[Array], tuple[T, list[Array]]], count: int | Array) -> T:
    """Call `ranked(0)` to `ranked(count - 1)`, and return the result with the lowest costs."""

    def judged(number: Array) -> tuple[T, Array, None]:
        result, costs = ranked(number)
        return result, _comparable(costs), None

    return _in_turn(judged, count, 0)[0]


def winner_in_turn(costs: np.ndarray) -> int:
    """Repeat on the host the choice among restarts that ran in turn, from `Best.costs`."""
    beats = _is_cheaper(costs.T[:, :, None], costs.T[:, None]).tolist()
    return functools.reduce(lambda old, new: new if beats[new][old] else old, range(len(costs)))


def _in_turn(
    ranked: Callable[[Array], tuple[T, Array, Any]], count: int | Array, room: int
) -> tuple[T, Array, Any]:
    """Return the cheapest result and its costs, and stack the first `room` of the third results."""
    once = jax.jit(ranked)  # traced once, for the shapes and the loop alike

    def keep_better(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (best, log), (result, costs, note) = carry, once(number)
        is_kept = _is_cheaper(costs, best[1]) | (number == 0)
        best = cond(is_kept, lambda: (result, costs), lambda: best)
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


def _first_lowest(costs: Array) -> Array:
    """Find the first restart with the lowest costs, (restarts, m), as `_is_cheaper` judges them."""
    running = jnp.ones(len(costs), bool)
    for cost in costs.T:
        running &= cost <= _with_rounding(jnp.where(running, cost, jnp.inf).min())
    return jnp.argmax(running)


def _is_cheaper(new: Any, old: Any) -> Any:
    """Tell whether a later restart beats an earlier one, by their costs in JAX or in NumPy."""
    wins: Any = False
    for place in reversed(range(len(new))):
        ours, theirs = new[place], old[place]
        wins = (theirs > _with_rounding(ours)) | (wins & (ours <= _with_rounding(theirs)))
    return wins


def _comparable(costs: list[Array]) -> Array:
    """Stack costs in the type of the last. NaN loses to any number."""
    stacked = jnp.stack([cost.astype(costs[-1].dtype) for cost in costs])
    return jnp.where(jnp.isnan(stacked), jnp.inf, jnp.maximum(stacked, jnp.finfo(stacked).min))


def _with_rounding(cost: Any) -> Any:
    """Restarts that reach one optimum differ by rounding, which must not choose between them."""
    return cost + 4 * jnp.finfo(cost.dtype).eps * abs(cost)
