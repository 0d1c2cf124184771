"""The kernels of kernel k-means: functions that give the similarity of two rows."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.linalg import matmul, squared_norms
from emjax._base.records import record, static
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_amount, as_count, as_option, as_positive
from emjax._kernels.centers.sums import average, column_means, mean_square
from emjax._kernels.pairs.metric import each_pair, scaled_squares

KernelName = str | Callable[[Array, Array], Array]

_NAMES = ("rbf", "polynomial", "precomputed")
# The default gamma of "rbf" is this number over the total variance. That is a bandwidth of 0.35
# times the data's root-mean-square radius.
_RBF_SHARPNESS = 4.0


@record
class Kernel:
    """A kernel, given by name or as a function of two rows, with its parameters.

    A default `gamma` is None until `suited_to` has seen the rows.
    """

    gamma: Array | None
    coef0: Array
    kind: KernelName = static()
    degree: int = static(default=3)

    @property
    def valid(self) -> Array:
        return (self.coef0 >= 0) & (self.gamma is None or self.gamma > 0)

    def __call__(self, a: Array, b: Array) -> Array:
        """Return the kernel, (m, n), between finite rows, (m, d) and (n, d)."""
        if callable(self.kind):
            return each_pair(self.kind, a, b)
        assert self.gamma is not None
        if self.kind == "rbf":
            squares, scale = scaled_squares(a, b)
            return jnp.exp(-(self.gamma / scale / scale) * squares)
        return (self.gamma * matmul(a, b.T) + self.coef0) ** self.degree

    def suited_to(self, rows: Rows) -> "Kernel":
        """Return the kernel with a default `gamma` for these rows, if it needs one and has none."""
        if self.gamma is not None or self.kind not in ("rbf", "polynomial"):
            return self
        if self.kind == "rbf":
            spread = mean_square(rows.about(column_means(rows))) / _RBF_SHARPNESS
        else:
            spread = average(rows, squared_norms(rows.x))
        return dataclasses.replace(self, gamma=1 / jnp.where(spread == 0, 1, spread))


def as_kernel(
    kernel: KernelName, gamma: ArrayLike | None, degree: int, coef0: ArrayLike, dtype: DTypeLike
) -> Kernel:
    if not callable(kernel):
        kernel = as_option("polynomial" if kernel == "poly" else kernel, "kernel", _NAMES)
    gamma = None if gamma is None else as_positive(gamma, "gamma", dtype)
    return Kernel(gamma, as_amount(coef0, "coef0", dtype), kernel, as_count(degree, "degree"))
