"""The one entry to a compiled program: it pads, compiles, runs, watches and trims.

Outside a trace on CPU, the shapes and the platform are known, and all of that applies. Under `vmap`
alone, the effort of compiling can still be chosen. Inside any other trace or on an accelerator, the
function is simply called.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax._base.machine import usable_cores
from emjax._base.process import ONLY_CPU, is_only_mapped
from emjax._base.programs import REMEDY, Jitted
from emjax._base.rows import Rows
from emjax._base.shards import is_under_mesh
from emjax._engine.compile.policy import Effort, Work, effort_for, length_for, plan_fit
from emjax._engine.compile.resize import count_rows, with_padding, without_padding
from emjax._engine.compile.watch import run_watched
from emjax._engine.many import best_on_cores, cores_for_restarts
from emjax._engine.problem import Problem
from emjax._engine.restarts import Restarts
from emjax._inputs.padding import is_eager
from emjax._kernels.hardware import has_native_passes


def launch(
    function: Any, work: Work, *arguments: Any, progress: bool = False, **static: Any
) -> Any:
    """Call `function(*arguments, **static)`, which is jitted with those static names."""
    if not is_eager(arguments):
        return function(*arguments, **static)
    return _run(function, work, effort_for(work), arguments, static, progress)


def launch_padded(
    function: Any, work: Work, table: Any, *arguments: Any, progress: bool = False, **static: Any
) -> Any:
    """Call `function(table, *arguments, **static)` on a padded table, and trim the result.

    The table is `Rows`, or another record with `per_row` fields. The function gets more rows than
    the caller has, so the caller must decide whatever depends on their number.
    """
    n = count_rows(table)
    length = length_for(work, n, *jax.tree.leaves(table)) if is_eager(arguments) else None
    table = table if length is None else with_padding(table, length, work.is_square)
    result = launch(function, work, table, *arguments, progress=progress, **static)
    return result if length is None else without_padding(result, n)


def launch_fit(
    function: Any,
    work: Work,
    problem: Problem,
    n_init: int,
    *arguments: Any,
    trims: bool = True,
    spreads: bool = False,
    progress: bool = False,
    **static: Any,
) -> Any:
    """Call `function(problem, restarts, *arguments, **static)` with padding and spare clusters.

    Both are removed from the result, unless the caller does so itself and says `trims=False`. A
    function that returns the `Best` may say that it `spreads` its restarts over the cores.
    """
    eager, n, k = is_eager((problem, arguments)), problem.rows.n, problem.k
    plan = plan_fit(work, problem, n_init, eager)
    restarts = Restarts(n_init, work.restart_size)
    if plan.in_turn:
        # A traced program may yet be lowered for an accelerator, which groups the restarts.
        restarts = dataclasses.replace(Restarts(1) if eager else restarts, in_turn=np.int32(n_init))
    if not eager:
        return _traced(function, work, (problem, restarts, *arguments), static)
    if plan.length is not None:
        problem = with_padding(problem, plan.length, work.is_square)
        # Only a solver has fields that run along these rows. Other `Rows` keep their own length.
        arguments = tuple(
            a if isinstance(a, Rows) else with_padding(a, plan.length) for a in arguments
        )
    if plan.slots is not None:
        problem = problem.replace(k=plan.slots, used=np.int32(k))
    cores = 1
    if spreads and plan.in_turn:
        restarts = dataclasses.replace(restarts, done=np.int32(0))
        cores = cores_for_restarts(n_init, n * (work.restart_size or k + problem.rows.d))
    given = problem, restarts, *arguments
    result = _run(function, work, plan.effort, given, static, progress, cores)
    if not trims or plan.length is None:
        return result
    return without_padding(result, n, None if plan.slots is None else k)


def _traced(function: Any, work: Work, arguments: tuple[Any, ...], static: dict[str, Any]) -> Any:
    """Call a fit under a trace. Only the outermost `jit` of a program may have options."""
    is_outermost = is_only_mapped() and not is_under_mesh()
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    is_native = work.in_passes and has_native_passes()
    if not (is_outermost and is_native and all(mesh.empty for mesh in meshes)):
        return function(*arguments, **static)
    with ONLY_CPU(True):  # a batch has too much work for `Effort.NONE`
        return _compiled(function, Effort.LIGHT, tuple(static))(*arguments, **static)


def _run(
    function: Any,
    work: Work,
    effort: Effort,
    arguments: tuple[Any, ...],
    static: dict[str, Any],
    progress: bool,
    cores: int = 1,
) -> Any:
    program: Any = _compiled(function, effort, tuple(static))
    if cores > 1:
        program = functools.partial(best_on_cores, program, cores)
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    is_sharded = any(array.ndim and array.sharding.num_devices > 1 for array in arrays)
    token = REMEDY.set(work.remedy)
    try:
        with ONLY_CPU(True):
            return run_watched(lambda: program(*arguments, **static), progress, is_sharded)
    finally:
        REMEDY.reset(token)


def _compiled(function: Any, effort: Effort, static: tuple[str, ...]) -> Callable[..., Any]:
    if effort is Effort.FULL:
        return function
    # A program's own options would override this setting of the user's.
    is_off = jax.config.values.get("jax_disable_most_optimizations")
    return _with_options(function, Effort.NONE if is_off else effort, static)


@functools.cache
def _with_options(function: Any, effort: Effort, static: tuple[str, ...]) -> Jitted:
    options: dict[str, Any] = {
        "xla_backend_optimization_level": effort.value,
        "xla_cpu_parallel_codegen_split_count": min(usable_cores(), 1 + 7 * effort.value),
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return Jitted(function.__wrapped__, static, compiler_options=options)
