"""mclust's 14 covariance models, against its own BICs and the definitions."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.datasets import load_wine

from emjax import estimators, gmm, select
from tests.helpers import (
    IRIS,
    KEY,
    assert_close,
    blobs,
    cloud,
    dense_covariances,
    faithful,
    log_likelihood_of,
    slow,
)

# From mclust 6.1.3, with the sign changed: k = 3 on Iris, Old Faithful and wine.
BICS = {
    "EII": (878.76, 3377.70, 23210.21),
    "VII": (853.81, 3336.60, 22595.27),
    "EEI": (813.05, 2323.01, 7125.41),
    "VEI": (779.16, 2332.69, 7064.68),
    "EVI": (797.83, 2332.20, 7024.17),
    "VVI": (744.64, 2342.37, 7003.08),
    "EEE": (632.96, 2314.32, 7026.45),
    "VEE": (605.40, 2322.10, 6962.54),
    "EVE": (666.55, 2342.32, 6889.49),
    "VVE": (636.43, 2336.27, 6849.39),
    "EEV": (644.78, 2325.32, 7320.63),
    "VEV": (562.55, 2329.65, 7250.14),
    "EVV": (656.04, 2339.98, 7284.78),
    "VVV": (580.84, 2349.70, 7203.94),
}
TABLES = IRIS, faithful(), load_wine().data


def assert_meets(model, name, tol=1e-3):
    matrices = dense_covariances(model)
    values = np.linalg.eigvalsh(matrices)
    volumes = np.exp(np.log(values).mean(1, keepdims=True))
    shapes, products = values / volumes, matrices[:, None] @ matrices[None]
    if name[0] == "E":
        np.testing.assert_allclose(volumes, volumes.mean(), tol)
    if name[1] != "V":
        np.testing.assert_allclose(shapes / (1 if name[1] == "I" else shapes[0]), 1, tol)
    if name[2] != "V":  # matrices with common axes commute
        assert_close(products, products.swapaxes(0, 1), tol)


@pytest.mark.filterwarnings("ignore::emjax.ConvergenceWarning")
@pytest.mark.parametrize("table", [0, slow(1), slow(2)])
@pytest.mark.slow
def test_a_sweep_matches_or_beats_each_of_mclusts_bics(table):
    chosen = select.gmm(KEY, TABLES[table], [1, 2, 3], covariance="mclust", n_init=60)
    assert [family.covariance for family in chosen.families] == list(BICS)
    assert not chosen.table["collapsed"].any()
    assert (chosen.scores[:, 2] < np.array(list(BICS.values()))[:, table] + 0.1).all()
    assert chosen.scores.min() < [561.73, 2314.32, 6849.39][table] + 0.01
    assert_close(gmm.bic(chosen.best.model, TABLES[table]), chosen.scores.min(), 1e-5)
    assert_meets(chosen.best.model, chosen.best.model.family.covariance)


@pytest.mark.parametrize(
    "name", ["EVE", *map(slow, ["EEI", "VEI", "EVI", "VEE", "EEV", "VEV", "EVV"])]
)
@pytest.mark.slow
def test_em_climbs_within_the_constraints_in_any_units(name):
    x = TABLES[2]
    fit = gmm.fit(KEY, x, 3, covariance=name, n_init=60, history=True)
    assert np.diff(fit.history).min() > -2e-3
    assert gmm.bic(fit.model, x) < BICS[name][2] + 0.1
    assert_meets(fit.model, name)
    rebuilt = gmm.from_parameters(*jax.tree.leaves(fit.model), covariance=name)
    assert_close(178 * estimators.to_sklearn(rebuilt).score(x), fit.objective, 1e-5)


@pytest.mark.slow
def test_components_that_sit_on_tied_values_count_as_collapsed():
    means = [[2, 54], [4.3, 80], [4.2, 81], [4.2, 82], [4.2, 83]]
    spreads = np.array([1, 1, 0, 0, 0])[:, None, None] * np.diag([0, 30]) + np.diag([0.1, 1e-3])
    start = gmm.from_parameters([0.2] * 5, means, spreads)
    start = dataclasses.replace(start, family=gmm.Gaussian("VEV"))
    assert gmm.fit(KEY, TABLES[1], 5, init=start).collapsed.tolist() == [False] * 2 + [True] * 3


def test_the_parameter_counts_are_mclusts():
    counts = [15, 17, 18, 20, 24, 26, 24, 26, 30, 32, 36, 38, 42, 44]  # nMclustParams(name, 4, 3)
    assert [2 + gmm.Gaussian(name).n_parameters(3, 4) for name in BICS] == counts


@pytest.mark.usefixtures("x64")
def test_the_common_axes_are_those_that_an_optimiser_finds():
    x, labels = blobs([[0, 0], [50, 0], [0, 50]], 40, dtype=np.float64)
    x += np.einsum(
        "nab,nb->na", np.random.default_rng(0).normal(size=(3, 2, 2))[labels], cloud(120, 2, 1)
    )
    x = (x - x.mean(0)) / x.std(0)
    scatters = np.array([np.cov(x[labels == j].T, bias=True) for j in range(3)])

    def cost(angle):
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])[..., 0]
        return np.log((axes.T @ scatters @ axes).diagonal(0, 1, 2)).sum()

    least = min(minimize(cost, [start], tol=1e-10).fun for start in (0, 0.5, 1))
    model = gmm.fit(KEY, x, 3, covariance="VVE", tol=1e-12).model
    assert np.linalg.slogdet(model.components.covariances)[1].sum() == pytest.approx(
        least, abs=1e-6
    )


@pytest.mark.slow
def test_gaps_weights_and_a_prior_keep_the_constraints_and_the_climb():
    x = np.where(np.random.default_rng(0).random(IRIS.shape) < 0.1, np.nan, IRIS)
    options = {"covariance": "VEV", "missing": "marginalize", "prior": "default", "history": True}
    fit = gmm.fit(KEY, x, 3, sample_weight=1 + np.arange(150) % 3, **options)
    assert np.diff(fit.history).min() > -1e-3
    assert_meets(fit.model, "VEV")


@pytest.mark.slow
def test_a_stream_free_numbers_and_parts_of_a_model():
    fit = gmm.fit(KEY, IRIS, 3, covariance="EEV", init="kmeans", n_init=1)
    streamed = gmm.fit_stream(KEY, IRIS, 3, covariance="EEV", init="kmeans", batch_size=64)
    assert_close(streamed.log_likelihood, log_likelihood_of(fit.model, IRIS), 1e-3)
    free = gmm.unconstrain(fit.model)
    assert_close(gmm.constrain(free), fit.model)
    assert_meets(gmm.constrain(jax.tree.map(lambda leaf: 1.3 * leaf + 0.1, free)), "EEV")
    assert gmm.marginal(fit.model, [0, 2]).family.covariance == "full"


def test_a_lone_row_collapses_only_where_its_volume_is_its_own():
    x, start = np.vstack([blobs([[0, 0]], 50)[0], [[1e4, 0]]]), [[0, 0], [1e4, 0]]
    shared, separate = (gmm.fit(KEY, x, 2, covariance=name, init=start) for name in ("EEV", "VEI"))
    assert (shared.collapsed.tolist(), separate.collapsed.tolist()) == (
        [False, False],
        [False, True],
    )
    assert_close(shared.model.components.covariances[0], np.cov(x[:50].T) * 49 / 51, 1e-3)


def test_what_a_constraint_rules_out_is_refused():
    with pytest.raises(ValueError, match="as alike as their type says"):
        gmm.from_parameters([0.5, 0.5], [[0, 0], [1, 1]], [[1, 2], [1, 3]], covariance="EVI")
    model = gmm.from_parameters([0.5, 0.5], [[0, 0], [1, 1]], [[1, 2], [2, 1]], covariance="EVI")
    with pytest.raises(ValueError, match="True or False, but"):
        gmm.fit(KEY, IRIS[:, :2], 2, init=model, fixed={"covariances": [True, False]})
    with pytest.raises(ValueError, match="no conjugate prior"):
        gmm.fit_variational(KEY, IRIS, 2, covariance="EVI")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [slow("VEV"), slow("EVE")])
def test_a_step_has_the_derivative_of_finite_differences(name):
    start = gmm.init(KEY, IRIS, 3, covariance=name, init=IRIS[::50])
    change = np.random.default_rng(0).normal(size=IRIS.shape)

    def total(t):
        return gmm.unroll(start, IRIS + t * change, 1).components.covariances.sum()

    assert_close(jax.grad(total)(0.0), (total(1e-4) - total(-1e-4)) / 2e-4, 1e-3)


@pytest.mark.parametrize("name", [slow("VEE"), slow("EVV")])
def test_em_settles_on_dependent_columns(name):
    fit = gmm.fit(KEY, np.c_[IRIS, IRIS[:, 0]], 3, covariance=name, history=True)
    assert fit.collapsed.all()
    assert fit.objective > fit.history.max() - 1


@pytest.mark.slow
@pytest.mark.cpu_only
def test_the_default_sweep_gives_its_restarts_to_the_fits_that_could_win():
    x, ks = IRIS, [1, 2, 3]
    raced = select.gmm(KEY, x, ks, covariance="mclust")
    whole = select.gmm(KEY, x, ks, covariance="mclust", n_init=10)
    assert (raced.k, raced.best.model.family) == (whole.k, whole.best.model.family)
    assert np.min(raced.scores) <= np.min(whole.scores) + 0.01
    assert np.median(np.abs(np.asarray(raced.scores) - whole.scores)) < 0.5
    assert gmm.bic(raced.best.model, x) == pytest.approx(float(np.min(raced.scores)), abs=0.01)
    assert len(raced.best.restarts.objectives) == 1 + 10
