"""Awkward inputs for the passes, and the bodies that this machine can run."""

import jax
import numpy as np
import pytest

from emjax import gmm
from emjax._base.rows import Centered
from emjax._kernels import native
from emjax._kernels.hardware import has_native_passes
from tests.helpers import assert_close, cloud

WIDEST = native.bodies().instructions if has_native_passes() else None
SETS = native.runnable_sets()[: native.runnable_sets().index(WIDEST) + 1] if WIDEST else ()

needs_native = pytest.mark.skipif(not SETS, reason="the native passes are not in use")


def random_shapes(count, seed, most=(6000, 300, 200)):
    """(n, d, k, dtype, weighted), log-uniform, so that there are tails of every length."""
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.uniform(np.log([8, 1, 1]), np.log(most), (count, 3))).round().astype(int)
    return [
        (n, d, min(k, n), ("float32", "float32", "float64")[i % 3], i % 2 == 0)
        for i, (n, d, k) in enumerate(sizes.tolist())
    ]


def rows_of(n, d, k, dtype, weighted, spread=3.0, offset=0.0):
    """With weights, every fifth row is absent, and some of those are not finite."""
    x, weight = cloud(n, d, k, spread, seed=n, dtype=dtype) + np.asarray(offset, dtype), None
    centers = x[np.random.default_rng(d).choice(n, k, replace=False)]
    if weighted:
        weight = (np.arange(n) % 5 / 2).astype(dtype)
        x[::10, -1], x[5::20, 0] = np.nan, np.inf
    return Centered(x, weight, origin=centers.mean(0)), centers


def gaussians_at(means, covariance):
    (k, d), rng = means.shape, np.random.default_rng(0)
    roots = rng.standard_normal((k, d, d)) / np.sqrt(d)
    full = roots @ roots.transpose(0, 2, 1) + np.eye(d)
    spreads = {
        "full": full,
        "tied": full[0],
        "diag": rng.uniform(0.7, 2, (k, d)),
        "spherical": rng.uniform(0.7, 2, k),
    }[covariance]
    parts = (own.astype(means.dtype) for own in (rng.dirichlet(np.full(k, 5)), means, spreads))
    return gmm.from_parameters(*parts, covariance=covariance)


def by(bodies, function, *arguments):
    with native.REQUESTED(bodies):
        return jax.device_get(jax.jit(function)(*arguments))


def assert_bodies_agree(tol, function, *arguments):
    expected = by("jax", function, *arguments)
    for instructions in SETS:
        assert_close(by(instructions, function, *arguments), expected, tol)
