"""Calling a jitted function from Python, so that its first call is short."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax._base.rows import Rows
from emjax._base.shards import across
from emjax._engine.problem import Problem
from emjax._inputs.padding import LARGE_BYTES, can_pad, is_eager, padded
from emjax._kernels import hardware
from emjax._kernels.dispatch import by_platform
from emjax._kernels.hardware import Effort, has_native_passes

# From 65,536 rows on, a seeding depends on their number, so padding must stay below it.
MOST_PADDED = 2**16 - 16
_LENGTHS = (2**12, 2**14, 2**15, MOST_PADDED)
SLOTS = (16, 64)


def launch(function: Any, effort: Effort, *arguments: Any, **static: Any) -> Any:
    """`function(*arguments, **static)`, for one that is jitted with those static names.

    Outside any trace the platform is known, so only its kernels are traced.
    """
    if not is_eager(arguments):
        return function(*arguments, **static)
    with hardware.ONLY_CPU(True):
        return _compiled(function, effort, tuple(static))(*arguments, **static)


def launch_fit(
    fit: Any,
    problem: Problem,
    *arguments: Any,
    n_init: int,
    most_clusters: int | None,
    has_spares: bool = False,
    is_lean: bool = False,
    **static: Any,
) -> Any:
    """`launch` for `fit(problem, *arguments, n_init=n_init)`, whose result may come back padded.

    Args:
        most_clusters: How many make a small model, if all passes are native; else None.
        has_spares: Whether spare clusters leave the answer as it is.
        is_lean: Whether the program does little with each row itself, however many there are.
    """
    rows, k, eager = problem.rows, problem.k, is_eager((problem, arguments))
    is_tiny = eager and rows.n * k * rows.d <= hardware.TINY_WORK
    effort, is_shared = Effort.NONE if is_tiny else Effort.FULL, False
    if rows.is_sparse and has_native_passes():
        effort = Effort.NONE if is_tiny else Effort.LIGHT
    elif most_clusters is not None and has_native_passes():
        is_shared = eager and _is_small(rows) and can_pad(rows.x, rows.weight)
        effort = Effort.NONE if (is_shared or is_lean) and k <= most_clusters else Effort.LIGHT
        if is_shared:
            problem = _in_common_shape(problem, most_clusters if has_spares else 0)
    # Native passes gain little from restarts side by side, and one at a time is a smaller program.
    in_turn = is_shared or (effort is not Effort.FULL and n_init > 1)
    if in_turn and problem.start.method and rows.shards.mesh is None:
        problem, n_init = problem.replace(attempts=np.int32(n_init)), 1 if eager else n_init
    return launch(fit, effort, problem, *arguments, n_init=n_init, **static)


def on_devices(restarts: Callable[..., Any], n_init: int) -> Callable[..., Any]:
    """`restarts(n_init, problem, ...)` on the devices of the rows, in groups that suit those."""

    def here(problem: Problem, *arguments: Any) -> Any:
        return across(problem.rows.shards, functools.partial(restarts, n_init), problem, *arguments)

    def on_accelerator(problem: Problem, *arguments: Any) -> Any:
        return here(problem.replace(attempts=None, tuning=hardware.ACCELERATOR), *arguments)

    def solve(problem: Problem, *arguments: Any) -> Any:
        # A program that is traced beside a CPU may yet be compiled for an accelerator.
        is_open = jax.default_backend() == "cpu" and not hardware.ONLY_CPU.value
        is_alone = problem.rows.shards.mesh is None and jax.sharding.get_abstract_mesh().empty
        if n_init > 1 and is_open and is_alone:
            return by_platform(here, on_accelerator, problem, *arguments)
        return here(problem, *arguments)

    return solve


def _is_small(rows: Rows) -> bool:
    return rows.n <= MOST_PADDED and rows.x.nbytes < LARGE_BYTES


def _in_common_shape(problem: Problem, most_clusters: int) -> Problem:
    rows = padded(problem.rows, min(n for n in _LENGTHS if n >= problem.rows.n))
    # A fit is valid only if it has a row for each cluster, spare or not.
    present = (np.asarray(rows.weight) >= np.finfo(rows.dtype).tiny).sum()
    for slots in SLOTS:
        if problem.k <= slots <= min(most_clusters, present):
            return problem.replace(rows=rows, k=slots, used=np.int32(problem.k))
    return problem.replace(rows=rows)


@functools.cache
def _compiled(function: Any, effort: Effort, static: tuple[str, ...]) -> Callable[..., Any]:
    if effort is Effort.FULL:
        return function
    options: dict[str, Any] = {
        "xla_backend_optimization_level": effort.value,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 1 + 7 * effort.value),
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function.__wrapped__, static_argnames=static, compiler_options=options)
