"""scikit-learn's ways to name a distance, translated into emjax's."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax import pairwise
from emjax._base.status import warn
from emjax._inputs.arguments import check_memory
from emjax._kernels.pairs.metric import Distance, each_pair
from emjax.estimators._base import as_scikit_learn

_ALIASES = {"p": "minkowski", "infinity": "chebyshev", "matching": "hamming"}
# emjax has no kernels for these, so scikit-learn computes their matrix.
_OF_FLAGS = ("rogerstanimoto", "russellrao", "sokalsneath", "yule")


class Measured(NamedTuple):
    """The `x`, `metric` and `p` to pass to one of emjax's functions."""

    points: np.ndarray
    metric: Distance
    p: float | None = None

    @property
    def is_matrix(self) -> bool:
        return isinstance(self.metric, str) and self.metric == "precomputed"


def measured(
    x: np.ndarray,
    metric: Distance,
    max_memory: int,
    metric_params: dict[str, Any] | None = None,
    p: float | None = None,
) -> Measured:
    """Translate a metric and its `metric_params`. One that JAX cannot compute gives a matrix."""
    name, options = metric, dict(metric_params or {})
    if callable(metric):
        function = partial(metric, **options) if options else metric
        if _is_traceable(function, x):
            return Measured(x, function)
        return _as_matrix(x, function, max_memory)
    if isinstance(metric, str):
        metric = _ALIASES.get(metric, metric)
    if metric == "minkowski" and p is not None and options.get("p", p) != p:
        warn(f"metric_params has p={options['p']}, so p={p} is ignored.", SyntaxWarning)
    p = options.pop("p", p) if metric == "minkowski" else None
    if metric == "minkowski" and (weights := options.pop("w", None)) is not None:
        x = x * np.asarray(weights, x.dtype) ** (1 / (p or 2))
    if metric == "mahalanobis" and options.keys() & {"V", "VI"}:
        spread = options.pop("V") if "V" in options else np.linalg.inv(options.pop("VI"))
        metric = pairwise.Mahalanobis(spread)
    if metric == "seuclidean" and "V" in options:
        metric = pairwise.Mahalanobis(np.asarray(options.pop("V")))
    if options:
        raise ValueError(f"metric={name!r} takes no {list(options)} in metric_params.")
    if metric in _OF_FLAGS:
        return _as_matrix(x, metric, max_memory)
    if metric == "minkowski" and p == np.inf:
        return Measured(x, "chebyshev")
    # "euclidean" has native bodies. Rows with a NaN are refused or left out before any distance.
    if metric == "nan_euclidean" or (metric == "minkowski" and p in (None, 2)):
        return Measured(x, "euclidean")
    return Measured(x, metric, p)


def takes_whole_table(metric: Distance, x: np.ndarray) -> bool:
    """Tell whether a function maps all the rows to their matrix, and not two rows to a number."""
    if not callable(metric):
        return False
    try:
        inspect.signature(metric).bind(x)
    except (TypeError, ValueError):
        return False
    return not _is_traceable(metric, x)


def _is_traceable(function: Callable[..., Any], x: np.ndarray) -> bool:
    rows = jax.ShapeDtypeStruct((2, x.shape[1]), x.dtype)
    try:
        with as_scikit_learn(x.dtype):
            jax.eval_shape(partial(each_pair, function), rows, rows)
    except Exception:  # If the function itself is at fault, it raises again on real rows.
        return False
    return True


def _as_matrix(x: np.ndarray, metric: Any, max_memory: int) -> Measured:
    """Compute all the distances on the host. Rows that are not finite get 0 for each."""
    # This is imported here because it is slow to import, and few fits need it.
    from sklearn.metrics import pairwise_distances

    check_memory((len(x), len(x)), x.dtype, max_memory, "write the metric with jax.numpy")
    finite = np.isfinite(x).all(1)
    rows = x[finite] if callable(metric) else x[finite] != 0
    matrix = np.zeros((len(x), len(x)), x.dtype)
    matrix[np.ix_(finite, finite)] = pairwise_distances(rows, metric=metric)
    np.fill_diagonal(matrix, 0)
    return Measured(matrix, "precomputed")
