"""The native bodies for gaps, noise, axes and merges, against the array bodies and NumPy."""

import dataclasses

import numpy as np
import pytest

from emjax import mixture
from emjax._kernels.agglomerate import Cells, agglomerate
from emjax._kernels.axes import principal_axes, turned_axes
from emjax.mixture._family import Support
from emjax.mixture._passes import e_step, evaluate, labelled_e_step
from emjax.mixture._recipe import Recipe
from tests.helpers import assert_close
from tests.kernels.native.cases import (
    SETS,
    assert_bodies_agree,
    by,
    gaussians_at,
    needs_native,
    rows_of,
)

pytestmark = [needs_native, pytest.mark.usefixtures("x64")]


def passes(model, rows):
    totals, labels = evaluate(model, rows, Recipe())
    labels = rows.masked(labels)
    return e_step(model, rows, Recipe()), labelled_e_step(model, rows, labels), totals, labels


@pytest.mark.parametrize(
    ("covariance", "share", "shape"),
    [
        ("full", 0.1, (1301, 33, 11, "float32", True)),
        ("tied", 0.6, (333, 3, 2, "float32", False)),
        ("full", 0.9, (290, 21, 3, "float64", False)),
    ],
    ids=str,
)
def test_rows_with_gaps(covariance, share, shape):
    rows, means = rows_of(*shape, spread=1)
    model = gaussians_at(means / 3, covariance)
    x = np.where(np.random.default_rng(0).random(rows.x.shape) < share, np.nan, rows.x)
    rows = rows.replace(x=x, domain=Support(model.family, True))
    assert_bodies_agree(1e-4 if x.dtype == np.float32 else 1e-11, passes, model, rows)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_noise_beside_a_component_of_no_weight(covariance):
    rows, means = rows_of(777, 5, 4, "float32", True)
    box = mixture.Box(*np.float32([[-4] * 5, [4] * 5]))
    weights = np.float32([0.3, 0.2, 0.2, 0, 0.3])
    model = dataclasses.replace(gaussians_at(means, covariance), weights=weights, noise=box)
    assert_bodies_agree(1e-4, passes, model, rows)
    assert (by(SETS[-1], passes, model, rows)[-1] == 4).any()


@pytest.mark.parametrize("d", [1, 13])
def test_small_eigenvalues_stay_exact_beside_huge_ones(d):
    units = np.random.default_rng(0).permutation(np.logspace(-2, 3, d))
    plain = np.array(gaussians_at(np.zeros((5, d)), "full").components.covariances)
    matrices = np.float32(plain * units * units[:, None])
    for bodies in ("jax", *SETS):
        axes, values = by(bodies, principal_axes, matrices)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(np.float64(matrices))[:, ::-1], 1e-4)
        rebuilt = axes * values[:, None] @ axes.mT / units / units[:, None]
        assert_close(rebuilt, plain, 5e-3 if bodies == "jax" else 1e-4)  # the others use float64
    assert_bodies_agree(1e-9, turned_axes, plain, 1 / plain.diagonal(0, 1, 2), np.eye(d))


@pytest.mark.parametrize("noise", [np.inf, 3.0])
def test_merging_gaussians(noise):
    model = gaussians_at(np.random.default_rng(1).normal(0, 3, (37, 3)), "full")
    cells = Cells(model.weights.at[::9].set(0), *dataclasses.astuple(model.components))
    assert_bodies_agree(0, agglomerate, cells, np.float64(noise), np.int32(6))
    owners = by(SETS[-1], agglomerate, cells, np.float64(noise), np.int32(6))
    assert len(set(owners.tolist()) - {-1}) == 6
    assert ((owners < 0).sum() > 5) == (noise < np.inf)
