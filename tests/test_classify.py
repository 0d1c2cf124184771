import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

from emjax import ConvergenceWarning, classify
from tests.helpers import IRIS, KEY, assert_close, blobs, log_joint, needs_recent_sklearn


@needs_recent_sklearn
@pytest.mark.slow
def test_one_component_a_class_is_quadratic_discriminant_analysis():
    x, labels = IRIS[20:], np.arange(20, 150) // 50
    fit, theirs = classify.fit(KEY, x, labels), QuadraticDiscriminantAnalysis().fit(x, labels)
    assert_close(
        (classify.predict_proba(fit.model, x), fit.labels),
        (theirs.predict_proba(x), theirs.predict(x)),
    )
    joint = np.hstack([log_joint(part, x) for part in fit.model.mixtures]) + np.log(theirs.priors_)
    assert_close(fit.log_likelihood, joint[np.arange(130), labels].sum())
    assert_close(classify.log_prob(fit.model, x), logsumexp(joint, axis=1))


@pytest.mark.slow
def test_classes_of_different_sizes_with_gaps():
    x, blob = blobs([[0, 0], [10, 10], [-10, -10]], 60)
    x[::7, 0], labels = np.nan, np.int32(blob > 0)
    fit = classify.fit(KEY, x, labels, [1, 2], missing="marginalize", n_init=1)
    assert [len(part.weights) for part in fit.model.mixtures] == [1, 2]
    np.testing.assert_array_equal(fit.labels, labels)


@pytest.mark.slow
def test_a_floor_that_could_decide_the_class_is_reported():
    x, labels = blobs([[0, 0], [9, 9]], 90)
    x[:, 1] = 0
    with pytest.warns(ConvergenceWarning, match=r"Classes \[0, 1\].*reg_covar"):
        classify.fit(KEY, x, labels)
    np.testing.assert_array_equal(classify.fit(KEY, x, labels, reg_covar=0.01).labels, labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [([0, 0, 2, 2], "Class 1 has 0 rows"), ([0, 0, 1, -1], "-1 at row 3"), ([0.5] * 4, "integers")],
)
def test_slips(labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        classify.fit(KEY, [0, 1, 2, 3], labels)
