"""A model remembers the columns of its frame, and they never get in JAX's way."""

import dataclasses

import jax
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import emjax
from emjax import (
    TableWarning,
    affinity_propagation,
    classify,
    dbscan,
    features,
    fuzzy_cmeans,
    gmm,
    hdbscan,
    kernel_kmeans,
    kmeans,
    kmedoids,
    kprototypes,
    leader,
    mean_shift,
    pairwise,
    select,
    soft_kmeans,
    vq,
)
from tests.helpers import KEY, assert_close
from tests.tables.frames import FRAME, NAMES

REVERSED, OTHER = FRAME[NAMES[::-1]], FRAME.add_prefix("new_")
FITS = {
    "kmeans": lambda x: kmeans.fit(KEY, x, 3),
    "gmm": lambda x: gmm.fit(KEY, x, 3),
    "hdbscan": lambda x: hdbscan.fit(x, 6, 4),
    "kprototypes": lambda x: kprototypes.fit(KEY, x, 3),
    "fuzzy": lambda x: fuzzy_cmeans.fit(KEY, x, 3),
    "stream": lambda x: kmeans.fit_stream(KEY, [x[:30], x[30:]], 3),
    "gmm-stream": lambda x: gmm.fit_stream(KEY, x, 3),
    "soft": lambda x: soft_kmeans.fit(KEY, x, 3, beta=1),
    "kernel": lambda x: kernel_kmeans.fit(KEY, x, 3, n_init=1),
    "gower": lambda x: kmedoids.fit(KEY, x, 3, metric="gower"),
    "leader": lambda x: leader.fit(x, 3),
    "dbscan": lambda x: dbscan.fit(x, 1.6),
    "mean-shift": lambda x: mean_shift.fit(x, 3),
    "affinity": lambda x: affinity_propagation.fit(x, damping=0.7),
    "quantiser": lambda x: vq.fit_product(KEY, x, 3, parts=3),
    "classifier": lambda x: classify.fit(KEY, x, np.arange(len(x)) % 2),
    "select-kmeans": lambda x: select.kmeans(KEY, x, range(1, 6)).best,
    "select-gmm": lambda x: select.gmm(KEY, x, range(1, 5), covariance=["diag"]).best,
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow_after(4)
def test_columns_are_matched_by_name_after_saving_and_compile_nothing(name, tmp_path, caplog):
    fit = FITS[name](FRAME)
    emjax.save(tmp_path / "fit", fit)
    model, expected = emjax.load(tmp_path / "fit").model, emjax.predict(fit.model, FRAME.values)
    assert model.columns.names == tuple(NAMES)
    for table in (REVERSED.assign(label="x"), pl.from_pandas(REVERSED), pa.table(REVERSED)):
        np.testing.assert_array_equal(emjax.predict(model, table), expected)
    with pytest.warns(TableWarning, match="'new_kg' where the model has 'kg'.*by place"):
        np.testing.assert_array_equal(emjax.predict(model, OTHER), expected)
    with pytest.raises(ValueError, match="lacks the column 'kg'"):
        emjax.predict(model, REVERSED.rename(columns={"kg": "g"}))
    with jax.log_compiles():
        other = FITS[name](OTHER).model
        np.testing.assert_array_equal(emjax.predict(other, OTHER), expected)
    assert "Compiling" not in caplog.text
    assert other.columns.names == tuple(OTHER)
    assert jax.tree.map(np.maximum, model, other).columns.names == tuple(NAMES)
    assert jax.tree.structure(model) == jax.tree.structure(FITS[name](FRAME.values).model)


def test_a_users_program_serves_any_names_and_never_gives_the_wrong_ones():
    first, second, plain = (kmeans.fit(KEY, x, 3).model for x in (FRAME, OTHER, FRAME.values))
    traces = []

    @jax.jit
    def learn(model):
        traces.append(model)
        batches = FRAME.values.reshape(5, 11, 3)
        return jax.lax.scan(lambda last, x: (kmeans.update(last, x), None), model, batches)[0]

    assert learn(first).columns == learn(first).columns == first.columns
    assert learn(second).columns is None
    assert learn(plain).columns is None
    assert len(traces) == 1
    assert kmeans.update(first, REVERSED).columns == first.columns
    assert jax.lax.scan(lambda *_: (second, None), first, length=2)[0].centers.shape == (3, 3)


def test_a_start_and_other_tables_are_matched_by_name_too():
    model = kmeans.fit(KEY, FRAME, 3).model
    assert_close(kmeans.fit(KEY, REVERSED, 3, init=model).model, model)
    assert_close(*(kmeans.fit(KEY, FRAME, 3, init=start[:3]) for start in (REVERSED, FRAME)))
    assert_close(pairwise.distances(FRAME, REVERSED), pairwise.distances(FRAME, FRAME))
    whitening = features.fit_whitening(FRAME)
    assert_close(features.whiten(whitening, REVERSED), features.whiten(whitening, FRAME.values))


def test_a_mixture_keeps_its_names_through_its_other_functions():
    model = gmm.fit(KEY, FRAME, 3).model
    assert gmm.constrain(gmm.unconstrain(model)).columns == model.columns
    assert_close(gmm.marginal(model, ["age", "kg"]), gmm.marginal(model, [2, 0]))
    assert gmm.marginal(model, ["age", "kg"]).columns.names == ("age", "kg")
    assert gmm.condition(model, "cm", [0]).columns.names == ("kg", "age")
    gaps = FRAME.mask(FRAME > 3)
    assert_close(gmm.impute(model, gaps[NAMES[::-1]]), gmm.impute(model, gaps.values)[:, ::-1])
    with pytest.raises(ValueError, match=r"no column 'kg'\. Names need a frame"):
        gmm.marginal(dataclasses.replace(model, columns=None), "kg")
