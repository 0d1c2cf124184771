"""The private base classes from which built-in families get some of their public methods.

A family's density and statistics often share work, and so do the blocks of a pass. A built-in
family therefore prepares a `BlockReader` once for each pass, and its public methods use that too.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._kernels.gaussians import Normals, normal_log_density, normal_moments
from emjax._kernels.linear import Linear
from emjax._kernels.predictors import Predictors
from emjax.mixture._family import Family
from emjax.mixture._sparse_rows import SparseRows


class BlockDensity(NamedTuple):
    """The densities of one block of b rows under k components, and what follows from them.

    Attributes:
        log_density: The result of `Family.log_density`, (k, b).
        statistics: `Family.statistics`, as a function of the responsibilities alone.
        expected: A function that gives the mean of each entry in each component, given the
            observed entries of its row, (k, d, b). Only some families have it.
    """

    log_density: Array
    statistics: Callable[[Array], Any]
    expected: Callable[[], Array] | None = None


class BlockReader(NamedTuple):
    """The components of one model, prepared for a pass over the rows.

    Attributes:
        width: How many scratch numbers a row needs, which sets the size of a block.
        read: The function from a block of rows to its `BlockDensity`.
    """

    width: int
    read: Callable[[Any], BlockDensity]

    @classmethod
    def of(cls, normals: Normals) -> "BlockReader":
        def read(x: Array) -> BlockDensity:
            moments = functools.partial(normal_moments, normals, x)
            return BlockDensity(normal_log_density(normals, x), moments)

        return cls(2 * normals.means.size + 3 * len(normals.means), read)


class NativeStep(NamedTuple):
    """The components of one model, in the form that a native E-step takes.

    Attributes:
        densities: What the pass computes with.
        statistics: From the pass's sums and the counts, (k,), to the result of `Family.statistics`.
        is_accurate: If the pass can lose too many digits: from those statistics, or None where only
            labels are wanted, to whether it has kept them.
    """

    densities: Normals | Linear | Predictors
    statistics: Callable[[Any, Array], Any] = lambda sums, counts: sums
    is_accurate: Callable[[Any], Array] | None = None


class ReadsBlocks(Family):
    """A family whose `log_density` and `statistics` both come from its `_block_reader`."""

    marginalizes = True

    def log_density(self, components: Any, x: Array) -> Array:
        return self._read_block(components, x, lambda density: density.log_density)

    def statistics(self, components: Any, x: Array, responsibilities: Array) -> Any:
        return self._read_block(components, x, lambda density: density.statistics(responsibilities))

    @abc.abstractmethod
    def _block_reader(self, weights: Array, components: Any, n: int, gaps: bool) -> BlockReader:
        """Prepare for a pass over n rows. With `gaps`, NaN in them is a missing value."""

    def _read_block(self, components: Any, x: Array, take: Callable[[BlockDensity], Any]) -> Any:
        """Return what `take` picks from the densities of rows that may have missing values."""
        return take(self._density_of(components, x, self.marginalizes))

    def _density_of(self, components: Any, x: Array, gaps: bool) -> BlockDensity:
        k = len(self.centers(components))
        return self._block_reader(jnp.full(k, 1 / k, x.dtype), components, len(x), gaps).read(x)


class ReadsSparse(Family):
    """A family whose two methods for sparse rows both come from its `_sparse_reader`."""

    def sparse_log_density(self, components: Any, x: SparseRows) -> Array:
        return self._sparse_reader(components).read(x._rows).log_density

    def sparse_statistics(self, components: Any, x: SparseRows, responsibilities: Array) -> Any:
        return self._sparse_reader(components).read(x._rows).statistics(responsibilities)

    @abc.abstractmethod
    def _sparse_reader(self, components: Any) -> BlockReader:
        """Prepare for a pass over `Sparse` rows."""


class StartsFromFeatures(Family):
    """A family whose `start_features` come from `_start_features`, which also sees all shards."""

    def start_features(self, x: Any, sample_weight: Array) -> Any:
        table: Any = x._rows if isinstance(x, SparseRows) else x
        features = self._start_features(Rows(table, sample_weight))
        if isinstance(features, Sparse):
            return SparseRows(features, is_scaled=True)
        return x if features is None else features

    @abc.abstractmethod
    def _start_features(self, rows: Rows) -> Array | None:
        """Return the features of the rows, (n, m), or None for the rows themselves."""
