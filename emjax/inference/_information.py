"""Standard errors from the curvature of the likelihood."""

import dataclasses
import statistics
from typing import Any, Unpack

import jax
import numpy as np

from emjax._base.programs import require_memory
from emjax._base.status import ConvergenceWarning, TableWarning, silenced, warn
from emjax._inputs.arguments import as_option
from emjax._inputs.arrays import Data, present_mask
from emjax.inference._curvature import WEAK, Surface, climbed
from emjax.inference._estimates import Estimates, assembled
from emjax.inference._fitted import as_fit, as_level, check_same_fit, posed, total_weight
from emjax.mixture import MixtureFit, Prior
from emjax.mixture.internal import (
    Fixed,
    GivenData,
    Parameter,
    Recipe,
    has_free_form,
    parameters_of,
    shaped_like,
)

_METHODS = {
    "observed": "the observed information",
    "outer": "the outer product of the scores",
    "sandwich": "the sandwich estimator",
}
_AT_LIMIT = 1e-8  # of a probability
_NULL, _ROUNDING = 1e-9, 1e-14  # the least information: for a row, and beside the greatest
_SPOILT = 0.1  # of a variance; so much more from the weak directions flags a parameter
_NEAR_LIMIT = 100  # times `WEAK`: the information of a parameter that is flagged all by itself
_SHORTFALL = 0.5  # of the objective, which is a standard error in one direction
_MATRICES = 6  # of float64, as large as the Hessian, that are held at once


def standard_errors(
    fit: MixtureFit,
    x: Data,
    *,
    method: str = "observed",
    level: float = 0.95,
    sample_weight: Data | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    fixed: Fixed = (),
    prior: Prior | str | None = None,
    **given: Unpack[GivenData],
) -> Estimates:
    """Standard errors and intervals of a mixture's parameters, by automatic differentiation.

    With H minus the Hessian of the log-likelihood and B = Σᵢ wᵢ sᵢ sᵢᵀ for the score sᵢ of each row
    or group, the covariance is H⁻¹, B⁻¹ or H⁻¹ B H⁻¹. The work is in float64 whatever the fit's
    type, and first takes the estimates the last short way to the maximum. An interval is symmetric
    in the logit of a probability, and in the logarithm of what is positive.

    Args:
        fit: A fit of any family that can `unconstrain` its parameters.
        x: The rows that were fitted, (n, d).
        method: "observed", "outer", or "sandwich", which holds even if the model is wrong.
        level: The intervals' coverage.
        sample_weight: The fit's weights. They count rows, so 3 has the information of three.
        missing, labels, fixed, prior: The fit's. With a prior, H is that of the log-posterior.
        given: The fit's `covariates`, `offset`, `membership`, `groups` or `errors`.

    Returns:
        The estimates. One that is on a boundary or not identified is flagged, and has NaN for its
        error. The errors of the others take it for known.

    Raises:
        ValueError: If the rows and options do not give the fit's likelihood.

    Examples:
        >>> import jax
        >>> from emjax import inference, mixture
        >>> counts = [2, 3, 5, 6]
        >>> fit = mixture.fit(jax.random.key(0), counts, 1, family=mixture.Poisson())
        >>> inference.standard_errors(fit, counts).errors.components.rates.round(4).tolist()
        [[1.0]]
    """
    fit, level, method = as_fit(fit), as_level(level), as_option(method, "method", _METHODS)
    if not has_free_form(family := fit.model.family):
        raise TypeError(
            f"Standard errors need derivatives, so the class of {family} must define `unconstrain` "
            "and `constrain`. inference.bootstrap does not need them."
        )
    options: dict[str, Any] = {"sample_weight": sample_weight, "missing": missing, "labels": labels}
    options |= {"fixed": fixed, "prior": prior}
    model = dataclasses.replace(fit.model, seen=None)
    problem, recipe = posed(model, x, options, given)
    check_same_fit(fit, problem.rows, recipe)
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    with jax.enable_x64(), silenced(TableWarning):
        problem, recipe = posed(wide, x, options, given)
        rows = problem.rows
        scale = min(1, total_weight(rows) / max(present_mask(rows.weight, rows.n).sum(), 1))
        estimates = _estimates(fit, Surface(wide, rows, recipe, scale), method, level)
    narrow = jax.tree.map(lambda new, old: new.astype(old.dtype), estimates.model, model)
    return dataclasses.replace(estimates, model=narrow)


def _estimates(fit: MixtureFit, surface: Surface, method: str, level: float) -> Estimates:
    require_memory(_MATRICES * 8 * surface.size**2, "Use inference.bootstrap, or a smaller model")
    start = surface.at(np.zeros(surface.size))
    parameters = parameters_of(surface.model)
    places = [one.places[0] for one in parameters]
    is_fixed, is_collapsed = _held(parameters, fit, surface.recipe)
    basis = _leaving_alone(surface.natural(start.moved)[1][places][is_fixed | is_collapsed])
    top, information = climbed(surface, start, basis)
    if (gain := top.objective - start.objective) > _SHORTFALL * surface.scale:
        warn(
            f"The fit is {gain:.3g} below the maximum, where these estimates and errors are taken. "
            "Lower its tol and leave out reg_covar, or pass the `fixed` that it had.",
            ConvergenceWarning,
        )
    numbers, jacobian = surface.natural(top.moved)
    values, slopes = numbers[places], jacobian[places] @ basis
    slopes[is_fixed | is_collapsed] = 0

    strengths, axes = np.linalg.eigh(information)
    is_strong = strengths > WEAK * surface.scale
    floor = max(_NULL * surface.scale, _ROUNDING * strengths.max(initial=0))
    parts = (
        slopes
        @ axes
        / np.sqrt(
            np.where(is_strong, strengths, np.clip(np.abs(strengths), floor, WEAK * surface.scale))
        )
    )
    factors, doubts = parts[:, is_strong], (parts[:, ~is_strong] ** 2).sum(1)
    is_spoilt = doubts > _SPOILT * (factors**2).sum(1)
    if method != "observed":
        whitener = axes[:, is_strong] / np.sqrt(strengths[is_strong])
        ratios, turned = np.linalg.eigh(surface.outer_product(top.moved, basis @ whitener))
        power = 0.5 if method == "sandwich" else -0.5
        factors = factors @ turned * np.maximum(ratios, _NULL) ** power

    links = np.array([one.link for one in parameters])
    is_alone = _own_information(slopes, information) < _NEAR_LIMIT * WEAK * surface.scale
    is_at_limit = (links == "logit") & (np.minimum(values, 1 - values) < _AT_LIMIT)
    boundary = ~is_fixed & (
        is_collapsed | is_at_limit | (is_spoilt & is_alone & (links != "identity"))
    )
    factors[boundary | is_spoilt] = np.nan
    covariance = factors @ factors.T
    interval = _interval(values, np.sqrt(covariance.diagonal()), links, level)
    model, flags = shaped_like(surface.model, numbers), (boundary, is_spoilt & ~boundary)
    return assembled(
        model, parameters, covariance, interval, flags, method=_METHODS[method], level=level
    )


def _held(
    parameters: list[Parameter], fit: MixtureFit, recipe: Recipe
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the parameters that the caller fixed, and those of a collapsed component, each (m,).

    The likelihood of such a component has no maximum, so it must stay where the fit's floor put it.
    """
    collapsed = np.asarray(fit.collapsed)

    def is_fixed(one: Parameter) -> bool:
        flags = np.asarray(recipe.fixed.get(one.name, False))
        return bool(flags[one.component] if flags.ndim else flags)

    def is_collapsed(one: Parameter) -> bool:
        if one.name in ("weights", "membership"):
            return False
        return bool(collapsed.all() if one.component is None else collapsed[one.component])

    return np.array([*map(is_fixed, parameters)], bool), np.array(
        [*map(is_collapsed, parameters)], bool
    )


def _leaving_alone(gradients: np.ndarray) -> np.ndarray:
    """Return orthonormal directions, (m, r), at right angles to all the gradients, (h, m)."""
    lengths = np.linalg.norm(gradients, axis=1)
    if not lengths.any():
        return np.eye(gradients.shape[1])
    _, sizes, axes = np.linalg.svd(gradients[lengths > 0] / lengths[lengths > 0, None])
    return np.asarray(axes[np.count_nonzero(sizes > _AT_LIMIT) :].T)


def _own_information(slopes: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return the information along the direction in which each parameter changes fastest, (m,)."""
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    directions = slopes / np.where(lengths > 0, lengths, 1)
    return np.asarray(((directions @ information) * directions).sum(1))


def _interval(
    values: np.ndarray, errors: np.ndarray, links: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Wald's intervals, made on the scale of each parameter's link."""
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * np.array([[-1], [1]]) * errors
    with np.errstate(all="ignore"):  # each formula is used only for its own link
        logs = values * np.exp(reach / values)
        logits = 1 / (1 + (1 / values - 1) * np.exp(-reach / (values * (1 - values))))
    low, high = np.select(
        [errors == 0, links == "log", links == "logit"], [values, logs, logits], values + reach
    )
    return low, high
