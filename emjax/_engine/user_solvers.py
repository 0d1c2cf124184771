"""Checks of a solver that a user wrote, which turn its likeliest mistakes into clear errors."""

import weakref
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from emjax._base.records import axes_of, is_concrete, is_float, is_record
from emjax._base.rows import Rows
from emjax._engine.problem import Problem
from emjax._engine.solver import Solver, State

_inspected: weakref.WeakSet[type] = weakref.WeakSet()


def as_solver(solver: Any, rows: Rows) -> Solver:
    """Check the solver's options, and give those that are floats the type of the rows."""
    name = type(solver).__name__
    for message, holds in solver.requirements().items():
        if is_concrete(holds) and not np.all(np.asarray(holds)):
            raise ValueError(f"{message}.")
    for leaf, letters in zip(jax.tree.leaves(solver), axes_of(solver), strict=True):
        if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
            raise TypeError(
                f"An option of {name} is {leaf!r:.40}, which JAX cannot trace. Pass a number or an "
                "array, or declare the field with engine.static()."
            )
        if letters and np.shape(leaf)[:1] not in ((), (rows.n,)):
            raise ValueError(
                f"An option of {name} has shape {np.shape(leaf)}, but x has {rows.n} rows. Pass "
                "one value for each row."
            )

    def typed(leaf: Any) -> Any:
        if not is_float(leaf):
            return leaf
        return (
            leaf.astype(rows.dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, rows.dtype)
        )

    return jax.tree.map(typed, solver)


def check_is_solver(solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance of a subclass of engine.Solver, but got {solver!r:.60}. "
            "The order of the arguments is key, solver, x, k."
        )
    if not is_record(solver):
        raise TypeError(f"Decorate the class {type(solver).__name__} with @engine.record.")


def inspect_steps(solver: Solver, problem: Problem) -> None:
    """Trace one start and one step, the first time that a class is used, and check what they do."""
    if type(solver) in _inspected or type(solver).run is not Solver.run:
        return
    # Plain shapes leave out the devices, which only the driver's own program knows how to handle.
    problem = problem.replace(rows=problem.rows.local)
    shapes = jax.tree.map(
        lambda leaf: (
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf
        ),
        (solver, problem),
    )
    jax.eval_shape(_inspect, *shapes)
    _inspected.add(type(solver))


def _inspect(solver: Solver, problem: Problem) -> None:
    name, prepared = type(solver).__name__, solver.prepare(problem)
    first = _as_state(solver.start(problem.key, prepared), f"{name}.start")

    def step_with(weight: Array) -> State:
        weighted = solver.prepare(problem.replace(rows=problem.rows.replace(weight=weight)))
        # `prepare` chose the values of absent rows by the weights, which must not count here.
        weighted = weighted.replace(rows=weighted.rows.replace(x=prepared.rows.x))
        return _as_state(
            solver.step(State(first.model, memory=first.memory), weighted), f"{name}.step"
        )

    program, second = jax.make_jaxpr(step_with, return_shape=True)(problem.rows.weights)
    if second.objective is None and (second.converged is None or problem.stopping.history):
        raise TypeError(f"{name}.step must return State(model, objective), but gave no objective.")
    _, (reads_weights,) = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))
    if not reads_weights:
        raise TypeError(
            f"{name}.step never reads the weights, so it would count rows of weight 0, with which "
            "the engine pads a table. Use rows.total, rows.weights or rows.present."
        )


def _as_state(returned: Any, method: str) -> State:
    if not isinstance(returned, State):
        raise TypeError(f"{method} must return an engine.State, but gave {returned!r:.60}.")
    return returned
