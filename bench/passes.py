"""Each pass alone, as a share of what BLAS gets from the machine.

The arithmetic is that of the plain formula, so a pass that skips work can go beyond 100%.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from bench.data import noise, overlapping, shape
from bench.run import Row, Run
from bench.single import seconds
from emjax import gmm
from emjax._base.rows import Centered, Rows
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import sum_offsets
from emjax._kernels.random.kmeans_plus_plus import _try_centers
from emjax._kernels.validity import check_values


def cases() -> Iterator[tuple[str, Any, tuple[Any, ...], int]]:
    """A name, a function, its arguments, and the operations for each entry of the table."""
    for n, d, k in [(10**6, 3, 64), (10**6, 32, 64), (10**5, 256, 512), (10**5, 784, 4)]:
        x = noise(n, d)
        yield (
            f"Nearest centre {shape(n, d, k)}",
            nearest,
            (Centered(x, origin=x.mean(0)), x[:k]),
            2 * k,
        )
    x = noise(2 * 10**6, 32)
    yield f"Survey {shape(*x.shape)}", check_values, (Rows(x),), 1
    labels = np.arange(len(x), dtype=np.int32) % 64
    yield f"Sums by cluster {shape(*x.shape, 64)}", sum_offsets, (Rows(x), x[:64], labels), 2
    trial = Rows(x), x[:6], np.full(len(x), 50, np.float32)
    yield f"k-means++ step {shape(*x.shape)}, 6 candidates", _try_centers, trial, 12
    for covariance, n, d, k in [
        ("full", 10**5, 16, 16),
        ("full", 30_000, 64, 16),
        ("diag", 10**5, 64, 64),
    ]:
        x = overlapping(n, d, k)
        model = gmm.fit(jax.random.key(0), x, k, covariance=covariance, tol=0.1).model
        operations = 2 * k * (d + 1 if covariance == "full" else 4)
        yield f"E-step, {covariance} {shape(n, d, k)}", gmm.e_step, (model, x), operations


def rows(run: Run) -> Iterator[Row]:
    """The first row has the peaks, for a second."""
    square, table = noise(3072, 3072), noise(2**17, 1024)
    most_operations = 2 * len(square) ** 3 / seconds(lambda: square @ square, 6)
    most_bytes = table.nbytes / seconds(lambda: table @ table[0], 20)
    yield {"work": "BLAS", "seconds": 1, "operations": most_operations, "bytes": most_bytes}
    for name, function, arguments, operations in (own for own in cases() if run.wants(own[0])):
        size = max(leaf.size for leaf in jax.tree.leaves(arguments))
        time = seconds(partial(jax.jit(function), *jax.device_put(arguments)), 15)
        yield {"work": name, "seconds": time, "operations": size * operations, "bytes": 4 * size}
