import jax
import numpy as np
import pytest

from emjax import ConvergenceWarning, Status, leader
from tests.helpers import assert_close, cloud, squared_distances


def leaders_of(x, threshold):
    chosen = [x[0]]
    for row in x:
        if squared_distances(row[None], chosen).min() > threshold**2:
            chosen.append(row)
    return np.array(chosen)


@pytest.mark.parametrize(("d", "threshold"), [(2, 1.0), (12, 5.0)])
@pytest.mark.slow_after(1)
def test_it_matches_the_sequential_rule_whole_and_in_batches(d, threshold):
    x = cloud(600, d, 3) + np.float32(1e3)
    fit, expected = leader.fit(x, threshold), leaders_of(x, threshold)
    np.testing.assert_array_equal(fit.model.centers[: fit.n_clusters], expected)
    distances = squared_distances(x, expected)
    assert_close((fit.labels, fit.inertia), (distances.argmin(1), distances.min(1).sum()))
    streamed = leader.update(leader.fit(x[:300], threshold).model, x[300:])
    np.testing.assert_array_equal(streamed.centers, fit.model.centers)
    assert streamed.counts.sum() == 600
    np.testing.assert_array_equal(leader.assign(fit.model, x), fit.labels)
    assert (leader.assign(fit.model, 0 * x) == -1).all()


def test_the_cap_is_reported():
    x = np.arange(5.0)
    assert leader.fit(x, 0.5, max_clusters=5).converged
    with pytest.warns(ConvergenceWarning, match="Raise max_clusters"):
        fit = leader.fit(x, 0.5, max_clusters=3)
    assert fit.labels.tolist() == [0, 1, 2, -1, -1]
    assert fit.status == Status.CAP_REACHED
    assert jax.jit(lambda x: leader.fit(x, 0.5, max_clusters=3))(x).status == Status.CAP_REACHED


def test_slips():
    with pytest.raises(ValueError, match="threshold must be finite and not negative"):
        leader.fit([0, 1], -1)
    with pytest.raises(ValueError, match="zero for all rows"):
        leader.fit([0, 1], 1, sample_weight=[0, 0])
