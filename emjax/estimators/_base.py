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
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from emjax._base.status import CATEGORIES, ConvergenceWarning
from emjax._inputs.arguments import OverMemoryLimit, as_count, check_memory, key_of
from emjax._inputs.arrays import Data, as_numeric, as_per_row
from emjax._inputs.doubts import index_of, warn_about_rows, warn_if_reordered
from emjax._inputs.errors import check_weights
from emjax._inputs.frames import Frame, frame_of
from emjax._inputs.precomputed import needs_all_pairs
from emjax._inputs.sparse import SparseMatrix, as_sparse, is_sparse, refusal, stored_entries

Seed = int | np.random.RandomState | None


# scikit-learn's checks swap the process's warning filters, which two threads must not do at once.
_CHECKING = threading.RLock()


class Estimator(BaseEstimator):
    _takes_sparse = False
    _leaner = ""  # what to do instead of raising `max_memory`, in the estimator's own arguments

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

    def _rows(
        self,
        x: Any,
        *,
        fitting: bool,
        least: int = 1,
        finite: bool = True,
        sample_weight: Data | None = None,
    ) -> np.ndarray:
        """Read x as emjax does and validate it as scikit-learn does: a float array or CSR matrix.

        The weights are only checked for an index in another order than that of x.
        """
        warn_if_reordered(index_of(x), sample_weight, "sample_weight")
        if not fitting:
            check_is_fitted(self)
        if is_sparse(x):
            if not self._takes_sparse:
                is_given = self._is_precomputed()
                raise needs_all_pairs() if is_given else refusal("X", type(self).__name__)
            x = x if hasattr(x, "tocsr") else _from_jax(x)
        frame = frame_of(x, "X")
        table = _numbers(x) if frame is None else frame.numbers("X", parses=True)
        if frame is not None and fitting and not self._is_precomputed():
            warn_about_rows(table, frame.names)
        options: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        options |= {"ensure_min_samples": least, "ensure_all_finite": finite}
        with _CHECKING, _naming_the_column(table, frame):
            if frame is None:
                return validate_data(self, table, reset=fitting, **options)
            validate_data(self, frame.table, reset=fitting, skip_check_array=True)
            return check_array(table, estimator=self, input_name="X", **options)

    def _dense_rows(self, x: Any, fitting: bool = True, **options: Any) -> np.ndarray:
        """Do as `_rows` does, and make sparse rows dense if `max_memory` allows."""
        rows: Any = self._rows(x, fitting=fitting, **options)
        if not is_sparse(rows) or self._is_precomputed():
            return rows
        name = "metric" if hasattr(self, "metric") else "affinity"
        alternative = f"reduce the columns, or pass a sparse matrix with {name}='precomputed'"
        check_memory(rows.shape, rows.dtype, self.max_memory, alternative)
        return rows.toarray()

    @contextlib.contextmanager
    def _in_own_words(self) -> Iterator[None]:
        """Make an error about `max_memory` name this estimator's arguments, not a function's."""
        try:
            yield
        except OverMemoryLimit as error:
            raise error.advising(self._leaner) if self._leaner else error from None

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
        with as_scikit_learn(x.dtype, quiet), self._in_own_words():
            return jax.tree.map(np.array, function(x, sample_weight=weight))


def _numbers(x: Any) -> Any:
    """Read masks and durations, which scikit-learn would take for plain numbers."""
    kinds = set(map(type, x)) if isinstance(x, list | tuple) else {type(x)}
    is_masked = any(issubclass(kind, np.ma.MaskedArray) for kind in kinds)
    is_time = isinstance(x, np.ndarray) and x.dtype.kind in "Mm"
    return as_numeric(x, "X") if is_masked or is_time else x


@contextlib.contextmanager
def _naming_the_column(table: Any, frame: Frame | None) -> Iterator[None]:
    """Add the place of the bad value to scikit-learn's error about it."""
    try:
        yield
    except ValueError as error:
        if "could not convert" in str(error):
            as_numeric(table, "X")  # which raises
        if frame is None or not str(error).startswith("Input X contains"):
            raise
        row, column = np.argwhere(~np.isfinite(table))[0]
        where = f"The first such value is at row {row}, column {frame.names[column]!r}."
        if np.isnan(table[:, column]).all():
            where = f"Column {frame.names[column]!r} has no observed value. Drop that column."
        first, *rest = str(error).split("\n")
        raise ValueError("\n".join([f"{first} {where}", *rest])) from None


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
