"""The one reader of tables: each library's columns, and the doubts that it raises."""

import datetime
import decimal
import io
import types

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from emjax import PrecisionWarning, TableWarning, kmeans, kprototypes, metrics
from emjax._inputs.arrays import as_rows
from emjax._inputs.batches import Batches
from emjax._inputs.labels import as_groups
from emjax._inputs.tables import read_like, read_table
from tests.helpers import KEY

N = 40
VALUES = np.round(np.random.default_rng(0).normal(20, 5, N), 2)
NAN = np.nan


def as_polars(frame):
    return pl.from_arrow(as_arrow(frame))


def as_arrow(frame):
    return pa.Table.from_pandas(frame)


def arrow_backed(frame):
    return as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype)


def in_chunks(frame):
    return pa.concat_tables([as_arrow(frame[:1]), as_arrow(frame[1:])])


libraries = pytest.mark.parametrize(
    "convert", [pd.DataFrame, as_polars, as_arrow, arrow_backed, in_chunks]
)


@libraries
def test_nulls_survive_in_every_type(convert):
    frame = pd.DataFrame(
        {
            "whole": [1, 2, 3],
            "level": pd.Categorical([7, None, 9]),
            "nullable": pd.array([None, 5, 6], "Int64"),
            "flag": pd.array([True, False, None], "boolean"),
            "exact": [decimal.Decimal("1.5"), None, decimal.Decimal("2.5")],
        }
    )
    expected = [[1, 7, NAN, 1, 1.5], [2, NAN, 5, 0, NAN], [3, 9, 6, NAN, 2.5]]
    np.testing.assert_array_equal(as_rows(convert(frame)).x, expected)


@libraries
def test_text_booleans_and_dictionaries_are_categories_and_the_index_is_no_column(convert):
    frame = pd.DataFrame(
        {"pet": pd.Categorical(["dog", None, "cat"]), "ok": [True, False, True], "zip": [9, 3, 9]},
        index=[10, 30, 20],
    ).assign(town=["b", "a", None], kg=[1.5, 2, 3])
    rows, columns = read_table(convert(frame), None, ["zip"])
    assert columns.names == tuple(frame.columns)
    assert columns.levels == (("cat", "dog"), (False, True), (3, 9), ("a", "b"), None)
    expected = [[1, 1, 1, 1, 1.5], [NAN, 0, 0, 0, 2], [0, 1, 1, NAN, 3]]
    np.testing.assert_array_equal(rows.x, expected)
    assert as_rows(as_arrow(frame[["kg"]].rename_axis("id"))).d == 1


@given(st.lists(st.sampled_from(["a", "b", "é", "long name", None]), min_size=1, max_size=9))
def test_any_text_column_decodes_to_itself_in_every_library(cells):
    for table in (
        pd.DataFrame({"c": pd.Series(cells, dtype=object)}),
        pl.DataFrame({"c": cells}),
        pa.table({"c": pa.array(cells, pa.string()).dictionary_encode()}),
    ):
        rows, columns = read_table(table, None, "all")
        assert columns.values_of(0, np.asarray(rows.x)[:, 0]) == cells


@libraries
@pytest.mark.parametrize(
    "column",
    [
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.to_timedelta([1, None, 3], "D"),
        [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    ],
    ids=["stamps", "zoned", "durations", "dates"],
)
def test_dates_and_durations_are_refused_by_name(convert, column):
    table = convert(pd.DataFrame({"kg": [1.0, 2, 3], "when": column}))
    for read in (as_rows, lambda table: read_table(table, None, None)):
        with pytest.raises(TypeError, match=r"(?=.*'when')(?=.*dates or times)"):
            read(table)


def test_numpy_durations_are_refused():
    durations = np.array([1, "NaT", 3], "timedelta64[ms]")
    for x in (durations, durations.astype(object), list(durations), pl.Series(durations)):
        with pytest.raises(TypeError, match="must hold real numbers"):
            as_rows(x)


def spelt(odd, at=7):
    texts = [f"{value:.2f}" for value in VALUES]
    return [odd if row == at else text for row, text in enumerate(texts)]


@libraries
@pytest.mark.parametrize(
    "cells",
    [
        *map(spelt, ["1.5", "NA", "?", "#N/A", "−3.5", "<0.1", "", "1 234,5"]),
        [text.replace(".", ",") for text in spelt("1.5")],
        [f"{text} kg" for text in spelt("1.5")],
    ],
    ids=lambda cells: cells[7],
)
def test_numbers_that_were_read_as_text_get_a_message(convert, cells):
    table = convert(pd.DataFrame({"kg": cells, "cm": VALUES}))
    with pytest.warns(TableWarning, match="'kg' looks like numbers"):
        read_table(table, None, None)
    with pytest.raises(TypeError, match=r"column 'kg'.* looks like numbers"):
        as_rows(table)


def test_the_error_points_at_the_cell_and_a_named_category_may_look_like_numbers():
    with pytest.raises(TypeError, match="row 7, column 'kg': 'NA'"):
        as_rows(pd.DataFrame({"kg": spelt("NA")}))
    read_table(pd.DataFrame({"zip": spelt("1.5")}), None, "zip")
    read_table(pd.DataFrame({"cylinders": ["4", "6", "8", "rotary"]}), None, None)


@libraries
@pytest.mark.parametrize(
    ("odd", "shown"),
    [
        ("ADELIE", "'Adelie', 'ADELIE'"),
        ("Adelie ", "'Adelie', 'Adelie '"),
        ("", "level ''"),
        ("NA", "level 'NA'"),
    ],
)
def test_other_spellings_and_marks_for_gaps_are_shown(convert, odd, shown):
    clean = pd.DataFrame({"species": ["Adelie", "Gentoo", "None"], "kg": [3, 5, 4]})
    with pytest.warns(TableWarning, match="'species'") as caught:
        read_table(convert(clean.assign(species=["Adelie", "Gentoo", odd])), None, None)
    assert all(part in str(caught[0].message) for part in shown.split(", "))
    columns = read_table(convert(clean), None, None)[1]
    with pytest.warns(TableWarning, match="'Gentoo', 'gentoo'"):
        read_like(columns, convert(clean.assign(species="gentoo")), None)


@libraries
def test_a_column_that_numbers_the_rows_is_named(convert):
    rng = np.random.default_rng(0)
    for name, column in [
        ("n", np.arange(N)),
        ("n", rng.permutation(N + 5)[:N] + 1000.0),
        ("customer_id", rng.choice(10**6, N, replace=False)),
    ]:
        table = convert(pd.DataFrame({name: column, "kg": VALUES}))
        for read in (as_rows, lambda table: read_table(table, None, None)):
            with pytest.warns(TableWarning, match=f"'{name}' seems to number the rows"):
                read(table)
    as_rows(convert(pd.DataFrame({"price": rng.choice(10**6, N, replace=False), "kg": VALUES})))
    as_rows(np.column_stack([np.arange(N), VALUES]))


@libraries
def test_a_row_of_totals_is_named(convert):
    frame = pd.DataFrame({"kg": 50 + VALUES, "visits": np.arange(N) % 4})
    for read in (as_rows, lambda table: read_table(table, None, None)):
        with pytest.warns(TableWarning, match="last row seems to hold totals: in column 'kg'"):
            read(convert(pd.concat([frame, frame.sum().to_frame().T], ignore_index=True)))
        read(convert(pd.concat([frame, 100 * frame[:1]], ignore_index=True)))


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_a_file_that_was_read_with_the_wrong_separator_gets_a_warning(read, separator):
    text = pd.DataFrame({"pet": ["cat", "dog"], "kg": 3, "cm": 4}).to_csv(
        sep=separator, index=False
    )
    with pytest.warns(TableWarning, match="only one column, 'pet.*separator"):
        read_table(read(io.BytesIO(text.encode())), None, None)
    read_table(pd.DataFrame({"mass, in kg; dry": [1.5, 2]}), None, None)


def test_a_series_in_another_order_gets_a_warning():
    frame = pd.DataFrame({"kg": VALUES})
    weights, labels = frame.kg.sort_values(), (frame.kg > 20).astype(int).sort_values()
    model = kmeans.KMeans(np.float32([[15], [25]]), np.ones(2, np.float32))
    for call in [
        lambda: as_rows(frame, weights),
        lambda: read_table(frame, weights, None),
        lambda: Batches.of(frame, weights, None),
        lambda: kmeans.refit(model, frame, labels),
        lambda: metrics.summarize(frame, labels),
        lambda: metrics.adjusted_rand(labels.sort_index(), labels),
    ]:
        with pytest.warns(TableWarning, match="another order"):
            call()
    as_rows(frame, weights.reindex(frame.index))
    as_rows(frame.set_axis(range(100, 100 + N)), frame.kg)


@pytest.mark.parametrize(
    "labels",
    [
        ["a", NAN, "b"],
        np.array(["a", np.float64(NAN), "b"], object),
        np.ma.masked_equal([0, 9, 1], 9),
        np.ma.masked_equal(["a", "?", "b"], "?"),
        np.array(["2020", "NaT", "2021"], "datetime64[D]"),
        [pd.Timestamp(0), pd.NaT, pd.Timestamp(1)],
        pd.Series(pd.Categorical([1, None, 2])),
        pl.Series(["a", None, "b"]),
        pa.chunked_array([pa.array(["a", None, "b"]).dictionary_encode()]),
    ],
    ids=str,
)
def test_a_missing_label_is_refused_unless_its_row_is_absent(labels):
    with pytest.raises(ValueError, match="labels is missing at row 1"):
        as_groups(labels, "labels", 3, None)
    assert as_groups(labels, "labels", 3, np.float32([1, 0, 1]))[0].codes[::2].tolist() == [0, 1]


def read_batches(source):
    found = [(rows.x[:n], rows.weight[:n]) for rows, n in Batches.of(source, None, 16)]
    return map(np.concatenate, zip(*found, strict=True))


def test_masks_are_gaps_in_lists_of_rows_and_in_batches():
    masked = np.ma.masked_equal([[1, 2], [3, -9], [5, 6]], -9)
    expected = [[1, 2], [3, NAN], [5, 6]]
    np.testing.assert_array_equal(as_rows(list(masked)).x, expected)
    np.testing.assert_array_equal(read_table(list(masked), None, [1])[0].x, expected)
    np.testing.assert_array_equal(next(read_batches([masked[:2], masked[2:]])), expected)


@pytest.mark.parametrize("x", [VALUES, np.column_stack([VALUES, -VALUES])], ids=["1-D", "2-D"])
def test_a_loader_may_give_rows_and_weights_as_a_list(x):
    weight, starts = 1 + np.arange(N) % 3, range(0, N, 13)
    rows, weights = read_batches([[x[at : at + 13], weight[at : at + 13]] for at in starts])
    np.testing.assert_allclose(rows, x.reshape(N, -1), 1e-6)
    np.testing.assert_array_equal(weights, weight)
    np.testing.assert_array_equal(next(read_batches([[x[at : at + 13]] for at in starts])), rows)


def test_batches_may_be_arrays_on_disk_or_frames_in_any_order():
    zarr = pytest.importorskip("zarr")
    x = np.float32(np.column_stack([VALUES, -VALUES]))
    np.testing.assert_array_equal(next(read_batches([zarr.array(x[:35]), zarr.array(x[35:])])), x)
    frame = pd.DataFrame(x, columns=["a", "b"])
    np.testing.assert_array_equal(next(read_batches([frame[:9], frame[9:][["b", "a"]]])), x)


def test_messages_name_the_column_and_the_true_cause():
    frame = pd.DataFrame({"kg": VALUES, "notes": None})
    for table in (frame, as_polars(frame), as_arrow(frame)):
        for module in (kmeans, kprototypes):
            with pytest.raises(ValueError, match=r"'notes'.*no observed value"):
                module.fit(KEY, table, 2)
    with pytest.raises(TypeError, match=r"AnnData.*adata\.X"):
        as_rows(types.SimpleNamespace(X=VALUES, obsm={}))
    with pytest.warns(PrecisionWarning, match="column 'stamp'"):
        as_rows(pd.DataFrame({"kg": VALUES, "stamp": 1e9 + VALUES}))
    with pytest.warns(PrecisionWarning, match="column 2 of x"):
        as_rows(scipy.sparse.csr_array(np.c_[VALUES > 20, VALUES, 1e9 + VALUES]), sparse=True)
