"""The loop that drives every iterative fit. It owns the count, the status and the history."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.control import while_loop
from emjax._base.records import all_finite, nan_unless, record, static
from emjax._base.status import Status, set_status, succeeded
from emjax._engine.progress import close_progress, report_progress
from emjax._inputs.arguments import as_amount, as_count, as_limit
from emjax._kernels.checkpoint import checkpoint

Model = TypeVar("Model")
Memory = TypeVar("Memory")
AnyFit = TypeVar("AnyFit", bound=Any)


@record
class Stopping:
    """This says when a loop stops, and what it records and shows on the way.

    Attributes:
        history: How many values of the objective are kept; 0 for none.
    """

    max_iter: Array
    tol: Array
    history: int = static(default=0)
    progress: bool = static(default=False)

    @property
    def valid(self) -> Array:
        return (self.max_iter >= 0) & (self.tol >= 0)

    def inner(self, max_iter: Array | int = 300) -> "Stopping":
        """Make the rule for a loop that runs inside a step, which has no history and no bar."""
        return Stopping(jnp.int32(max_iter), self.tol)


@record
class Run(Generic[Model, Memory]):
    """Where the iterations ended. A solver's `result` gets it.

    Attributes:
        model: The last model.
        memory: Whatever the last step would have handed to the next one beside the model.
        n_iter: How many updates were made.
        status: A `Status` value.
        history: The objective before each update, if that was asked for.
    """

    model: Model
    memory: Memory
    n_iter: Array
    status: Array
    history: Array | None


def iterate(
    step: Callable[[Model, Memory], tuple[Model, Memory, Array, Array]],
    model: Model,
    memory: Memory,
    stopping: Stopping,
    valid: Array,
    midway: Callable[[Memory], Array | bool] = lambda memory: False,
) -> Run[Model, Memory]:
    """Repeat `step` until it reports convergence, the iterations run out or the model overflows.

    `step` returns the next model and memory, the objective of the model it was given, and whether
    to stop. Keep the data out of `memory`: under `vmap`, every iteration copies all of it.

    An update may take several steps, which saves it a loop of its own: while `midway(memory)`,
    the next step belongs to the same one.
    """

    def unfinished(run: Run[Model, Memory]) -> Array:
        is_allowed = (run.n_iter < stopping.max_iter) | midway(run.memory)
        return (run.status == Status.MAX_ITER.value) & is_allowed

    def advance(run: Run[Model, Memory]) -> Run[Model, Memory]:
        model, memory, objective, converged = step(run.model, run.memory)
        status = set_status(run.status, converged, Status.CONVERGED)
        status = set_status(status, ~all_finite(model), Status.NON_FINITE)
        n_iter = jnp.where(midway(run.memory), run.n_iter, run.n_iter + 1)
        history = run.history
        if history is not None:
            history = jnp.where(midway(run.memory), history, history.at[run.n_iter].set(objective))
        if stopping.progress:
            n_iter = report_progress(n_iter, stopping.max_iter)
        return Run(model, memory, checkpoint(n_iter), status, history)

    status = set_status(jnp.int32(Status.MAX_ITER.value), ~valid, Status.INVALID_INPUT)
    history = jnp.zeros(stopping.history, stopping.tol.dtype) if stopping.history else None
    with jax.named_scope("iterate"):  # which names the loop in a profile
        run = while_loop(unfinished, advance, Run(model, memory, jnp.int32(0), status, history))
    if stopping.progress:
        close_progress(run.n_iter)
    return run


def finalize(fit: AnyFit, objective: Array) -> AnyFit:
    """End the history on the final objective, and blank a fit that is invalid or overflowed."""
    if getattr(fit, "history", None) is not None:
        updates = jnp.arange(len(fit.history), dtype=jnp.int32)
        history = jnp.where(updates < fit.n_iter, fit.history, objective)
        fit = dataclasses.replace(fit, history=history)
    has_overflowed = succeeded(fit.status) & ~jnp.isfinite(objective)
    status = set_status(fit.status, has_overflowed, Status.NON_FINITE)
    return dataclasses.replace(nan_unless(succeeded(status), fit), status=status, n_iter=fit.n_iter)


def as_stopping(
    max_iter: ArrayLike, tol: ArrayLike, history: bool, dtype: DTypeLike, progress: bool = False
) -> Stopping:
    """Check a user's arguments about stopping, history and progress, and bundle them."""
    slots = as_count(max_iter, "max_iter, with history=True,", 0) + 1 if history else 0
    limits = as_limit(max_iter, "max_iter"), as_amount(tol, "tol", dtype)
    return Stopping(*limits, slots, bool(progress))
