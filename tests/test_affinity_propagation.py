import numpy as np
import pytest
from sklearn.cluster import AffinityPropagation

import emjax
from emjax import affinity_propagation, estimators
from tests.helpers import IRIS, assert_close, assert_nearest, cloud, squared_distances

X = cloud(120, 3, 5, spread=7, dtype=np.float64)


def assert_as_scikit_learn(fit, x, **options):
    theirs = AffinityPropagation(random_state=0, **options).fit(x)
    assert_close((fit.exemplars, fit.labels), (theirs.cluster_centers_indices_, theirs.labels_))
    assert fit.n_iter == theirs.n_iter_


@pytest.mark.parametrize("n", [120, 111, 100])
@pytest.mark.parametrize(
    "options",
    [{}, {"damping": 0.8, "preference": -200}, {"convergence_iter": 4}],
    ids=["default", "preference", "impatient"],
)
def test_it_gives_scikit_learns_result(n, options):
    fit = affinity_propagation.fit(X[:n], **options)
    assert_as_scikit_learn(fit, X[:n], **options)
    assert_nearest(fit.labels, X[:n], X[np.asarray(fit.exemplars)])
    assert_close(emjax.predict(fit.model, X[:n]), fit.labels)


def test_given_similarities_need_not_be_symmetric_and_each_row_may_have_a_preference(x64):
    random = np.random.default_rng(0)
    similarities = -squared_distances(X, X) * random.uniform(1, 1.5, (120, 120))
    options = {"affinity": "precomputed", "preference": random.uniform(-90, -30, 120)}
    fit = affinity_propagation.fit(similarities, **options)
    assert_as_scikit_learn(fit, similarities, **options)
    np.fill_diagonal(similarities, options["preference"])
    served = similarities[np.arange(120), np.asarray(fit.exemplars)[np.asarray(fit.labels)]]
    assert fit.objective == pytest.approx(served.sum())
    with pytest.raises(TypeError, match="given similarities"):
        affinity_propagation.assign(fit.model, X)


def test_the_estimator_is_scikit_learns():
    ours, theirs = estimators.AffinityPropagation().fit(IRIS), AffinityPropagation().fit(IRIS)
    assert_close((ours.labels_, ours.cluster_centers_), (theirs.labels_, theirs.cluster_centers_))
    assert_close(ours.predict(IRIS + 0.03), theirs.predict(IRIS + 0.03))


def test_a_weight_multiplies_a_rows_similarities():
    weight = 1 + np.arange(120) % 3
    fit = affinity_propagation.fit(X, sample_weight=weight, preference=-100, damping=0.7)
    similarities = -weight[:, None] * squared_distances(X, X)
    assert_as_scikit_learn(fit, similarities, affinity="precomputed", preference=-100, damping=0.7)


@pytest.mark.parametrize(
    ("x", "preference", "labels"),
    [
        ([3], None, [0]),
        ([3, 3, 3, 3], None, [0, 0, 0, 0]),
        ([3, 3, 3, 3], -5, [0, 0, 0, 0]),
        ([0, 1], None, [0, 1]),
        ([0, 1], -9, [0, 0]),
        ([0, 0, 0, 7, 7, 7], None, [0, 0, 0, 1, 1, 1]),
    ],
)
def test_rows_that_tie_settle(x, preference, labels):
    assert affinity_propagation.fit(x, preference=preference).labels.tolist() == labels


def test_a_fit_that_finds_no_exemplar_warns_and_labels_nothing():
    with pytest.warns(emjax.ConvergenceWarning, match="did not converge"):
        fit = affinity_propagation.fit(X, max_iter=1, preference=-1e4)
    assert fit.exemplars.shape == (0,)
    assert set(fit.labels.tolist()) == {-1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": 1}, "damping must"),
        ({"preference": np.nan}, "preference must"),
        ({"preference": [-1, -2]}, "120 rows"),
        ({"preference": np.ones((120, 2))}, "one number, or one for each row"),
        ({"convergence_iter": 0}, "convergence_iter must"),
        ({"affinity": "cosine"}, "affinity="),
        ({"affinity": "precomputed"}, "must be square"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        affinity_propagation.fit(X, **options)


def test_a_fit_that_does_not_converge_advises_more_damping():
    with pytest.warns(emjax.ConvergenceWarning, match="Raise damping"):
        affinity_propagation.fit(X, max_iter=3)
