"""What you need to write a clustering method of your own.

Subclass `Solver` with a start, a step and a result, and pass it to `fit`. The method then has input
checks, weights, restarts, stopping, statuses, a history, a progress bar, `jit`, `vmap`, sharding
and saving. emjax's own methods run on the same driver.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.fits import RestartLog
from emjax._base.linalg import matmul
from emjax._base.records import all_finite, nan_unless, per_row, quotient, record, static
from emjax._base.rows import Rows
from emjax._engine.driver import solve_quietly
from emjax._engine.loop import Run, as_stopping
from emjax._engine.many import map_fits
from emjax._engine.predict import predicts
from emjax._engine.problem import Problem, as_centers, as_start
from emjax._engine.queries import checked_by_row
from emjax._engine.seeding import SEED_BY_NAME, seed
from emjax._engine.solver import Fit, Solver, State
from emjax._engine.user_solvers import (
    check_is_solver,
    inspect_solver,
    raise_if_not_finite,
    with_checked_options,
)
from emjax._inputs.arguments import as_cluster_count, as_key
from emjax._inputs.arrays import Data, as_rows, as_square
from emjax._inputs.columns import Columns, Model, columns_of
from emjax._kernels.blocks import sum_blocks
from emjax._kernels.centers import distances
from emjax._kernels.centers.soft import fuzzy_sums
from emjax._kernels.hardware import Tuning, expected, tuned
from emjax._kernels.validity import check_values, with_stand_ins

__all__ = [
    "Columns",
    "Data",
    "Fit",
    "Model",
    "Problem",
    "RestartLog",
    "Rows",
    "Run",
    "Solver",
    "State",
    "fit",
    "fuzzy_step",
    "map_fits",
    "matmul",
    "per_row",
    "predicts",
    "query",
    "record",
    "seed",
    "squared_distances",
    "static",
    "sum_over_rows",
]

T = TypeVar("T")


def fit(
    key: Array | None,
    solver: Solver,
    x: Data,
    k: int | None = None,
    *,
    init: str | Data | Callable[..., Data] = "k-means++",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-6,
    history: bool = False,
    progress: bool = False,
) -> Any:
    """Run a solver from several starts, and return the best result. `Solver` has an example.

    Args:
        key: A JAX random key; or None for a method that draws nothing, and so runs once.
        solver: An instance of a subclass of `Solver`.
        x: Dense rows, (n, d); a vector is one feature. If the solver `takes_pairs`, (n, n).
        k: The number of clusters, if the method takes one.
        init: What `seed` returns: "k-means++", "random" (rows), centres of shape (k, d), a model
            with `centers`, or a function `init(key, x, k)` that returns either.
        n_init: How many restarts to run. None takes 10 for small problems, falling to 1 for
            large ones. Given centres are run once.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        max_iter: The most steps in a restart.
        tol: Stop when a step changes the objective by at most `tol` times its size, unless the
            solver has a rule of its own.
        history: Whether to record the objective at every step. `max_iter` is then static.
        progress: Whether to show a bar.

    Returns:
        The `Fit` that the solver's `result` gave for the restart with the best objective.

    Raises:
        ValueError, TypeError: For bad input. Under a trace, bad values set `status` instead.
    """
    check_is_solver(solver)
    parallel = solver.parallel and not callable(init)
    rows = as_rows(x, sample_weight, columns=columns_of(init), parallel=parallel)
    if solver.takes_pairs:
        if rows.n != rows.d:
            raise ValueError(f"x has shape {rows.x.shape}, but a matrix of pairs must be square.")
        rows = as_square(rows, "x")
    if key is None and n_init not in (None, 1):
        raise TypeError("Restarts need a key. Pass jax.random.key(seed) as the first argument.")
    n_init = 1 if key is None else n_init
    if k is None and not isinstance(init, str):
        raise TypeError("init gives k centres, but there is no k. Pass k too.")
    k = 0 if k is None else as_cluster_count(k, rows.n)
    start = as_start(init, rows, k, SEED_BY_NAME, as_centers)
    stopping = as_stopping(max_iter, tol, history, rows.dtype, progress)
    solver, valid = with_checked_options(solver, rows)
    drawing: Any = None if key is None else as_key(key)
    problem = Problem(drawing, rows, start, k, stopping=stopping, valid=valid)
    inspect_solver(solver, problem)
    result = solve_quietly(solver, problem, stopping, n_init)
    raise_if_not_finite(solver, result)
    solver._report(result, problem)
    return result


def query(answer: Callable[..., Array]) -> Callable[..., Array]:
    """Make `answer(model, rows)` into a function `(model, x, *, sample_weight=None)` for users.

    The function reads and checks x, and compiles once for many lengths. If the model has `centers`,
    (k, d), then x must have d columns, and if it is a `Model`, a frame's are matched by name.
    `answer` must return an array, (n, ...), in which each row's
    entry depends on that row alone. Under a trace, a row that is not finite gets NaN or -1.
    Further keyword arguments are traced, and passed on to `answer`. `predicts` has an example.
    """

    @checked_by_row
    def on_rows(model: Any, rows: Rows, options: dict[str, Any]) -> tuple[Array, Array]:
        x, usable = with_stand_ins(rows.local)
        found = answer(model, rows.local.replace(x=x), **options)
        found = found.astype(jnp.int32) if jnp.issubdtype(found.dtype, jnp.integer) else found
        return nan_unless(usable & all_finite(model), found), check_values(rows)[0]

    def ask(model: Any, x: Data, *, sample_weight: Data | None = None, **options: Any) -> Array:
        if isinstance(model, Fit):
            raise TypeError("model is the result of a fit. Pass fit.model.")
        size = sum(map(np.size, jax.tree.leaves(model)))
        like, columns = getattr(model, "centers", None), columns_of(model)
        rows = as_rows(x, sample_weight, like=like, columns=columns, parallel=True, pad=size or 1)
        return on_rows(model, rows, options)

    ask.__name__, ask.__qualname__ = answer.__name__, answer.__qualname__
    ask.__doc__, ask.__module__ = answer.__doc__, answer.__module__
    return ask


def squared_distances(rows: Rows | Array, centers: Array) -> Array:
    """‖xᵢ - cⱼ‖², (n, k), for `Rows` or an array, (n, d), and centres of shape (k, d).

    It takes a matrix product where that is faster. In float32 it is within a relative 1e-4, also
    far from the origin.

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import engine
        >>> rows = engine.Rows(jnp.array([[0.0], [3.0]]))
        >>> engine.squared_distances(rows, jnp.array([[1.0]])).tolist()
        [[1.0], [4.0]]
    """
    rows = rows if isinstance(rows, Rows) else Rows(rows)
    return _squared_distances(rows.local.about(centers.mean(0)), centers).T


def fuzzy_step(rows: Rows, centers: Array, m: ArrayLike) -> tuple[Array, Array]:
    """Move centres, (k, d), to cⱼ = Σᵢ wᵢ uᵢⱼᵐ xᵢ / Σᵢ wᵢ uᵢⱼᵐ, for uᵢⱼ ∝ ‖xᵢ - cⱼ‖^(-2 / (m - 1)).

    This is one pass over the rows, which is native on CPU, and data-parallel.

    Returns:
        The new centres, and the objective of the given ones, Σᵢ Σⱼ wᵢ uᵢⱼᵐ ‖xᵢ - cⱼ‖².

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import engine
        >>> rows = engine.Rows(jnp.array([[0.0], [4.0]]))
        >>> centers, objective = engine.fuzzy_step(rows, jnp.array([[1.0]]), 2.0)
        >>> centers.tolist(), float(objective)
        ([[2.0]], 10.0)
    """
    sums, objective = fuzzy_sums(rows.about(centers.mean(0)), centers, jnp.asarray(m, rows.dtype))
    return centers + quotient(sums[:, :-1], sums[:, -1]), objective


def sum_over_rows(visit: Callable[[Rows], T], rows: Rows, width: int) -> T:
    """Add up `visit(block)` over blocks of the rows, and over the devices that hold them.

    The blocks bound the memory and stay in cache, and the sum is compensated for rounding.

    Args:
        visit: Returns a pytree of weighted sums over one block, which is `Rows` too.
        rows: All the rows.
        width: About how many numbers `visit` holds for each row, such as k + d.

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import engine
        >>> rows = engine.Rows(jnp.array([[1.0], [3.0]]), jnp.array([2.0, 1.0]))
        >>> engine.sum_over_rows(lambda block: block.total(block.x**2), rows, 1).tolist()
        [11.0]
    """
    return sum_blocks(visit, rows, block=expected().block(width))


@tuned
def _squared_distances(tuning: Tuning, rows: Rows, centers: Array) -> Array:
    return distances.squared_distances(tuning, rows, centers)
