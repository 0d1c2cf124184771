"""The bootstrap and the likelihood-ratio test."""

import dataclasses

import numpy as np
import pytest

from emjax import ConvergenceWarning, gmm, inference, mixture
from emjax._engine import many
from tests.helpers import KEY, assert_close, blobs, slow
from tests.mixture.cases import CASES
from tests.mixture.conditioned import panel

COUNTS = np.random.default_rng(0).poisson(np.repeat([2, 12, 40], 100))


def assert_agree(drawn, computed, within):
    ratios = drawn.to_pandas().error / computed.to_pandas().error
    assert np.abs(np.log(ratios)).max() < within, ratios


@pytest.mark.parametrize("options", [{"n_init": 2}, slow({"parametric": True})], ids=str)
def test_replicates_are_aligned_and_vary_as_the_information_says(options):
    fit = mixture.fit(KEY, COUNTS, 3, family=mixture.Poisson(), n_init=2)
    found = inference.bootstrap(KEY, fit, COUNTS, n_replicates=200, **options)
    assert_agree(found, inference.standard_errors(fit, COUNTS), 0.25)
    rates = found.replicates.components.rates
    assert rates.shape == (200, 3, 1)
    inside = (found.low.components.rates < rates) & (rates < found.high.components.rates)
    assert_close(inside.mean(0), np.full((3, 1), 0.95), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("parametric", [False, True])
def test_whole_groups_are_drawn_with_their_covariates(parametric):
    y, time, subject, trait, _ = panel(300, 5)
    given = {"covariates": time, "groups": subject, "membership": trait}
    fit = mixture.fit(KEY, y, 2, family=mixture.Regression(), n_init=1, **given)
    found = inference.bootstrap(KEY, fit, y, n_replicates=200, parametric=parametric, **given)
    computed = inference.standard_errors(fit, y, **given)
    assert_agree(*(without_weights(one) for one in (found, computed)), 0.3)


def without_weights(estimates):
    kept = tuple(one for one in estimates.parameters if one.name != "weights")
    return dataclasses.replace(estimates, parameters=kept)


@pytest.mark.slow
@pytest.mark.parametrize("parametric", [False, True])
def test_a_table_of_frequencies_varies_as_its_rows_do(parametric):
    values, weight = np.unique(COUNTS[:100], return_counts=True)
    fit = mixture.fit(KEY, values, 1, family=mixture.Poisson(), sample_weight=weight)
    options = {"sample_weight": weight, "parametric": parametric, "n_replicates": 300}
    errors = inference.bootstrap(KEY, fit, values, **options).errors.components.rates
    spread = COUNTS[:100].mean() if parametric else COUNTS[:100].var()
    assert_close(errors[0, 0], np.sqrt(spread / 100), 0.12)


@pytest.mark.slow
def test_drawn_documents_keep_their_lengths():
    case = CASES["multinomial"]
    x = case.x[:300] * np.where(np.arange(300) < 3, 200, 1)[:, None]
    fit = mixture.fit(KEY, x, 1, family=case.family)
    found = inference.bootstrap(KEY, fit, x, n_replicates=200, parametric=True)
    assert_close(found.replicates.components.lengths, np.full((200, 1), x.sum(1).mean()))


def test_the_test_keeps_a_true_k_and_rejects_one_that_is_too_small():
    options = {"family": mixture.Poisson(), "n_replicates": 39, "n_init": 2}
    rejected = inference.likelihood_ratio_test(KEY, COUNTS[:200], 1, **options)
    kept = inference.likelihood_ratio_test(KEY, COUNTS[100:200], 1, **options)
    assert rejected.p_value == 1 / 40
    assert kept.p_value > 0.1
    assert kept.p_value == (1 + (kept.replicates >= kept.statistic - 1e-3).sum()) / 40
    fits = rejected.null, rejected.alternative
    scores = [float(mixture.log_likelihood(fit.model, COUNTS[:200])) for fit in fits]
    assert_close(rejected.statistic, 2 * (scores[1] - scores[0]))
    assert [len(fit.model.weights) for fit in fits] == [1, 2]
    assert "k=1 against 2" in repr(kept)


@pytest.mark.slow
def test_a_model_that_is_not_identified_gets_no_errors():
    x = np.random.default_rng(0).random((200, 2)) < 0.4
    fit = mixture.fit(KEY, x, 3, family=mixture.Bernoulli(), n_init=1)
    table = inference.bootstrap(KEY, fit, x, n_replicates=10).to_pandas()
    assert table.unidentified.all()
    assert table.error.isna().all()


@pytest.mark.slow
def test_replicates_that_lack_a_rare_level_are_left_out():
    is_rare, y = np.arange(200) < 2, np.random.default_rng(0).standard_normal(200)
    fit = mixture.fit(KEY, y, 1, family=mixture.Regression(), covariates=is_rare)
    with pytest.warns(ConvergenceWarning, match="could not be estimated"):
        found = inference.bootstrap(KEY, fit, y, covariates=is_rare, n_replicates=200)
    assert 160 < len(found.replicates.weights) < 185  # a share e⁻² draws neither row


def test_weights_that_count_no_rows_cannot_be_drawn():
    with pytest.raises(ValueError, match="must count rows"):
        inference.likelihood_ratio_test(
            KEY, [1, 2, 3], 1, family=mixture.Poisson(), sample_weight=[1, 1, 0.5]
        )


@pytest.mark.slow
def test_one_core_and_an_accelerator_give_the_same_replicates(monkeypatch, as_accelerator):
    x = blobs([[0], [8]], 50)[0]
    fit = gmm.fit(KEY, x, 2, n_init=1)

    def replicates():
        return inference.bootstrap(KEY, fit, x, n_replicates=5).replicates

    expected = replicates()
    with as_accelerator(restart_elements=700):
        assert_close(replicates(), expected, 1e-3)
    monkeypatch.setattr(many, "usable_cores", lambda: 1)
    assert_close(replicates(), expected, 0)
