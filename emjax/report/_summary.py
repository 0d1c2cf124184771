"""Gathering what a fit found: its groups, their profiles, and the criteria."""

import math
from typing import Any, Unpack

import numpy as np

from emjax import mixture
from emjax._base.fits import HasStatus, check_one_fit
from emjax._inputs.arrays import Data, as_per_row
from emjax._inputs.columns import columns_of, names_of, plain
from emjax._inputs.doubts import index_of, warn_if_reordered
from emjax._inputs.errors import check_weights
from emjax.inference import Estimates
from emjax.mixture.internal import GivenData, designs_of, passed
from emjax.report._profiles import Grouping, Profile, from_model, from_rows
from emjax.report._report import Report
from emjax.report._statistics import SAME, estimates_for, row_criteria
from emjax.select import Levels, Selection

_EXPLAINED = "variance explained"


def summary(
    fit: Any,
    x: Data | None = None,
    *,
    sample_weight: Data | None = None,
    standard_errors: bool | Estimates | None = None,
    **given: Unpack[GivenData],
) -> Report:
    """Describe each cluster by column name, with the criteria and how the restarts went.

    With x, a cluster's profile is that of the rows with its label: Σᵢ wᵢ xᵢ / Σᵢ wᵢ and the
    deviation about it for a number, and each level's share for a category. Without x, it is the
    model's own estimate, which for a mixture weighs every row by its responsibility.

    Args:
        fit: The result of any fit that labels rows, or of a sweep of `select`.
        x: The rows that were fitted, (n, d), in the same order. They may be in other units, as
            before they were standardised, and may have further columns. Dates are left out.
        sample_weight: The weights of the fit, (n,).
        standard_errors: Whether to show a mixture's estimates with their errors, which needs x; or
            the `Estimates` to show, from `inference`. None shows them for latent classes and for
            models with anything `given`, of up to 300 parameters.
        given: A mixture's `covariates`, `offset`, `membership`, `groups` or `errors`.

    Returns:
        A `Report`, which prints, shows as HTML in a notebook, and has `to_pandas`. Its criteria
        are the objective; a mixture's AIC and BIC, and with x its ICL and the relative entropy of
        its classification; and with x, the share of a number's variance that lies between the
        clusters, as a mean over the fitted columns.

    Examples:
        >>> import emjax, jax, pandas as pd
        >>> pets = pd.DataFrame({"kind": ["cat", "cat", "dog", "dog"], "kg": [4, 6, 30, 34]})
        >>> fit = emjax.kprototypes.fit(jax.random.key(0), pets, 2, init=pets[::2])
        >>> emjax.summary(fit, pets).to_pandas()[["size", "kind", "kg"]]
                 size kind    kg
        cluster
        0         2.0  cat   5.0
        1         2.0  dog  32.0
    """
    chosen, fit = (fit, fit.best) if isinstance(fit, Selection | Levels) else (None, fit)
    labels, model = _labels_of(fit), getattr(fit, "model", None)
    weights = _as_weights(sample_weight, x, len(labels))
    k = max(len(fit._counts()), labels.max() + 1)
    has_noise = bool(weights[labels < 0].any())
    groups = Grouping(np.where(labels < 0, k * has_noise, labels), weights, k + has_noise)
    sizes = groups.totals(np.ones(len(labels)))[:-1]
    total = _total_weight(fit, sample_weight, weights, is_needed=x is not None)
    clusters, profiles = np.append(np.arange(k), np.full(int(has_noise), -1)), list[Profile]()
    if x is not None:
        profiles = from_rows(x, groups, model)
    else:
        profiles = from_model(model, k)
        clusters, sizes = _own_sizes(fit, clusters, sizes, total, bool(profiles))
    criteria = _criteria(fit, total)
    options = {"sample_weight": sample_weight, **passed(given)}
    if len(options) > 1 and not (x is not None and isinstance(fit, mixture.MixtureFit)):
        raise TypeError(f"{list(options)[-1]} belongs with the fit of a mixture and its rows, x.")
    if x is not None:
        criteria |= row_criteria(fit, x, options) if isinstance(fit, mixture.MixtureFit) else {}
        criteria |= {} if "covariates" in designs_of(model) else _explained(profiles, sizes, model)
    estimates = estimates_for(fit, x, options, standard_errors, are_fitted="ICL" in criteria)
    facts = {name: text for name, text in fit._sizes().items() if name in ("family", "noise")}
    for name, value in criteria.items():
        facts[name] = format(value, {_EXPLAINED: ".1%", "entropy": ".3f"}.get(name, ".8g"))
    if estimates is None and designs_of(model):
        facts |= fit._coefficients()
        facts["standard errors"] = (
            f"pass x, {' and '.join(designs_of(model))} and standard_errors=True"
        )
    facts |= fit._facts()
    if chosen is not None:
        facts["chosen"] = chosen._choice()
    shares = sizes / (sizes.sum() if x is not None or total is None else total)
    return Report(fit._headline(), facts, criteria, clusters, sizes, shares, profiles, estimates)


def _labels_of(fit: Any) -> np.ndarray:
    if not isinstance(fit, HasStatus) or getattr(fit, "labels", None) is None:
        raise TypeError(
            f"fit must be the result of a fit, with its labels, but got {fit!r:.60}. The fit "
            "precedes the data. For labels alone, use metrics.summarize."
        )
    check_one_fit(fit)
    if np.ndim(fit.labels) != 1:  # type: ignore[attr-defined]
        raise TypeError(
            "A quantiser gives each row several codes, and has no clusters to describe."
        )
    return np.asarray(fit.labels)  # type: ignore[attr-defined]


def _as_weights(sample_weight: Data | None, x: Any, n: int) -> np.ndarray:
    if x is not None and (length := x.shape[0] if hasattr(x, "shape") else len(x)) != n:
        raise ValueError(
            f"x has {length} rows, but the fit has {n}. Pass the rows that were fitted."
        )
    if sample_weight is None:
        return np.ones(n)
    warn_if_reordered(index_of(x), sample_weight, "sample_weight")
    weights = np.asarray(as_per_row(sample_weight, "sample_weight", n), float)
    check_weights(weights)
    return weights


def _total_weight(
    fit: Any, sample_weight: Data | None, weights: np.ndarray, is_needed: bool
) -> float | None:
    """Return the weight of the fitted rows if it is known, and refuse any other weights."""
    if (log := getattr(fit, "restarts", None)) is None:
        return float(weights.sum()) if is_needed or sample_weight is not None else None
    is_given = is_needed or sample_weight is not None
    if is_given and not math.isclose(log.total_weight, weights.sum(), rel_tol=SAME):
        raise ValueError(
            f"The fitted rows weigh {log.total_weight:g} in all, but these weigh "
            f"{weights.sum():g}. Pass the fit's sample_weight."
        )
    return log.total_weight


def _own_sizes(
    fit: Any, clusters: np.ndarray, sizes: np.ndarray, total: float | None, has_profiles: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clusters and their sizes as the model has them, if it describes them too."""
    if not has_profiles:
        return clusters, sizes
    model, k = fit.model, np.count_nonzero(clusters >= 0)
    if isinstance(model, mixture.Mixture):
        return clusters[:k], np.asarray(model.weights, float)[:k] * (total or sizes.sum())
    counts = getattr(model, "counts", None)
    return clusters[:k], (sizes if counts is None else np.asarray(counts, float))[:k]


def _criteria(fit: Any, total: float | None) -> dict[str, float]:
    """Return the objective, and the information criteria of a mixture that has a likelihood."""
    found = {name: float(value) for name, value in fit._objectives().items()}
    if isinstance(fit, mixture.MixtureFit):
        size, deviance = mixture.n_parameters(fit.model), -2 * found["log_likelihood"]
        found |= {"parameters": size, "AIC": deviance + 2 * size}
        found |= {} if total is None else {"BIC": deviance + size * math.log(total)}
    return found


def _explained(profiles: list[Profile], sizes: np.ndarray, model: Any) -> dict[str, float]:
    """Return the mean share of a fitted number's variance that lies between the clusters."""
    known = set(map(plain, names_of(columns_of(model)) or ()))
    fitted = [one for one in profiles if not known or plain(one.name) in known]
    spreads = [one.deviations**2 for one in fitted if one.deviations is not None]
    shares = [
        1 - np.nansum(sizes * one[:-1]) / sizes.sum() / one[-1] for one in spreads if one[-1] > 0
    ]
    return {_EXPLAINED: max(0.0, float(np.mean(shares)))} if shares else {}
