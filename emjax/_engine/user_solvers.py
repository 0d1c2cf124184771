"""Checks of a solver that a user wrote, which turn its likeliest mistakes into clear errors.

The worst of them would give a wrong answer without a word, and only on some tables: counting the
padding, adding up one device's rows alone, or returning the padding's entries.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from emjax._base.records import axes_of, is_concrete, is_float, is_record
from emjax._base.rows import Rows
from emjax._base.shards import Shards, is_under_mesh
from emjax._base.status import Status
from emjax._engine.loop import Run
from emjax._engine.problem import Problem
from emjax._engine.solver import Fit, Solver, State

_SETTINGS = ("maximizes", "parallel", "takes_pairs")
_AXIS = "rows"

# What has passed most recently: a class with its static options, under a mesh or not.
_inspected: collections.deque[Any] = collections.deque(maxlen=128)


def check_is_solver(solver: Any) -> None:
    if isinstance(solver, type):
        raise TypeError(f"solver must be an instance, such as {solver.__name__}(), not a class.")
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance of a subclass of engine.Solver, but got {solver!r:.60}. "
            "The order of the arguments is key, solver, x, k."
        )
    name = type(solver).__name__
    if not is_record(solver):
        raise TypeError(f"Decorate the class {name} with @engine.record.")
    for field in dataclasses.fields(solver):  # type: ignore[arg-type]
        if field.name in _SETTINGS and not field.metadata.get("static"):
            raise TypeError(
                f"With an annotation, {name}.{field.name} is an option that JAX traces. Write "
                f"`{field.name} = True`, without one."
            )


def with_checked_options(solver: Solver, rows: Rows) -> tuple[Solver, Array]:
    """Give the options that are floats the type of the rows, and tell if traced ones are valid."""
    name = type(solver).__name__
    for leaf, letters in zip(jax.tree.leaves(solver), axes_of(solver), strict=True):
        if not _is_numeric(leaf):
            raise TypeError(
                f"An option of {name} is {leaf!r:.40}, which JAX cannot trace. Pass a number or an "
                "array, or declare the field with engine.static()."
            )
        if letters and np.shape(leaf)[:1] not in ((), (rows.n,)):
            raise ValueError(
                f"An option of {name} has shape {np.shape(leaf)}, but x has {rows.n} rows. Pass "
                "one value for each row."
            )
    valid: Any = np.True_
    for message, holds in solver.requirements().items():
        if not is_concrete(holds):
            valid = jnp.all(holds) & valid
        elif not np.all(np.asarray(holds)):
            raise ValueError(f"{message}.")

    def typed(leaf: Any) -> Any:
        if not is_float(leaf):
            return leaf
        return (
            leaf.astype(rows.dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, rows.dtype)
        )

    return jax.tree.map(typed, solver), valid


def raise_if_not_finite(solver: Solver, fit: Any) -> None:
    if is_concrete(fit.status) and int(fit.status) == Status.NON_FINITE:
        raise ValueError(
            f"The model or the objective of {type(solver).__name__} held NaN or infinity after "
            f"{int(fit.n_iter)} steps. If a cluster can lose all its rows, `step` must keep its "
            "old centre, and not divide by 0. If the values of x are huge, rescale them."
        )


def inspect_solver(solver: Solver, problem: Problem) -> None:
    """Trace the solver's methods and check what they do, once for each choice of static options."""
    kind = jax.tree.structure(solver), is_under_mesh()
    if kind in tuple(_inspected) or type(solver).run is not Solver.run:
        return
    # No other axis has this odd length, so an array that has it runs along the rows.
    rows = problem.rows
    n = 2 * max(rows.n, (problem.k + 1) * rows.d, problem.stopping.history, 500) + 1

    def abstract(leaf: Any, letters: str) -> Any:
        if not hasattr(leaf, "shape"):
            return leaf
        is_per_row = letters.startswith("n") and leaf.ndim
        return jax.ShapeDtypeStruct((n, *leaf.shape[1:]) if is_per_row else leaf.shape, leaf.dtype)

    x: Any = jax.ShapeDtypeStruct((n, n if solver.takes_pairs else rows.d), rows.dtype)
    weight: Any = jax.ShapeDtypeStruct((n,), rows.dtype)
    given = solver, problem.replace(rows=Rows(x, weight))
    leaves, tree = jax.tree.flatten(given)
    try:
        jax.eval_shape(_inspect, *jax.tree.unflatten(tree, map(abstract, leaves, axes_of(given))))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(
            "A solver's methods are traced, and so are its options. Declare an option that fixes a "
            "shape or decides an `if` with engine.static(), and use jnp.where on other values."
        )
        raise
    _inspected.append(kind)


def _inspect(solver: Solver, problem: Problem) -> None:
    name, prepared = type(solver).__name__, solver.prepare(problem)
    first = _as_state(solver.start(problem.key, prepared), f"{name}.start")
    first = State(first.model, memory=first.memory)

    def traced(method: Callable[[Problem], State]) -> tuple[Any, State]:
        def on_rows(x: Array, weight: Array) -> State:
            weighted = solver.prepare(problem.replace(rows=problem.rows.replace(weight=weight)))
            # `prepare` chose the values of absent rows by the weights, which must not count here.
            return method(weighted.replace(rows=weighted.rows.replace(x=x)))

        return jax.make_jaxpr(on_rows, return_shape=True)(prepared.rows.x, problem.rows.weights)

    program, second = traced(lambda given: _as_state(solver.step(first, given), f"{name}.step"))
    needs_objective = second.converged is None or problem.stopping.history
    if (second.objective is None and needs_objective) or np.shape(second.objective):
        raise TypeError(
            f"{name}.step must return State(model, objective), with one number as that."
        )
    for part in ("model", "memory"):
        if _outline(getattr(first, part)) != _outline(getattr(second, part)):
            raise TypeError(
                f"The {part} must keep its structure and shapes, but from {name}.start it is "
                f"{getattr(first, part)!r:.80}, and from `step` {getattr(second, part)!r:.80}."
            )
    _check_weights(f"{name}.step", program, second, problem.rows.n)
    program, last = traced(lambda given: State(None, _result(solver, first, given).objective))
    _check_weights(f"{name}.result", program, last, problem.rows.n)
    _check_padding(name, _result(solver, first, prepared), problem.rows.n)
    # Under a user's mesh, JAX accepts no collective over the axis of a `vmap`, which this needs.
    if solver.parallel and not is_under_mesh():
        _check_sums(solver, problem)


def _check_weights(method: str, program: Any, state: State, n: int) -> None:
    """Refuse a method whose model or objective depends on the rows, but not on their weights."""
    for part in ("model", "objective"):
        wanted = [
            field == part and leaf.shape[:1] != (n,)  # a row's own label needs no weights
            for field in state._fields
            for leaf in jax.tree.leaves(getattr(state, field))
        ]
        _, (reads_rows, reads_weights) = dce_jaxpr(program.jaxpr, wanted)
        if reads_rows and not reads_weights:
            raise TypeError(
                f"The {part} from {method} ignores the weights, so it would count the rows of "
                "weight 0 with which the engine pads a table. Use rows.total, rows.weights or "
                "rows.present."
            )


def _check_padding(name: str, fit: Any, n: int) -> None:
    for (path, leaf), letters in zip(jax.tree.leaves_with_path(fit), axes_of(fit), strict=True):
        if n in jnp.shape(leaf)[len(letters) :]:
            raise TypeError(
                f"In the result of {name}, fit{jax.tree_util.keystr(path)} has an axis that runs "
                "along the rows, and would keep their padding. Make that its first axis, and "
                "declare the field with engine.per_row()."
            )


def _check_sums(solver: Solver, problem: Problem) -> None:
    """Refuse a `parallel` solver whose model would differ from device to device.

    `vmap` stands in for two devices, and leaves unbatched only what is the same on both.
    """
    n, differing = problem.rows.n, list[str]()

    def on_one_device(x: Array, weight: Array) -> None:
        rows = Rows(x, weight, shards=Shards(axes=(_AXIS,), inside=True))
        prepared = solver.prepare(problem.replace(rows=rows))
        first = solver.start(problem.key, prepared)
        second = solver.step(State(first.model, memory=first.memory), prepared)
        fit = _result(solver, second, prepared)
        parts = {"start": first.model, "step": second._replace(memory=None), "result": fit}
        for method, found in parts.items():
            common = [leaf for leaf in jax.tree.leaves(found) if jnp.shape(leaf)[:1] != (n,)]
            differing.extend(method for leaf in common if hasattr(leaf, "batch_dim"))

    both = (jnp.stack([array, array]) for array in (problem.rows.x, problem.rows.weights))
    jax.vmap(on_one_device, axis_name=_AXIS)(*both)
    if differing:
        raise TypeError(
            f"{type(solver).__name__} says that it is parallel, but its `{differing[0]}` would "
            "give each device another answer. Combine rows only by rows.total and sum_over_rows, "
            "not by sum, sort or a product of matrices; or leave `parallel` out."
        )


def _result(solver: Solver, state: State, problem: Problem) -> Any:
    found = solver.result(Run(state.model, state.memory, jnp.int32(0), jnp.int32(0), None), problem)
    fit = found[0] if isinstance(found, tuple) else found
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{type(solver).__name__}.result must return an engine.Fit, not {fit!r:.60}."
        )
    if jnp.shape(fit.labels) != (problem.rows.n,) or jnp.ndim(fit.objective):
        raise TypeError("A Fit needs labels of shape (rows.n,), and one number as its objective.")
    return fit


def _as_state(returned: Any, method: str) -> State:
    if not isinstance(returned, State):
        raise TypeError(f"{method} must return an engine.State, but gave {returned!r:.60}.")
    for leaf in jax.tree.leaves(returned):
        if not _is_numeric(leaf):
            raise TypeError(
                f"{method} returned a {type(leaf).__name__}, which JAX cannot trace. Decorate that "
                "class with @engine.record."
            )
    return returned


def _outline(tree: Any) -> tuple[Any, ...]:
    return jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
