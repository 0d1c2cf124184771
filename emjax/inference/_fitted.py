"""Reading the rows of a fit again, and making sure that they are those that were fitted."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from emjax._base.control import jit
from emjax._base.fits import check_one_fit
from emjax._base.records import cast, is_concrete
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.problem import Problem, Start
from emjax._inputs.arrays import Data
from emjax._inputs.sparse import is_sparse, refusal
from emjax.mixture import Mixture, MixtureFit
from emjax.mixture.internal import Recipe, evaluate, fit_recipe, rows_for, shape_of

_SAME = 1e-4  # of a log-likelihood or of a row's weight, within which another differs by rounding
_MOST_COPIES = 2**24


def as_fit(fit: Any) -> MixtureFit:
    """Check that this is one mixture's fit that succeeded. A selection stands for its best."""
    fit = getattr(fit, "best", fit)
    if not isinstance(fit, MixtureFit):
        raise TypeError(
            f"fit must be the result of mixture.fit or gmm.fit, but got {fit!r:.60}. It precedes "
            "the data."
        )
    check_one_fit(fit)
    return fit


def as_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")
    return float(level)


def fitted_rows(
    model: Mixture, x: Data, sample_weight: Data | None, missing: str, given: Mapping[str, Any]
) -> Rows:
    """Read rows for a model. If they have gaps, its fit can only have marginalized them."""
    if not is_concrete((x, sample_weight, given)):
        raise TypeError("The functions of `inference` cannot be traced. Call them outside jit.")
    if missing != "auto" or is_sparse(x) or not model.family.marginalizes:
        return rows_for(model, x, sample_weight, missing, given=given)
    rows = rows_for(model, x, sample_weight, "marginalize", given=given)
    domain: Any = rows.domain
    return rows.replace(domain=dataclasses.replace(domain, gaps=bool(np.isnan(rows.x).any())))


def posed(
    model: Mixture, x: Data, options: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Problem, Recipe]:
    """Read the rows and the `options` of the fit that gave a model, in the model's precision."""
    rows = fitted_rows(model, x, options["sample_weight"], options["missing"], given)
    problem = Problem(None, rows, Start(model), shape_of(model).shape[0])  # type: ignore[arg-type]
    settings = {name: options.get(name) for name in ("reg_covar", "prior", "labels")}
    has_noise = model.noise is not None
    return problem, fit_recipe(
        problem, model.family, **settings, fixed=options["fixed"], noise=has_noise
    )


def check_same_fit(fit: MixtureFit, rows: Rows, recipe: Recipe) -> None:
    """Raise unless the rows and the options give the fit's own likelihood and objective."""
    totals = launch_padded(_totals, Work(is_tiny=True), (rows, recipe), fit.model)
    log_likelihood, objective = float(totals.log_likelihood), float(totals.objective)
    margins = {"rel_tol": _SAME, "abs_tol": _SAME * total_weight(rows)}
    if not math.isclose(log_likelihood, fit.log_likelihood, **margins):
        raise ValueError(
            f"The fit has a log-likelihood of {float(fit.log_likelihood):.8g}, but these rows give "
            f"{log_likelihood:.8g}. Pass the rows that were fitted, with the same sample_weight, "
            "covariates, offset, membership, groups and errors."
        )
    if not math.isclose(objective, fit.objective, **margins):
        raise ValueError(
            f"The fit maximised {float(fit.objective):.8g}, but these options give "
            f"{objective:.8g}. Pass its prior and its labels. A fit with assignment='hard' has no "
            "standard errors."
        )


@jit
def _totals(table: tuple[Rows, Recipe], model: Mixture) -> Any:
    return evaluate(cast(model, table[0].dtype), *table)[0]


def total_weight(rows: Rows) -> float:
    return float(rows.n if rows.weight is None else np.sum(np.asarray(rows.weight), dtype=float))


def has_whole_weights(rows: Rows) -> bool:
    return rows.weight is None or not (np.asarray(rows.weight) % 1).any()


def one_by_one(rows: Rows, purpose: str) -> Rows:
    """Replace weights by copies of the rows, so that each copy can be drawn anew."""
    if rows.is_sparse:
        raise refusal("x", purpose)
    if rows.weight is None:
        return rows
    if not has_whole_weights(rows) or total_weight(rows) > _MOST_COPIES:
        raise ValueError(
            f"For {purpose}, sample_weight must count rows: whole numbers that add up to at most "
            f"{_MOST_COPIES:,}. No model says how other weights are drawn."
        )
    index = np.repeat(np.arange(rows.n), np.asarray(rows.weight).astype(int))
    given = rows.given and rows.given.map_rows(lambda values: np.asarray(values)[index])
    return rows.replace(x=np.asarray(rows.x)[index], weight=None, given=given, index=None)


def generator(key: jax.Array, number: int) -> np.random.Generator:
    """Return the source of one replicate's randomness on the host."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), number])
