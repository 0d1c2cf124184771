"""Drawn data with covariates and groups, and its likelihood by SciPy in float64."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp

LINES = np.array([[1.0, 1.2, -0.5], [2.0, -1.0, -0.5]])


def regressions(response, n=600, seed=0, lines=LINES):
    """Responses of a mixture of `lines`; a frame of dose and arm; and the design and the labels."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"dose": rng.uniform(-2, 2, n), "arm": rng.choice(["drug", "placebo"], n)})
    design = np.column_stack([np.ones(n), frame.dose, frame.arm == "placebo"])
    labels = (rng.random(n) < 0.4) * (len(lines) - 1)
    eta = (design * lines[labels]).sum(1)
    if response == "gaussian":
        y = eta + rng.standard_normal(n) * (0.3 + 0.3 * labels)
    elif response == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        trials = rng.integers(10, 40, n)
        y = np.column_stack([successes := rng.binomial(trials, expit(eta)), trials - successes])
    return np.float64(y), frame, design, labels


def panel(subjects, visits, seed=0):
    """Growth curves: each row's response, time, subject, subject's trait, and component."""
    rng = np.random.default_rng(seed)
    trait = rng.standard_normal(subjects)
    subject = np.repeat(np.arange(subjects), visits)
    labels = (rng.random(subjects) < expit(1.5 * trait - 0.5)).astype(int)[subject]
    time = np.tile(np.arange(visits, dtype=float), subjects)
    y = 1 + time * (0.2 + 0.8 * labels) + rng.standard_normal(len(time))
    return np.float32(y), np.float32(time), subject, np.float32(trait[subject]), labels


def log_densities(response, y, eta, variances=None):
    """Of responses under linear predictors, (n, k)."""
    if response == "gaussian":
        return stats.norm.logpdf(y[:, None], eta, np.sqrt(np.float64(variances)))
    if response == "poisson":
        return stats.poisson.logpmf(y[:, None], np.exp(eta))
    return stats.binom.logpmf(y[:, :1], y.sum(1, keepdims=True), expit(eta))


def panel_terms(lines, variances, odds, y, time, subject, trait):
    """Each subject's log-likelihood."""
    logs = log_densities(
        "gaussian", y, lines[:, 0] + np.float64(time)[:, None] * lines[:, 1], variances
    )
    by_subject = pd.DataFrame(logs).groupby(subject).sum().to_numpy()
    traits = pd.Series(np.float64(trait)).groupby(subject).first().to_numpy()
    return logsumexp(log_softmax(odds[:, 0] + traits[:, None] * odds[:, 1], 1) + by_subject, 1)
