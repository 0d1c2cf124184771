"""The estimators read tables as the functions do, and take scikit-learn's rarer calls."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sklearn.cluster
import sklearn.mixture
from scipy.spatial.distance import cdist

import emjax
from emjax import TableWarning, estimators
from tests.helpers import assert_close
from tests.tables.frames import FRAME, NAMES

X = FRAME.values


@pytest.mark.parametrize("name", ["KMeans", "GaussianMixture", "DBSCAN", "AgglomerativeClustering"])
def test_a_bad_column_is_named_with_its_true_cause(name):
    estimator = getattr(estimators, name)()
    stamps = pd.date_range("2020", periods=len(X))
    for x, message in [
        (FRAME.assign(town="Oslo"), "text at row 0, column 'town'"),
        (FRAME.assign(born=stamps), "dates or times in column 'born'"),
        (pa.table(FRAME.assign(born=stamps)), "dates or times in column 'born'"),
        (pl.from_pandas(FRAME.assign(age=stamps - stamps[0])), "dates or times in column 'age'"),
        (FRAME.assign(notes=None), "'notes' has no observed value"),
        (FRAME.assign(level=pd.Categorical([None, *54 * [1]]), n=1), "NaN.*row 0, column 'level'"),
        (np.ma.masked_greater(X, 3), "contains NaN"),
        (list(np.ma.masked_greater(X, 3)), "contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator.fit(x)


def test_doubts_and_names_reach_the_estimators():
    model = estimators.KMeans(3, random_state=0)
    with pytest.warns(TableWarning, match="another order"):
        model.fit(FRAME, sample_weight=FRAME.kg.abs().sort_values())
    with pytest.warns(TableWarning, match="'kg' seems to number the rows"):
        model.fit(FRAME.assign(kg=np.arange(55, dtype="f4")))
    indexed = pa.Table.from_pandas(FRAME.set_axis(np.arange(55)[::-1] ** 2))
    assert_close(model.fit_predict(indexed), model.fit_predict(X))


def test_converted_models_keep_their_names():
    for theirs in (sklearn.cluster.KMeans(3), sklearn.mixture.GaussianMixture(3)):
        model = estimators.from_sklearn(theirs.set_params(random_state=0).fit(FRAME))
        np.testing.assert_array_equal(
            emjax.predict(model, FRAME[NAMES[::-1]]), theirs.predict(FRAME)
        )
        assert estimators.to_sklearn(model).feature_names_in_.tolist() == NAMES


def test_a_mini_batch_learner_is_converted_with_the_counts_of_all_its_batches():
    theirs = sklearn.cluster.MiniBatchKMeans(3, random_state=0).partial_fit(X).partial_fit(X[:9])
    assert estimators.from_sklearn(theirs).counts.sum() == 64


def test_weights_may_come_by_place():
    weight = 1 + np.arange(55) % 4
    for model in (estimators.KMeans(3, random_state=0), estimators.DBSCAN(1.0, min_samples=9)):
        assert_close(model.fit_predict(X, None, weight), model.fit(X, sample_weight=weight).labels_)
    model = estimators.KMeans(3, random_state=0)
    assert_close(model.fit_transform(X, None, weight), cdist(X, model.cluster_centers_))


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (estimators.AgglomerativeClustering(linkage="average"), "linkage='ward'"),
        (estimators.KMedoids(), "with predict"),
        (estimators.SpectralClustering(), "affinity='nearest_neighbors'"),
    ],
)
def test_max_memory_is_an_argument_and_its_error_is_in_the_estimators_words(model, advice):
    with pytest.raises(ValueError, match=f"55 x 55 array.*max_memory=1,000.*{advice}"):
        model.set_params(max_memory=1000).fit(X)


@pytest.mark.parametrize("name", ["DBSCAN", "HDBSCAN", "OPTICS"])
@pytest.mark.slow_after(1)
def test_sparse_rows_are_made_dense_if_they_fit(name):
    model, x = getattr(estimators, name)(), np.maximum(X, 0) / 3
    assert_close(model.fit_predict(scipy.sparse.csr_array(x)), model.fit_predict(x))
    with pytest.raises(ValueError, match=r"55 x 3 array.*max_memory=100\b"):
        model.set_params(max_memory=100).fit(scipy.sparse.csr_array(x))


def test_optics_refuses_a_count_of_one():
    for name in ("min_samples", "min_cluster_size"):
        with pytest.raises(ValueError, match=f"{name} must be a count of at least 2"):
            estimators.OPTICS(**{name: 1}).fit(X)


@pytest.mark.slow
def test_seuclidean_takes_its_variances():
    options = {"metric": "seuclidean", "metric_params": {"V": np.array([1.0, 4, 9])}}
    expected = sklearn.cluster.DBSCAN(0.8, algorithm="brute", **options).fit_predict(X)
    assert_close(estimators.DBSCAN(0.8, **options).fit_predict(X), expected)


@pytest.mark.slow
def test_sparse_bisecting_compiles_nothing_when_it_is_fitted_again(caplog):
    x = scipy.sparse.random_array((900, 200), density=0.05, rng=0, format="csr")
    estimators.BisectingKMeans(6, random_state=0).fit(x)
    with jax.log_compiles():
        for seed in (0, 1, 2):
            estimators.BisectingKMeans(6, random_state=seed).fit(x)
    assert "Compiling" not in caplog.text
