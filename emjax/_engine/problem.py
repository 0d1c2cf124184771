"""The checked arguments of a fit, and where it starts."""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import Any, Self, TypeVar

from jax import Array, ShapeDtypeStruct

from emjax._base.records import cast, record, static
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._engine.loop import Stopping
from emjax._engine.restarts import affordable_restarts
from emjax._inputs.arguments import as_cluster_count, as_count, as_key, as_option
from emjax._inputs.arrays import as_table, as_type, read_numbers
from emjax._inputs.sparse import as_jax_sparse, is_sparse

Extended = TypeVar("Extended", bound="Problem")


@record
class Start:
    """A fit begins either by a `method`, which is a name or a function, or at `given` values."""

    given: Any = None
    method: str | Callable[..., Any] | None = static(default=None)


@record
class Problem:
    """The checked arguments of a fit. Each method of a `Solver` gets them.

    Attributes:
        key: The key of the whole fit. A restart's own key is the one that `start` gets.
        rows: The table and its weights, as `Rows`.
        start: What the caller passed as `init`, which `seed` reads.
        k: The number of clusters, a Python integer; 0 if the method takes none.
        stopping: The caller's `max_iter` and `tol`, under those names.
        used: If it is given, only so many of the k clusters take part, and the others are spare.
            Only emjax's own solvers ever get spare clusters.
        valid: Whether the arguments are valid. Once the problem is prepared it is an array.
    """

    key: Array
    rows: Rows
    start: Start
    k: int = static()
    _: dataclasses.KW_ONLY
    stopping: Stopping = None  # type: ignore[assignment]
    used: Array | None = None
    valid: Array = None  # type: ignore[assignment]

    @staticmethod
    def of(rows: Rows) -> "Problem":
        """Pose a problem that has no randomness, no k and no start."""
        return Problem(None, rows, Start(), 0)  # type: ignore[arg-type]

    def replace(self, **fields: Any) -> Self:
        """Return a copy with other values in some fields."""
        return dataclasses.replace(self, **fields)

    def requiring(self, condition: Array | bool) -> Self:
        """Return a copy that is valid only if the condition, which may be traced, holds too."""
        return self.replace(valid=condition if self.valid is None else self.valid & condition)

    def extended(self, kind: type[Extended], **fields: Any) -> Extended:
        """Return a copy as a subclass `kind`, with values for the fields that the subclass adds."""
        present = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return kind(**present | fields)


def count_restarts(problem: Problem, n_init: int | None, d: int | None = None) -> int:
    """Decide how many restarts to run. A given start needs only one.

    For the default, comparing a row with a cluster is taken to cost as much as d columns do.
    """
    if n_init is None:
        n_init = affordable_restarts(problem.rows.n, max(problem.k, 1), d or problem.rows.d)
    count = as_count(n_init, "n_init")
    return 1 if problem.start.method is None else count


def make_problem(
    key: Array, rows: Rows, k: int, init: object, names: Collection[str], check: Callable[..., Any]
) -> Problem:
    """Check the key, k and `init`; `check(given, rows, k)` validates given values."""
    key, k = as_key(key), as_cluster_count(k, rows.n)
    return Problem(key, rows, as_start(init, rows, k, names, check), k)


def as_start(
    init: Any, rows: Rows, k: int, names: Collection[str], check: Callable[..., Any]
) -> Start:
    if isinstance(init, str):
        return Start(method=as_option(init, "init", names))
    return Start(method=init) if callable(init) else Start(given=check(init, rows, k))


def as_centers(value: Any, rows: Rows, k: int) -> Array:
    """Read starting centres from an array, or from a model that has them."""
    if hasattr(value, "model"):
        raise TypeError("init is the result of a fit. Pass fit.model to start from it.")
    value = value.todense() if is_sparse(value) and value.shape[0] <= k else value
    given = read_numbers(getattr(value, "centers", value), "init", rows.columns, is_new=False)[0]
    centers = as_table(given, "init")
    check_start_shape(centers, rows, k)
    return as_type(centers, rows.dtype)


def check_start_shape(centers: Array | ShapeDtypeStruct, rows: Rows, k: int) -> None:
    if centers.shape != (k, rows.d):
        raise ValueError(
            f"init has centres of shape {centers.shape}, but k={k} and the {rows.d} columns of x "
            f"need {(k, rows.d)}. Change k, or pass another start."
        )


def resolve_init(problem: Problem, key: Array, check: Callable[..., Any]) -> Any:
    """Return the name of a built-in seeding, or else the values to start from."""
    start, rows = problem.start, problem.rows
    if isinstance(start.method, str):
        return start.method
    if start.method is None:
        return cast(start.given, rows.dtype)
    wants_weights = "sample_weight" in inspect.signature(start.method).parameters
    options = {"sample_weight": rows.weight} if wants_weights else {}
    x = as_jax_sparse(rows.x) if isinstance(rows.x, Sparse) else rows.x
    return cast(check(start.method(key, x, problem.k, **options), rows, problem.k), rows.dtype)
