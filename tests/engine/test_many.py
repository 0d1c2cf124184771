"""Many fits at once."""

import chex
import jax
import numpy as np
import pytest

import emjax
from emjax import gmm, kmeans
from emjax._engine import many
from emjax._engine.restarts import Best, Restarts, winner_in_turn
from tests.helpers import KEY, assert_close, cloud

KEYS, TABLES = jax.random.split(KEY, 5), np.stack([cloud(60, 2, 3, seed=seed) for seed in range(5)])


def fit(key, x):
    return kmeans.fit(key, x, 3, n_init=1)


def test_the_results_are_vmaps_eagerly_traced_and_in_groups(as_accelerator):
    expected, found = jax.vmap(fit)(KEYS, TABLES), emjax.map_fits(fit, KEYS, TABLES)
    assert_close(found, expected)
    assert found.restarts is None
    assert_close(jax.jit(lambda tables: emjax.map_fits(fit, KEYS, tables))(TABLES), expected)
    with as_accelerator():
        assert_close(emjax.map_fits(fit, KEYS, TABLES, batch_size=2), expected)


def test_the_workers_have_the_callers_precision(x64):
    assert emjax.map_fits(fit, KEYS, np.float64(TABLES)).inertia.dtype == np.float64


def test_a_bad_item_raises_and_batches_of_two_lengths_are_refused():
    with pytest.raises(ValueError, match="NaN at row 0"):
        emjax.map_fits(fit, KEYS, np.where(np.arange(5)[:, None, None] == 3, np.nan, TABLES))
    with pytest.raises(ValueError, match="same number of items"):
        emjax.map_fits(fit, KEYS, TABLES[:2])


@pytest.mark.cpu_only
def test_restarts_give_the_same_bits_on_any_number_of_cores(monkeypatch):
    # These restarts end at a few optima, within each of which they differ by rounding.
    x, found = cloud(300, 2, 4, spread=1.5), {}
    for cores in (1, 2, 5):
        monkeypatch.setattr(many, "usable_cores", lambda cores=cores: cores)
        found[cores] = [gmm.fit(key, x, 4, n_init=11, tol=1e-7, max_iter=5000) for key in KEYS]
    for cores in (2, 5):
        chex.assert_trees_all_equal(found[cores], found[1])
        assert [fit.restarts for fit in found[cores]] == [fit.restarts for fit in found[1]]


def test_a_winner_that_lost_within_its_share_is_run_again():
    # A restart must be 4 eps cheaper to win. So 2 beats 0, but not 1, the first of its share.
    costs = np.float32(1 + np.finfo(np.float32).eps * np.array([[6], [3], [0]]))

    def program(problem, restarts):
        own = costs[restarts.done :][: restarts.in_turn]
        return Best(restarts.done + winner_in_turn(own), own[:, 0], own)

    restarts = Restarts(1, in_turn=np.int32(3), done=np.int32(0))
    assert many.best_on_cores(program, 2, None, restarts).fit == program(None, restarts).fit == 2
