"""What the estimators share: scikit-learn's checks, its random state and its warnings."""

import contextlib
import numbers
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy.sparse import csr_array
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from emjax._base.status import CATEGORIES, ConvergenceWarning
from emjax._inputs.arguments import as_count, key_of
from emjax._inputs.arrays import Data, as_per_row
from emjax._inputs.errors import check_weights
from emjax._inputs.sparse import SparseMatrix, as_sparse, is_sparse, refusal, stored_entries

Seed = int | np.random.RandomState | None


# scikit-learn's checks swap the process's warning filters, which two threads must not do at once.
_CHECKING = threading.RLock()


class Estimator(BaseEstimator):
    _takes_sparse = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self._is_precomputed()
        tags.input_tags.sparse = self._takes_sparse
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _is_precomputed(self) -> bool:
        kinds = (getattr(self, name, None) for name in ("metric", "affinity"))
        return any(isinstance(kind, str) and kind.startswith("precomputed") for kind in kinds)

    def _rows(self, x: Any, *, fitting: bool, least: int = 1, finite: bool = True) -> np.ndarray:
        """Validate x as scikit-learn does, and return it as a float array or a CSR matrix."""
        if not fitting:
            check_is_fitted(self)
        if is_sparse(x):
            if not self._takes_sparse:
                raise refusal("X", type(self).__name__)
            x = x if hasattr(x, "tocsr") else _from_jax(x)
        types = [np.float64, np.float32]
        with _CHECKING:
            return validate_data(
                self,
                x,
                reset=fitting,
                accept_sparse="csr",
                dtype=types,
                ensure_min_samples=least,
                ensure_all_finite=finite,
            )

    def _count(self, name: str, x: np.ndarray) -> int:
        """Return the parameter `name`, checked to be a count of at most the number of rows."""
        k = as_count(getattr(self, name), name)
        if k > x.shape[0]:
            raise ValueError(f"n_samples={x.shape[0]} should be >= {name}={k}.")
        return k

    def _key(self) -> Array:
        return next(self._keys())

    def _keys(self, random: np.random.RandomState | None = None) -> Iterator[Array]:
        """Yield keys from `random_state`, equal to `jax.random.key(seed)` but with no compiling."""
        random = random or check_random_state(self.random_state)
        while True:
            yield key_of(np.array([0, random.randint(2**31 - 1)], np.uint32))

    def _call(
        self,
        function: Callable[..., Any],
        x: np.ndarray,
        sample_weight: Data | None = None,
        quiet: bool = False,
    ) -> Any:
        """Call `function(x, sample_weight=...)` in x's type, and return its result in NumPy.

        `quiet` silences warnings about convergence.
        """
        weight = as_weights(sample_weight, x)
        with as_scikit_learn(x.dtype, quiet):
            return jax.tree.map(np.array, function(x, sample_weight=weight))


def _from_jax(x: SparseMatrix) -> csr_array:
    rows, columns, values = stored_entries(as_sparse(x, "X", np.result_type(x.dtype, np.float32)))
    return csr_array((values, (rows, columns)), x.shape)


def dense(x: Any) -> np.ndarray:
    """Return x as a dense array. It is meant for a few rows."""
    return x.toarray() if is_sparse(x) else x


def as_weights(sample_weight: Data | None, x: np.ndarray) -> np.ndarray | None:
    """Return checked weights, (n,), or None if none are given. One number weights every row."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(x.shape[0], sample_weight)
    weight = np.asarray(as_per_row(sample_weight, "sample_weight", x.shape[0]), x.dtype)
    check_weights(weight)
    return weight


@contextlib.contextmanager
def as_scikit_learn(dtype: DTypeLike, quiet: bool = False) -> Iterator[None]:
    """Compute in the data's own type, and warn of convergence in scikit-learn's category."""
    before = CATEGORIES.set({ConvergenceWarning: None if quiet else exceptions.ConvergenceWarning})
    try:
        with jax.enable_x64(dtype == np.float64):
            yield
    finally:
        CATEGORIES.reset(before)
