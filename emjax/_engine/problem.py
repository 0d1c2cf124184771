"""`Problem`: the checked arguments of a fit, with its start and its restarts."""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import Any

from jax import Array, ShapeDtypeStruct

from emjax._base.records import cast, record, static
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._engine.restarts import affordable_restarts, best_of
from emjax._inputs.arguments import as_cluster_count, as_count, as_key, as_option
from emjax._inputs.arrays import Data, as_numeric, as_table, as_type
from emjax._inputs.sparse import as_jax_sparse, is_sparse
from emjax._kernels.hardware import Tuning


@record
class Start:
    """Where a fit begins: by a `method` (a name or a callable), or at `given` values."""

    given: Any = None
    method: str | Callable[..., Any] | None = static(default=None)


@record
class Problem:
    """The checked arguments that every fit from random starts has.

    Attributes:
        seeding_rows: Seed on a sample of this many rows, if there are more; 0 for all.
        revives: Move the starting centres that no row is nearest to.
        used: If given, only so many of the k clusters take part. It may be traced.
        attempts: If given, the number of restarts, as a value that picks no program.
        tuning: That of the device for the restarts, if it is not the default one.
    """

    key: Array
    rows: Rows
    start: Start
    k: int = static()
    seeding_rows: int = static(default=0)
    revives: bool = static(default=False)
    used: Array | None = None
    attempts: Data = None
    tuning: Tuning | None = static(default=None)

    def replace(self, **fields: Any) -> "Problem":
        return dataclasses.replace(self, **fields)

    def best_of(self, attempt: Callable[[Array], Any], n_init: int, elements: int) -> Any:
        count = n_init if self.attempts is None else self.attempts
        return best_of(attempt, self.key, count, elements, self.rows.shards.copies, self.tuning)

    def restarts(self, n_init: int | None, d: int | None = None) -> int:
        """How many restarts to run, if a pair costs like d features; a given start needs one."""
        if n_init is None:
            n_init = affordable_restarts(self.rows.n, self.k, d or self.rows.d)
        count = as_count(n_init, "n_init")
        return 1 if self.start.method is None else count


def make_problem(
    key: Array, rows: Rows, k: int, init: Data, names: Collection[str], check: Callable[..., Any]
) -> Problem:
    """Check the key, k and `init`; `check(given, rows, k)` validates given values."""
    key, k = as_key(key), as_cluster_count(k, rows.n)
    if isinstance(init, str):
        return Problem(key, rows, Start(method=as_option(init, "init", names)), k)
    start = Start(method=init) if callable(init) else Start(given=check(init, rows, k))
    return Problem(key, rows, start, k)


def as_centers(value: Data, rows: Rows, k: int) -> Array:
    """Starting centres, from an array or from a model that has them."""
    if hasattr(value, "model"):
        raise TypeError("init is the result of a fit. Pass fit.model to start from it.")
    value = value.todense() if is_sparse(value) and value.shape[0] <= k else value
    centers = as_table(as_numeric(getattr(value, "centers", value), "init"), "init")
    check_start_shape(centers, rows, k)
    return as_type(centers, rows.dtype)


def check_start_shape(centers: Array | ShapeDtypeStruct, rows: Rows, k: int) -> None:
    if centers.shape != (k, rows.d):
        raise ValueError(
            f"init has centres of shape {centers.shape}, but k={k} and the {rows.d} columns of x "
            f"need {(k, rows.d)}. Change k, or pass another start."
        )


def resolve_init(problem: Problem, key: Array, check: Callable[..., Any]) -> Any:
    """The name of a built-in method, or else the values to start from."""
    start, rows = problem.start, problem.rows
    if isinstance(start.method, str):
        return start.method
    if start.method is None:
        return cast(start.given, rows.dtype)
    wants_weights = "sample_weight" in inspect.signature(start.method).parameters
    options = {"sample_weight": rows.weight} if wants_weights else {}
    x = as_jax_sparse(rows.x) if isinstance(rows.x, Sparse) else rows.x
    return cast(check(start.method(key, x, problem.k, **options), rows, problem.k), rows.dtype)
