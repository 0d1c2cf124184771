"""Default fits beside those that the papers and manuals of R's poLCA and flexmix print."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from emjax import inference, mixture

KEYS, WITHIN = 10, 0.01


class Case(NamedTuple):
    """A model, and its published log-likelihood for each k."""

    name: str
    x: Any
    family: mixture.Family
    given: dict[str, Any]
    likelihoods: dict[int, float]


def cases(folder: Path) -> Iterator[Case]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv")

    classes, election = mixture.Categorical(), read("election")
    yield Case(
        "carcinoma", read("carcinoma"), classes, {}, {2: -317.2568, 3: -293.705, 4: -289.2858}
    )
    yield Case("gss82", read("gss82"), classes, {}, {2: -2783.268, 3: -2754.545, 4: -2746.621})
    items = list(election.columns[:12])
    likelihoods = {1: -18647.31, 2: -17344.92, 3: -16714.66}
    yield Case("election", election[items].dropna(), classes, {}, likelihoods)
    voters = election[[*items, "PARTY"]].dropna()
    given = {"membership": voters[["PARTY"]]}
    yield Case("election, by PARTY", voters[items], classes, given, {3: -16222.32})
    curves = read("NPreg")
    given = {"covariates": pd.DataFrame({"x": curves.x, "x²": curves.x**2})}
    yield Case("NPreg", curves.yn, mixture.Regression(), given, {2: -642.5451})
    trials = read("betablocker")
    outcomes = np.column_stack([trials.Deaths, trials.Total - trials.Deaths])
    family = mixture.Regression("binomial", shared=["Treatment"])
    given = {"covariates": trials[["Treatment"]], "groups": trials.Center}
    yield Case("betablocker", outcomes, family, given, {2: -181.3308, 3: -159.3605, 4: -158.2465})


def print_fits(folder: Path) -> None:
    print(f"| Data | k | Published | emjax, median | Keys of {KEYS} within {WITHIN}, or higher |")
    print("|---|--:|--:|--:|--:|")
    best = {}
    for case in cases(folder):
        for k, published in case.likelihoods.items():
            options = {"family": case.family, **case.given}
            fits = [mixture.fit(jax.random.key(seed), case.x, k, **options) for seed in range(KEYS)]
            found = np.array([fit.log_likelihood for fit in fits], float)
            reached = np.count_nonzero(found >= published - WITHIN)
            print(
                f"| {case.name} | {k} | {published} | {np.median(found):.3f} | {reached} |",
                flush=True,
            )
            best[case.name, k] = case, fits[0]
    print()
    for name, k, method, term in [
        ("election, by PARTY", 3, "outer", "PARTY"),
        ("NPreg", 2, "observed", "x"),
        ("betablocker", 3, "observed", "Treatment=Treated"),
    ]:
        case, fit = best[name, k]
        found = inference.standard_errors(fit, case.x, method=method, **case.given)
        print(f"{name}, k={k}: BIC {mixture.bic(fit.model, case.x, **case.given):.2f}")
        print(found.to_pandas().xs(term, level="term")[["estimate", "error"]])
        if fit.model.membership is not None:  # the published odds have another reference class
            places = [at for at, one in enumerate(found.parameters) if one.term == term]
            contrast = np.sqrt([1, -1] @ found.covariance[np.ix_(places, places)] @ [1, -1])
            print(f"The error of their difference: {contrast:.5f}")
