"""k-prototypes, and Gower's distance."""

import datetime
import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.cluster.hierarchy
import sklearn.cluster
from kmodes.kmodes import KModes
from kmodes.kprototypes import KPrototypes
from scipy.spatial.distance import squareform

import emjax
from emjax import (
    Status,
    TableWarning,
    dbscan,
    hdbscan,
    hierarchical,
    kmedoids,
    kprototypes,
    metrics,
    pairwise,
    plot,
    select,
)
from emjax._kernels import native
from tests.helpers import KEY, assert_close, assert_same_partition
from tests.tables.frames import customers

fit = functools.partial(kprototypes.fit, KEY)


def survey(n, seed=0):
    """Two numbers and five categories, which four groups answer only somewhat differently."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(4, size=n)
    numbers = rng.standard_normal((4, 2))[groups] + rng.standard_normal((n, 2))
    usual = rng.integers(5, size=(4, 5))[groups]
    answers = np.where(rng.random((n, 5)) < 0.5, usual, rng.integers(5, size=(n, 5)))
    return np.float32(np.column_stack([numbers, answers]))


def pets():
    rng, groups = np.random.default_rng(0), np.arange(60) % 2
    return pd.DataFrame(
        {
            "kind": np.where(np.arange(60) % 7 == 3, None, np.array(["cat", "dog"])[groups]),
            "kg": np.where(np.arange(60) % 11 == 4, np.nan, 4 + 20 * groups + rng.random(60)),
            "coat": pd.Categorical(np.array(["short", "long"])[groups], ["short", "long", "none"]),
            "barks": groups == 1,
            "legs": pd.array([4] * 59 + [None], "Int64"),
        }
    )


def as_polars(frame):
    columns = frame.astype(object).where(frame.notna(), None).to_dict("list")
    return pl.DataFrame(columns).with_columns(pl.col("coat").cast(pl.Categorical))


@pytest.mark.parametrize("body", ["native", "jax"])
@pytest.mark.slow_after(1)
def test_the_same_start_ends_at_the_cost_of_the_kmodes_package(body):
    for seed in range(3):
        x = survey(300, seed)
        start = [np.float64(x[:4, :2]), x[:4, 2:]]
        mixed = KPrototypes(4, init=start, n_init=1).fit(np.float64(x), categorical=[2, 3, 4, 5, 6])
        modes = KModes(4, init=start[1], n_init=1).fit(x[:, 2:])
        with native.REQUESTED(body):
            ours = fit(x, 4, categorical=range(2, 7), init=x[:4])
            our_modes = fit(x[:, 2:], 4, categorical="all", init=start[1], max_iter=50)
        assert_close((ours.cost, ours.model.gamma), (mixed.cost_, mixed.gamma), 1e-5)
        assert_close(ours.prototypes, mixed.cluster_centroids_, 1e-5)
        assert our_modes.cost == modes.cost_


@pytest.mark.parametrize("algorithm", ["huang", "lloyd"])
def test_with_gaps_and_weights_it_ends_at_means_and_modes_in_both_bodies(algorithm):
    x, weight = survey(200), np.float32(np.arange(200) % 4)
    x[:, 1:][np.random.default_rng(0).random((200, 6)) < 0.2] = np.nan
    options = {"categorical": range(2, 7), "sample_weight": weight, "algorithm": algorithm}
    found = fit(x, 4, init=x[[1, 1, 1, 2]], history=True, **options)  # two start empty
    with native.REQUESTED("jax"):
        assert_close(fit(x, 4, init=x[[1, 1, 1, 2]], history=True, **options), found)
    gaps = np.nan_to_num(x[:, None] - np.asarray(found.prototypes))
    costs = (gaps[..., :2] ** 2).sum(2) + float(found.model.gamma) * (gaps[..., 2:] != 0).sum(2)
    assert_close(kprototypes.transform(found.model, x), costs)
    assert_close((found.labels, found.cost), (costs.argmin(1), weight @ costs.min(1)))
    assert (np.diff(found.history) <= 1e-3).all()
    for j, center in enumerate(np.asarray(found.prototypes)):
        own = np.repeat(x, np.int32(weight) * (np.asarray(found.labels) == j), 0)
        assert_close(center[:2], np.nanmean(own[:, :2], 0))
        counts = (own[:, 2:, None] == np.arange(5)).sum(0)
        assert_close(counts[np.arange(5), np.int32(center[2:])], counts.max(1))


def test_frames_give_prototypes_in_their_own_values_and_take_new_levels(tmp_path):
    frame = pets()
    for table, kind in [
        (frame, pd.DataFrame),
        (as_polars(frame), pl.DataFrame),
        (frame.to_numpy(), np.ndarray),
    ]:
        emjax.save(tmp_path / "fit", fit(table, 2, init=table[:2]))
        found = emjax.load(tmp_path / "fit")
        assert isinstance(found.prototypes, kind)
        rows = np.asarray(found.prototypes, object)
        assert rows[:, [0, 2, 3, 4]].tolist() == [["cat", "short", 0, 4], ["dog", "long", 1, 4]]
        assert_close(np.float64(rows[:, 1]), frame.groupby("barks").kg.mean().to_numpy())
        assert_close(found.labels, np.arange(60) % 2)
    model = fit(frame, 2, init=frame[:2], gamma=1).model
    new = frame[:2].assign(kind=["emu", None], kg=None, extra=0).iloc[:, ::-1]
    for table in (new, as_polars(new)):
        assert kprototypes.transform(model, table).tolist() == [[1, 3], [2, 0]]


def test_large_identifiers_and_intervals_stay_distinct(tmp_path):
    ids = 10**12 + np.arange(6) % 2
    assert sorted(fit(ids, 2, categorical="all").prototypes[:, 0]) == [10**12, 10**12 + 1]
    frame = pd.DataFrame({"age": pd.cut([1, 2, 50, 60, 1, 70], [0, 18, 99])})
    found = fit(frame, 2)
    assert sorted(found.prototypes.age) == list(frame.age.cat.categories)
    emjax.save(tmp_path / "model", found.model)
    assert_close(kprototypes.assign(emjax.load(tmp_path / "model"), frame), found.labels)


def test_levels_that_look_alike_keep_their_own_values_through_jit():
    same = jax.jit(lambda model: model)
    for levels in ([False, True], [0, 1], [(0, 1), (2, 3)]):
        for table in (pd.DataFrame({"a": levels}), pl.Series("a", levels, pl.Object).to_frame()):
            found = same(fit(table, 2, categorical="all", init=table).model).columns.levels
            assert repr(found) == repr((tuple(levels),))
    model = fit(np.array([0, 2**24]), 2, categorical="all").model
    assert kprototypes.transform(model, np.array([2**24 + 1])).tolist() == [[1, 1]]


@pytest.mark.slow
def test_derivatives_hold_the_labels_and_too_many_levels_are_flagged():
    x = survey(50)
    run = functools.partial(fit, k=4, categorical=range(2, 7), init=x[:4], gamma=1.0)
    slopes, found = jax.grad(lambda x: run(x).cost)(x), run(x)
    assert_close(slopes[:, :2], 2 * (x - found.prototypes[found.labels])[:, :2])
    assert not slopes[:, 2:].any()
    assert jax.jit(functools.partial(run, max_levels=4))(x).status == Status.INVALID_INPUT


def test_errors():
    frame = pets()
    model = fit(frame, 2, init=frame[:2]).model
    for call, message in [
        (lambda: fit(frame.assign(born=pd.Timestamp(2020, 1, 1)), 2), "'born' holds dates"),
        (lambda: fit(frame.assign(born=datetime.date(2020, 1, 1)), 2), "'born' holds dates"),
        (lambda: fit(frame.assign(toys=[[1]] * 60), 2), "'toys' holds values that cannot be"),
        (lambda: fit(frame.assign(tag=None), 2), "'tag' has no observed value"),
        (lambda: fit(frame, 2, categorical=["weight"]), "'weight', which is no column"),
        (lambda: fit(frame[:0], 2), "no rows"),
        (lambda: fit(frame, 2, gamma=-1), "gamma must be"),
        (lambda: fit(as_polars(frame).lazy(), 2), "collect"),
        (lambda: kprototypes.assign(model, frame.drop(columns="kg")), "lacks the column 'kg'"),
        (lambda: kprototypes.assign(model, frame.assign(kg="big")), "'kg' holds 'big'"),
        (lambda: kprototypes.assign(model, frame.reindex([0, 99])), "row 1.*whole row is missing"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def gower(frame):
    terms = []
    for _, column in frame.items():
        seen = column.notna().to_numpy()
        if column.dtype.kind in "if":
            values = column.to_numpy(float, na_value=np.nan)
            term = np.abs(values[:, None] - values) / (np.ptp(values[seen]) or 1)
        else:
            term = column.factorize()[0][:, None] != column.factorize()[0]
        terms.append(np.where(seen[:, None] & seen, term, np.nan))
    return np.nanmean(terms, 0)


def test_gowers_distance_is_its_definition():
    frame = pets()
    assert_close(pairwise.distances(frame, metric="gower"), gower(frame), 1e-6)
    new = as_polars(frame[:5].assign(coat="wiry"))
    expected = gower(pd.concat([frame, frame[:5].assign(coat="wiry")]))[:60, 60:]
    assert_close(pairwise.distances(as_polars(frame), new, metric="gower"), expected, 1e-6)
    x = survey(30) + np.float32([1e4, 0, 0.25, 0, 0, 0, 0])
    found = jax.jit(lambda x: pairwise.distances(x, metric=pairwise.Gower([2, 3])))(x)
    assert_close(found, gower(pd.DataFrame(x).astype({2: "category", 3: "category"})), 1e-6)


@pytest.mark.slow
def test_the_methods_on_pairs_take_a_frame_as_they_take_its_gower_matrix():
    frame = pets()
    matrix, groups = gower(frame), np.arange(60) % 2
    medoids = kmedoids.fit(KEY, frame, 2, metric="gower", init=[4, 3])
    assert_close(medoids.cost, kmedoids.fit(KEY, matrix, 2, metric="precomputed").cost)
    heights = scipy.cluster.hierarchy.linkage(squareform(matrix), "single")[:, 2]
    assert_close(hierarchical.linkage(frame, "single", metric="gower")[:, 2], heights)
    dense = hdbscan.fit(frame, 20, 5, metric="gower")
    theirs = sklearn.cluster.HDBSCAN(20, 5, metric="precomputed", copy=True).fit_predict(matrix)
    assert_same_partition(dense.labels, theirs)
    expected = sklearn.metrics.silhouette_score(matrix, groups, metric="precomputed")
    assert_close(metrics.silhouette(frame, groups, metric="gower"), expected)
    with_gaps = kmedoids.init(KEY, frame, 2, metric="gower", init=[4, 3])
    near = dbscan.fit(frame, 0.1, metric="gower").model
    for module, model in [(kmedoids, with_gaps), (hdbscan, dense.model), (dbscan, near)]:
        assert_same_partition(module.assign(model, as_polars(frame)), groups)
    assert with_gaps.metric.columns.decode(with_gaps.centers).coat.tolist() == ["short", "long"]


def test_an_ordered_category_counts_by_its_rank_under_gower():
    grades = ["poor", "fair", "good", "fine", "best"]
    frame = pd.DataFrame({"grade": pd.Categorical(grades, grades, ordered=True)})
    enum = pl.DataFrame({"grade": pl.Series(grades, dtype=pl.Enum(grades))})
    for table in (frame, enum, pa.table(frame)):
        assert pairwise.distances(table, metric="gower")[0].tolist() == [0, 0.25, 0.5, 0.75, 1]
    new = pd.DataFrame({"grade": ["fine", "best", "other", "poor", "poor"]})
    assert pairwise.distances(frame, new, metric="gower")[4].tolist() == [0.25, 0, 1, 1, 1]
    assert pairwise.distances(frame, metric=pairwise.Gower("grade"))[0].tolist() == [0, 1, 1, 1, 1]


@pytest.mark.slow
def test_numbers_that_drown_the_categories_get_a_warning_and_standardize_mends_it(tmp_path):
    frame, groups = customers()
    with pytest.warns(TableWarning, match=r"'spend' has a standard deviation of 1\d.*standardize"):
        assert metrics.adjusted_rand(fit(frame, 3).labels, groups) < 0.3
    emjax.save(tmp_path / "fit", fit(frame, 3, standardize=True))
    found, deviation = emjax.load(tmp_path / "fit"), frame.spend.std(ddof=0)
    by_hand = fit(frame.assign(spend=frame.spend / deviation), 3)
    assert metrics.adjusted_rand(found.labels, groups) > 0.9
    assert_close((found.labels, found.cost), (by_hand.labels, by_hand.cost))
    assert_close(found.prototypes.spend.values, deviation * by_hand.prototypes.spend.values)
    costs = np.asarray(kprototypes.transform(found.model, frame))
    assert_close((costs.argmin(1), costs.min(1).sum()), (found.labels, found.cost))


@pytest.mark.parametrize("body", ["native", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_mixed_frame_is_segmented_from_end_to_end(body):
    frame, groups = customers()
    with native.REQUESTED(body):
        chosen = select.kprototypes(KEY, frame, range(1, 7), standardize=True)
    assert chosen.k == len(chosen.best.prototypes) == 3
    assert metrics.adjusted_rand(chosen.best.labels, groups) > 0.9
    assert_close(kprototypes.assign(chosen.best.model, frame), chosen.best.labels)
    assert_close(chosen.table["cost"][2], fit(frame, 3, standardize=True).cost)
    score = sklearn.metrics.silhouette_score(gower(frame), chosen.best.labels, metric="precomputed")
    assert_close(chosen.scores[2], score)
    assert sorted(emjax.summary(chosen, frame).to_pandas().q0) == ["low", "mid", "top"]
    *dots, crosses = (part.get_offsets() for part in plot.clusters(frame, chosen.best).collections)
    assert_close(np.array([part.mean(0) for part in dots]), np.asarray(crosses))
    assert sklearn.metrics.silhouette_score(np.vstack(dots), np.sort(chosen.best.labels)) > 0.6
