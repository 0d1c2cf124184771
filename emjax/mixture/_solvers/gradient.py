"""Fitting a mixture by gradient ascent."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.records import choose, record, static
from emjax._base.status import Status, set_status
from emjax._engine.driver import solve
from emjax._engine.loop import Run, as_stopping
from emjax._engine.solver import State
from emjax._inputs.arrays import Data
from emjax.mixture._conditional.reading import GivenData
from emjax.mixture._em import Health, m_step
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, MixtureFit
from emjax.mixture._options import fit_recipe
from emjax.mixture._passes import e_step, evaluate
from emjax.mixture._priors import Prior
from emjax.mixture._queries.parameters import Unconstrained, constrain, natural_steps, unconstrain
from emjax.mixture._solver import EM, Init, MixtureProblem, as_problem

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"

_PATIENCE = 50  # steps; momentum and warm-up schedules pause for a while before they gain again
_SLACK, _ROUNDING = 100, 1e-4


def fit_gradient(
    key: Array,
    x: Data,
    k: int,
    *,
    family: Family,
    optimizer: Optimizer,
    init: Init = "auto",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 5000,
    tol: ArrayLike = 1e-5,
    prior: Prior | str | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    history: bool = False,
    progress: bool = False,
    **given: Unpack[GivenData],
) -> MixtureFit:
    """Fit k components to rows x, (n, d), by minimising -Σᵢ wᵢ log p(xᵢ) / Σᵢ wᵢ with optax.

    Each step uses all rows. The optimiser moves the `unconstrain`ed model from the start of `fit`,
    in units of each component's width, so a learning rate does not depend on the data's units.
    Nothing but a `prior` keeps a component from collapsing. The other arguments are those of `fit`.

    Args:
        optimizer: Any optax optimiser, such as `optax.adam(0.05)` or `optax.lbfgs()`. It is
            static: make it once, and calls share a compilation.
        tol: Stop when 50 steps have not raised the mean objective by this much. If a step of
            EM could still gain 100 times that, the status is `MAX_ITER`: change the learning rate.
        progress: Whether to show a bar.

    Returns:
        The best model that was visited.

    Examples:
        >>> import jax, optax
        >>> from emjax import mixture
        >>> options = {"family": mixture.Poisson(), "optimizer": optax.adam(0.05), "n_init": 1}
        >>> fit = mixture.fit_gradient(jax.random.key(0), [0, 2, 90, 110], 2, **options)
        >>> sorted(fit.model.components.rates.round().tolist())
        [[1.0], [100.0]]
    """
    if not (callable(getattr(optimizer, "init", None)) and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r:.60}."
        )
    problem, family = as_problem(key, x, k, family, init, sample_weight, missing, given=given)
    stopping = as_stopping(max_iter, tol, history, problem.rows.dtype, progress)
    recipe = fit_recipe(problem, family, prior=prior, labels=labels)
    return solve(_Gradient(family, recipe, optimizer), problem, stopping, n_init)


class _Ascent(NamedTuple):
    """The state of the ascent.

    `moved` is the displacement from `origin`, in `units`, and `state` is the optimiser's.
    `lowest` is the least loss so far. `mark` is the loss at the last gain of more than `tol`, and
    `waited` counts the steps since then.
    """

    origin: Unconstrained
    units: Unconstrained
    moved: Unconstrained
    state: Any
    lowest: Array
    mark: Array
    waited: Array


@record
class _Gradient(EM):
    """Follow the gradient of the objective. The loop's model is the best one so far."""

    optimizer: Optimizer = static()

    def state_at(self, model: Mixture, health: Health, problem: MixtureProblem) -> State:
        origin = unconstrain(model)
        units = natural_steps(model, origin)
        still = jax.tree.map(jnp.zeros_like, origin)
        highest = jnp.full((), jnp.inf, problem.rows.dtype)
        first = self.optimizer.init(still)
        return State(
            model, memory=_Ascent(origin, units, still, first, highest, highest, jnp.int32(0))
        )

    def step(self, state: State, problem: MixtureProblem) -> State:
        import optax

        ascent, weight, tol = state.memory, problem.rows.weights.sum(), problem.stopping.tol

        def model_at(moved: Unconstrained) -> Mixture:
            parts = ascent.origin, ascent.units, moved
            return constrain(jax.tree.map(lambda start, unit, way: start + unit * way, *parts))

        @jax.jit  # traced once, for the step and any line search
        def loss(moved: Unconstrained) -> Array:
            return -evaluate(model_at(moved), problem.rows, self.recipe)[0].objective / weight

        value, gradient = jax.value_and_grad(loss)(ascent.moved)
        # Optax's own arithmetic is not written for JAX's strict modes.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            changes, following = optax.with_extra_args_support(self.optimizer).update(
                gradient, ascent.state, ascent.moved, value=value, grad=gradient, value_fn=loss
            )
            moved = optax.apply_updates(ascent.moved, changes)
        best = choose(value < ascent.lowest, model_at(ascent.moved), state.model)
        gained = value < ascent.mark - tol
        waited = jnp.where(gained, 0, ascent.waited + 1)
        lowest, mark = jnp.fmin(value, ascent.lowest), jnp.where(gained, value, ascent.mark)
        settled = ((waited >= _PATIENCE) & (tol > 0)) | ~jnp.isfinite(value)
        ascent = _Ascent(ascent.origin, ascent.units, moved, following, lowest, mark, waited)
        return State(best, -lowest * weight, ascent, settled)

    def run_from(self, state: State, problem: MixtureProblem) -> Run:
        run, rows, recipe = super().run_from(state, problem), problem.rows, self.recipe
        # Steps that are too small, too large or overflow also stop gaining. A step of EM shows it.
        improved, health = m_step(run.model, e_step(run.model, rows, recipe), recipe)
        gain = (
            evaluate(improved, rows, recipe)[0].objective / rows.weights.sum() + run.memory.lowest
        )
        is_level = gain < _SLACK * problem.stopping.tol + _ROUNDING
        stalled = (run.status == Status.CONVERGED.value) & ~is_level
        status = set_status(run.status, stalled, Status.MAX_ITER)
        if run.model.membership is not None:  # the overall weights then have no gradient
            run = dataclasses.replace(
                run, model=dataclasses.replace(run.model, weights=improved.weights)
            )
        return dataclasses.replace(run, memory=health, status=status)
