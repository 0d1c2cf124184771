"""The model, the statistics and the result of a mixture."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.fits import Restarted
from emjax._base.printing import listed
from emjax._base.records import axes, carried, per_row, record, static
from emjax._inputs.arguments import check_model
from emjax._inputs.columns import Columns, Model
from emjax.mixture._family import Family
from emjax.mixture._shortcuts import is_shared


@record
class Box:
    """The range of each column, (d,), over which a mixture's noise is spread.

    Its density is 1 over the volume, and stays so outside, where any row is noise too.
    """

    low: Array
    high: Array


@record
class Membership:
    """Mixing weights that follow covariates z: πⱼ(z) ∝ exp(coefficientsⱼ · (1, z)).

    Attributes:
        coefficients: (k, m): any intercept, and then the covariates in order, with one for each
            level of a category but the first. Component 0 is the reference, whose row is zeros.
        origin, reach: The centre and the half-width of each covariate, (m,). They are not
            parameters, and only keep the arithmetic accurate.
        intercept: Whether there is an intercept; static.
    """

    coefficients: Array = axes("k")
    origin: Array
    reach: Array
    intercept: bool = static(default=True)


def _component_axes(model: "Mixture") -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(model.components))
    root = jax.tree_util.GetAttrKey("components")
    return ["" if is_shared(model.family, (root, *path)) else "k" for path in paths]


@record
class Mixture(Model):
    """A mixture of k components.

    Attributes:
        weights: The mixing weights, (k,), which add up to 1; with `noise`, one more, the last.
        components: The family's parameters, such as `GaussianComponents`.
        family: The kind of component; static.
        seen: For `update`, the total weight of the rows that it has learnt from; otherwise None.
        noise: The place of a uniform component, if there is one.
        membership: If the weights follow covariates, how. `weights` are then the overall shares.
        columns: The names and levels of the frame that was fitted, as `engine.Columns`.
        covariate_columns, membership_columns: The same for frames of covariates.
    """

    weights: Array = axes("k")
    components: Any = axes(_component_axes)
    family: Family = static()
    seen: Array | None = None
    noise: Box | None = None
    membership: Membership | None = None
    covariate_columns: Columns | None = carried(default=None, kw_only=True)
    membership_columns: Columns | None = carried(default=None, kw_only=True)


class Mixing(NamedTuple):
    """The statistics of mixing weights that count groups, or that follow a design z of m columns.

    Attributes:
        counts: The sums of the responsibilities r, over the groups if there are any, (k,).
        gradient: Σ (rⱼ - πⱼ) z, (k, m).
        products: Σ πⱼ πₗ z zᵀ, (k·m, k·m).
    """

    counts: Array
    gradient: Array | None = None
    products: Array | None = None


@record
class Statistics:
    """What an E-step finds. Those of one model on two batches add, leaf by leaf.

    Attributes:
        counts: Σᵢ wᵢ rᵢⱼ for responsibilities r, (k,).
        sums: The family's sufficient statistics. They only have meaning beside the same model.
        log_likelihood: Σᵢ wᵢ log p(xᵢ), with log p(xᵢ, zᵢ) where zᵢ is known or assigned hard.
        mixing: With `groups` or `membership`, the statistics of the weights; otherwise None.
    """

    counts: Array
    sums: Any
    log_likelihood: Array
    mixing: Mixing | None = None


@record
class MixtureFit(Restarted):
    """The result of `mixture.fit` or `gmm.fit`. Every field describes `model`.

    Attributes:
        model: The model of the winning restart.
        labels: The most probable component of each row, (n,); -1 for noise.
        log_likelihood: Σᵢ wᵢ log p(xᵢ).
        objective: What the fit maximised. It is the log-likelihood, but with log p(xᵢ, zᵢ) for a
            row whose component is known or assigned hard, and plus the log-density of any prior.
        n_iter: How many updates were made.
        status: A `Status` value; `converged` is its shorthand.
        collapsed: Whether each component is empty, or has a direction in which its spread comes
            from regularisation and not from the data; in the shape of the weights. A regression
            with fewer rows than parameters counts too.
        history: With `history=True`, the objective after 0, 1, ..., `max_iter` updates. The
            final value repeats from `n_iter` on.
        undetermined: For a `Regression` or with `membership`: whether the rows leave some
            coefficient of each component undetermined, as under separation, (k,).
        restarts: How the restarts ended, as an `engine.RestartLog`; None under a trace.
    """

    model: Mixture
    labels: Array = per_row()
    log_likelihood: Array
    objective: Array
    n_iter: Array
    status: Array
    collapsed: Array = axes("k")
    history: Array | None = None
    undetermined: Array | None = axes("k", default=None)
    _is_likelihood: ClassVar[bool] = True

    def _counts(self) -> np.ndarray:
        return np.asarray(self.model.weights)[: shape_of(self.model).shape[0]]

    def _sizes(self) -> dict[str, str]:
        return described_weights(self.model) | self._coefficients()

    def _coefficients(self) -> dict[str, str]:
        # That module needs every family, and the families need this one.
        from emjax.mixture._queries.names import described_coefficients

        return described_coefficients(self.model)

    def _facts(self) -> dict[str, str]:
        # That module needs every family, and the families need this one.
        from emjax.mixture._queries.profiles import describe_collapse

        collapse = describe_collapse(self.model, np.asarray(self.collapsed))
        facts = super()._facts() | ({"collapsed": collapse} if collapse else {})
        if self.undetermined is not None and len(vague := np.flatnonzero(self.undetermined)):
            facts["undetermined"] = (
                f"some coefficients of component {listed(list(map(str, vague)))}"
            )
        return facts


def described_weights(model: Mixture) -> dict[str, str]:
    """Return the lines by which a printed fit shows its family and its weights."""
    shares = [f"{weight:.3g}" for weight in np.asarray(model.weights).tolist()]
    noise = {} if model.noise is None else {"noise": shares.pop()}
    return {"family": str(model.family), "weights": listed(shares), **noise}


@functools.partial(jax.jit, static_argnames="family")
def _centers_of(family: Family, components: Any) -> Array:
    return family.centers(components)


def shape_of(model: Mixture) -> jax.ShapeDtypeStruct:
    """Check that this is one model, and return the shape, (k, d), and the type of its centres."""
    check_model(model, Mixture)
    if jnp.ndim(model.weights) != 1:
        raise ValueError(
            f"model has weights of shape {jnp.shape(model.weights)}, but they must be (k,). "
            "Use jax.vmap for a batch of models."
        )
    return _centers_of.eval_shape(model.family, model.components)
