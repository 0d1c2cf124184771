"""Many fits at once."""

import jax
import numpy as np
import pytest

import emjax
from emjax import kmeans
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
