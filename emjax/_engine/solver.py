"""What the driver needs to know about an iterative method."""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.fits import Restarted
from emjax._base.records import all_finite, is_readable, per_row, record
from emjax._engine.compile.policy import Work
from emjax._engine.implicit import FixedPoint
from emjax._engine.loop import Run, iterate
from emjax._engine.problem import Problem
from emjax._inputs.arrays import present_mask
from emjax._inputs.errors import raise_or_warn
from emjax._kernels.validity import check_values

Prepared = TypeVar("Prepared", bound=Problem)


class State(NamedTuple):
    """What `start` and `step` return, and what the next `step` gets.

    Attributes:
        model: Any pytree of arrays. Its shapes and types must not change from step to step. The
            fit fails if it holds NaN or infinity.
        objective: From `step`: the objective of the model that the step was given, which is
            usually at hand once the rows have been compared with it.
        memory: Whatever else a step hands to the next one. It may hold infinity.
        converged: From `step`: whether to stop. By default the fit stops when the objective has
            changed by at most `tol` times its size.
        valid: From `start`: whether the start is usable. By default, whether the model is finite.
    """

    model: Any
    objective: Any = None
    memory: Any = None
    converged: Any = None
    valid: Array | None = None


@record
class Fit(Restarted):
    """The result of a fit. A solver gives the first three fields, and the engine adds the rest.

    Attributes:
        model: The model of the winning restart.
        labels: The cluster of each row, (n,), as int32; -1 for noise and for a row of weight 0.
        objective: The objective of `model`. Lower is better, unless the solver `maximizes`.
        n_iter: How many updates were made.
        status: A `Status` value; `converged` is its shorthand.
        history: With `history=True`, the objective after 0, 1, ..., `max_iter` updates. The final
            value repeats from `n_iter` on.
        restarts: A `RestartLog`, outside a trace.
    """

    model: Any
    labels: Array = per_row()
    objective: Array
    _: dataclasses.KW_ONLY
    n_iter: Array = None  # type: ignore[assignment]
    status: Array = None  # type: ignore[assignment]
    history: Array | None = None


class Solver(abc.ABC, Generic[Prepared]):
    """The mathematics of an iterative method: how it starts, one step, and its result.

    Subclass it under `@engine.record`, with the method's options as fields, and pass an instance to
    `engine.fit`. Its methods are traced by JAX. They must treat a row of weight 0 as absent, since
    the engine pads a table with such rows.

    Attributes:
        maximizes: Whether a higher objective is the better one.
        parallel: Whether the methods combine rows only by `rows.total`, `rows.mass`, `rows.take`,
            `sum_over_rows` and `seed`. Sharded rows then stay on their devices, and only those sums
            travel. A solver that says so, but combines rows in another way, is refused.
        takes_pairs: Whether x is a square matrix with an entry for each pair of rows. Its columns
            are then padded too, and those of absent rows hold 0.
        convergence_remedy: What the warning advises if a fit does not converge.
        memory_remedy: What the error advises if a fit needs more memory than is free.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from emjax import engine
        >>> @engine.record
        ... class GeometricMedian(engine.Solver):
        ...     def start(self, key, problem):
        ...         return engine.State(problem.rows.total(problem.rows.x) / problem.rows.mass)
        ...     def step(self, state, problem):
        ...         rows = problem.rows
        ...         lengths = jnp.linalg.norm(rows.x - state.model[None], axis=1) + 1e-9
        ...         center = rows.total(rows.x / lengths[:, None]) / rows.total(1 / lengths)
        ...         return engine.State(center, rows.total(lengths))
        ...     def result(self, run, problem):
        ...         cost = self.step(engine.State(run.model), problem).objective
        ...         return engine.Fit(run.model, jnp.zeros(problem.rows.n, int), cost)
        >>> fit = engine.fit(None, GeometricMedian(), [0, 1, 2, 3, 100])
        >>> round(float(fit.model[0]), 2), bool(fit.converged)
        (2.0, True)
    """

    maximizes: ClassVar[bool] = False
    parallel: ClassVar[bool] = False
    convergence_remedy: ClassVar[str] = "Raise max_iter or tol"
    memory_remedy: ClassVar[str] = "Fit a sample of the rows, or ask for fewer clusters or restarts"

    @property
    def takes_pairs(self) -> bool:
        return False

    def requirements(self) -> dict[str, Any]:
        """Say what the options must satisfy, as in `{"m must be above 1": self.m > 1}`.

        A false one raises a ValueError with its text. If the caller traces an option, it makes the
        fit invalid instead, so join conditions with `&`, and not with `and`.
        """
        return {}

    def prepare(self, problem: Problem) -> Prepared:
        """Do the work that all restarts share, and return the problem that the other methods get.

        The default checks the values, and copies a present row over each absent one, so that no
        NaN is left. To add to it, call `super().prepare(problem)`, and then `requiring`, `replace`
        or `extended` on the result.
        """
        valid, largest = check_values(problem.rows, max(problem.k, 1))
        # The squares of smaller values are 0, which would make all rows look alike.
        info = jnp.finfo(problem.rows.dtype)
        valid &= (largest == 0) | (largest > float(info.tiny) ** 0.5 / float(info.eps))
        rows = problem.rows.cleared()
        if rows.weight is None:  # a solver finds weights whether or not the table was padded
            rows = rows.replace(weight=rows.weights, only_padded=True)
        return problem.replace(rows=rows).requiring(valid)  # type: ignore[return-value]

    @abc.abstractmethod
    def start(self, key: Array, problem: Prepared) -> State:
        """Return the first state of a restart, whose randomness must come from `key`."""

    @abc.abstractmethod
    def step(self, state: State, problem: Prepared) -> State:
        """Return the next state, with the objective of the model in the given one."""

    @abc.abstractmethod
    def result(self, run: Run, problem: Prepared) -> Any:
        """Describe the last model, `run.model`, as a `Fit`.

        The restart with the best objective wins. To rank the restarts otherwise, return a pair of
        the fit and a tuple of costs, which are compared in order, and of which the lowest win.
        """

    def run(self, key: Array, problem: Prepared) -> Run:
        """Start, and then step until the fit stops.

        Override it to work in several stages. The engine then cannot tell how your methods fit
        together, so it leaves out its checks of them, such as that they heed the weights.
        """
        return self.run_from(self.start(key, problem), problem)

    def run_from(self, state: State, problem: Prepared) -> Run:
        """Step from a state until the fit stops."""
        stopping = problem.stopping

        def advance(model: Any, carried: tuple[Any, Array]) -> tuple[Any, Any, Any, Array]:
            memory, previous = carried
            new = self.step(State(model, memory=memory), problem)
            if new.converged is not None:
                return new.model, (new.memory, previous), new.objective, new.converged
            objective = jnp.asarray(new.objective, previous.dtype)
            is_level = jnp.abs(objective - previous) <= stopping.tol * jnp.abs(objective)
            return new.model, (new.memory, objective), objective, is_level

        valid = problem.valid & (all_finite(state.model) if state.valid is None else state.valid)
        carried = state.memory, jnp.full((), jnp.nan, stopping.tol.dtype)
        run = iterate(
            advance, state.model, carried, stopping, valid, lambda pair: self._is_midway(pair[0])
        )
        return Run(run.model, run.memory[0], run.n_iter, run.status, run.history)

    # emjax's own solvers override the methods below. They are not part of the public protocol.

    def _work(self, problem: Problem) -> Work:
        """Describe the program, so that the engine can choose its shape and its compile effort."""
        work = Work.on_all_pairs(is_square=True) if self.takes_pairs else Work()
        return work.replace(remedy=self.memory_remedy)

    def _is_midway(self, memory: Any) -> Array | bool:
        """Tell whether the next step belongs to the same update as the last, as in `iterate`."""
        return False

    @staticmethod
    def _fixed_point(fit: Any) -> FixedPoint:
        """Describe a fit as a function of `(problem, solver, restarts)`, to give it derivatives."""
        raise NotImplementedError

    def _report(self, fit: Any, problem: Problem) -> None:
        """Raise or warn about a fit that has been trimmed. It may be traced."""
        rows, sizes = problem.rows, np.ones(max(problem.k, 1), int)
        if problem.k and is_readable((fit.labels, rows.weight)):
            labels = np.asarray(fit.labels)[present_mask(rows.weight, rows.n)]
            sizes = np.bincount(labels[labels >= 0], minlength=problem.k)[: problem.k]
        raise_or_warn(fit, sizes, rows, problem.start, self.convergence_remedy)
