"""Mixtures take frames with text, categories and gaps as they are."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import emjax
from emjax import classify, mixture, select
from tests.helpers import KEY, assert_close
from tests.tables.frames import customers, penguins

ANSWERS = customers()[0].drop(columns="spend")
ANSWERS = ANSWERS.mask(np.random.default_rng(1).random(ANSWERS.shape) < 0.1)
CODES = np.float32(ANSWERS.map({"low": 0, "mid": 1, "top": 2}.get))
NUMBERS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]


def latent_classes(x, **options):
    return mixture.fit(KEY, x, 3, family=mixture.Categorical(), n_init=1, **options)


def test_text_and_gaps_give_the_fit_of_their_codes_in_any_library(tmp_path):
    expected = latent_classes(CODES, missing="marginalize")
    for table in (ANSWERS, ANSWERS.astype("category"), pl.from_pandas(ANSWERS), pa.table(ANSWERS)):
        assert_close(fit := latent_classes(table), expected, 0)
    emjax.save(tmp_path / "fit", fit)
    model = emjax.load(tmp_path / "fit").model
    assert model.columns.levels == 6 * (("low", "mid", "top"),)
    some = ANSWERS.q0 == "top"  # these rows have one level in that column
    assert_close(mixture.predict(model, ANSWERS[some].iloc[:, ::-1]), fit.labels[some.values])
    with pytest.raises(ValueError, match=r"'odd' at row 0, column 'q2'.*\('low', 'mid', 'top'\)"):
        mixture.predict(model, ANSWERS.assign(q2="odd"))
    with pytest.raises(ValueError, match="NaN at row 1, column 'q3'"):
        mixture.predict(model, ANSWERS, missing="raise")


def test_impute_gives_each_gap_its_most_probable_level_and_keeps_the_frame():
    model = latent_classes(ANSWERS).model
    shares = np.float64(mixture.predict_proba(model, ANSWERS))
    likeliest = np.einsum("nk,kdm->ndm", shares, model.components.probabilities).argmax(2)
    codes = np.where(np.isnan(CODES), likeliest, CODES)
    assert_close(mixture.impute(model, CODES), np.float32(codes))
    expected = pd.DataFrame(np.array(["low", "mid", "top"])[np.int32(codes)]).add_prefix("q")
    given = ANSWERS.astype({"q0": "category"}).assign(note=1).iloc[:, ::-1].set_axis(range(5, 305))
    filled = mixture.impute(model, given)
    assert (filled[list(ANSWERS)].values == expected.values).all()
    assert (filled.dtypes.equals(given.dtypes), filled.index.equals(given.index)) == (True, True)
    assert given.isna().any(axis=None)
    for convert in (pl.from_pandas, pa.table):
        found = mixture.impute(model, convert(ANSWERS.astype({"q0": "category"})))
        assert (found.to_pandas().values == expected.values).all()


@pytest.mark.slow
def test_codes_from_1_count_only_the_levels_that_occur():
    whole = np.nan_to_num(CODES)
    plain, shifted = (latent_classes(x, prior="default") for x in (whole, pd.DataFrame(whole + 1)))
    assert mixture.n_parameters(shifted.model) == 2 + 3 * 6 * 2
    assert_close(mixture.bic(shifted.model, whole + 1), mixture.bic(plain.model, whole))
    again = latent_classes(np.vstack([whole + 1, 0 * whole[:1]]), init=shifted.model)
    assert mixture.n_parameters(again.model) == 2 + 3 * 6 * 3


@pytest.mark.slow
def test_bernoulli_takes_any_two_levels():
    bits, family = np.float32(CODES == 2), mixture.Bernoulli()
    frame = pd.DataFrame(bits).add_prefix("q")
    frame = frame.assign(q0=frame.q0.map({0: "no", 1: "yes"}), q1=frame.q1 > 0, q2=frame.q2 + 1)
    fit = mixture.fit(KEY, frame, 2, family=family, n_init=1)
    assert_close(fit, mixture.fit(KEY, bits, 2, family=family, n_init=1), 0)
    assert fit.model.columns.levels[:4] == (("no", "yes"), (False, True), (1, 2), None)
    with pytest.raises(TypeError, match="'q0' has the 3 levels"):
        mixture.fit(KEY, ANSWERS, 2, family=family)


@pytest.mark.slow
def test_a_product_takes_columns_by_name_and_fills_numbers_and_categories():
    frame = penguins().copy()
    parts = [mixture.Gaussian(), mixture.Categorical(), mixture.Bernoulli()]
    family = mixture.Product(*zip(parts, [NUMBERS, ["island", "species"], "sex"], strict=True))
    by_place = mixture.Product(*zip(parts, [[2, 3, 4, 5], [1, 0], [6]], strict=True))
    fit = mixture.fit(KEY, frame, 3, family=family)
    assert_close(fit, mixture.fit(KEY, frame, 3, family=by_place), 0)
    assert emjax.metrics.adjusted_rand(fit.labels, frame.species) > 0.95
    frame.loc[frame.index[::10], ["species", "body_mass_g"]] = None
    filled, truth = mixture.impute(fit.model, frame), penguins()
    assert not filled.isna().any(axis=None)
    assert (filled.species == truth.species)[::10].mean() > 0.9
    assert (filled.body_mass_g - truth.body_mass_g)[::10].std() < truth.body_mass_g.std() / 2


def test_a_product_names_the_column_that_is_wrong():
    def fit(*parts, x=penguins()):  # noqa: B008
        mixture.fit(KEY, x, 2, family=mixture.Product(*parts))

    numbers, kinds = (mixture.Gaussian(), NUMBERS), (mixture.Categorical(), ["species", "island"])
    for call, message in [
        (lambda: fit(numbers, kinds), "'sex' is in no part"),
        (lambda: fit(numbers, kinds, (mixture.Bernoulli(), "gender")), "no column 'gender'"),
        (lambda: fit(numbers, kinds, (mixture.Poisson(), "sex")), "text at row 0, column 'sex'"),
        (lambda: fit(numbers, x=np.ones((9, 4))), "Names need a frame"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.slow
def test_sweeps_streams_and_classifiers_take_such_frames():
    family, groups = mixture.Categorical(), customers()[1]
    chosen = emjax.select.mixture(KEY, ANSWERS, range(1, 5), family=family, held_out=ANSWERS[:50])
    streamed = mixture.fit_stream(KEY, ANSWERS, 3, family=family, batch_size=128)
    assert chosen.k == 3
    # One class has a closed form, which rows that lack the first column must not disturb.
    counts = np.array([ANSWERS[name].value_counts() for name in ANSWERS])
    alone = (counts * np.log(counts / counts.sum(1, keepdims=True))).sum()
    assert_close(chosen.table["log_likelihood"][0], alone)
    assert_close(streamed.log_likelihood, chosen.best.log_likelihood, 1e-3)
    assert streamed.model.columns == chosen.best.model.columns
    model = classify.fit(KEY, ANSWERS, groups, family=family, prior="default").model
    assert (classify.predict(model, ANSWERS.iloc[:, ::-1]) == groups).mean() > 0.98


def test_a_start_may_come_from_a_table_that_used_other_codes():
    codes = np.nan_to_num(CODES)
    start = latent_classes(np.maximum(codes, 1)).model
    assert start.family.unused == 6 * ((0,),)
    assert latent_classes(codes, init=start).model.family == mixture.Categorical(6 * (3,))


@pytest.mark.slow
def test_a_selection_reads_held_out_frames_by_name_and_keeps_the_names():
    seen, unseen = ANSWERS[:200], ANSWERS[200:]
    options = {"family": mixture.Categorical(), "n_init": 2, "held_out": unseen.iloc[:, ::-1]}
    chosen = select.mixture(KEY, seen, range(2, 5), **options)
    model, log = chosen.best.model, chosen.best.restarts
    assert (chosen.k, model.columns.names) == (3, tuple(ANSWERS))
    assert_close(chosen.table["held_out"][1], mixture.log_prob(model, unseen).mean())
    assert len(log.objectives) == 2
    assert_close(np.float32(max(log.objectives)), chosen.best.objective)
