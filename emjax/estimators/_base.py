"""What the estimators share: scikit-learn's checks, its random state, and padding."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from emjax._core.arguments import as_count
from emjax._core.arrays import as_per_row
from emjax._core.status import ConvergenceWarning, warn

_LEAST_PADDED = 128


class Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self._is_precomputed()
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _is_precomputed(self) -> bool:
        return any(getattr(self, name, None) == "precomputed" for name in ("metric", "affinity"))

    def _rows(self, x: Any, *, fitting: bool, least: int = 1) -> np.ndarray:
        if not fitting:
            check_is_fitted(self)
        types = [np.float64, np.float32]
        return validate_data(self, x, reset=fitting, dtype=types, ensure_min_samples=least)

    def _count(self, name: str, x: np.ndarray) -> int:
        k = as_count(getattr(self, name), name)
        if k > len(x):
            raise ValueError(f"n_samples={len(x)} should be >= {name}={k}.")
        return k

    def _key(self) -> Array:
        return jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))

    def _call(self, function: Callable[..., Any], x: np.ndarray, sample_weight: Any = None) -> Any:
        """`function(x, sample_weight=...)`, padded so that similar sizes share a compilation."""
        n = len(x)
        weight = (
            np.ones(n) if sample_weight is None else as_per_row(sample_weight, "sample_weight", n)
        )
        spare = max(_LEAST_PADDED - n, -n % (1 << max(0, n.bit_length() - 4)))
        spare = 0 if self._is_precomputed() else spare
        x, weight = np.pad(x, ((0, spare), (0, 0)), "edge"), np.pad(weight, (0, spare))
        with as_scikit_learn(x.dtype):
            return jax.tree.map(np.array, function(x, sample_weight=weight.astype(x.dtype)))


@contextlib.contextmanager
def as_scikit_learn(dtype: Any) -> Iterator[None]:
    """Compute in the data's own type, and warn in scikit-learn's category."""
    with warnings.catch_warnings(record=True) as caught, jax.enable_x64(dtype == np.float64):
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    for warning in caught:
        ours = warning.category is ConvergenceWarning
        warn(str(warning.message), exceptions.ConvergenceWarning if ours else warning.category)
