"""Default fits beside those that the papers and manuals of R's poLCA and flexmix print."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bench.run import Row, Run
from emjax import inference, mixture

KEYS = 10


class Case(NamedTuple):
    """A model, and its published log-likelihood for each k."""

    name: str
    x: Any
    family: mixture.Family
    given: dict[str, Any]
    likelihoods: dict[int, float]

    def fit(self, k: int, seed: int = 0) -> Any:
        return mixture.fit(jax.random.key(seed), self.x, k, family=self.family, **self.given)


def cases(folder: Path) -> Iterator[Case]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / "models" / f"{name}.csv")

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


def fits(run: Run) -> Iterator[Row]:
    for case in cases(run.data) if run.data else ():
        for k, published in case.likelihoods.items() if run.wants(case.name) else ():
            found = [float(case.fit(k, seed).log_likelihood) for seed in range(KEYS)]
            yield {"work": case.name, "k": k, "published": published, "found": found}


def party(case: Case) -> list[list[float]]:
    """The published odds are against the class in the middle, which here need not be the first."""
    found = inference.standard_errors(case.fit(3), case.x, method="outer", **case.given)
    places = [at for at, one in enumerate(found.parameters) if one.term == "PARTY"]
    slopes = np.r_[0, found.to_pandas()["estimate"].to_numpy()[places]]
    covariance = np.pad(np.asarray(found.covariance)[np.ix_(places, places)], (1, 0))
    contrasts = np.diff(np.eye(3)[slopes.argsort()], axis=0)
    return sorted(([c @ slopes, np.sqrt(c @ covariance @ c)] for c in contrasts), reverse=True)


def coefficients(case: Case, k: int, term: str) -> list[list[float]]:
    found = inference.standard_errors(case.fit(k), case.x, method="observed", **case.given)
    return sorted(found.to_pandas().xs(term, level="term")[["estimate", "error"]].values.tolist())


def treatment(case: Case) -> list[list[float]]:
    bic = float(mixture.bic(case.fit(3).model, case.x, **case.given))
    return [coefficients(case, 3, "Treatment=Treated")[0][:1], [bic]]


def estimates(run: Run) -> Iterator[Row]:
    """Each estimate is a list of its value and, if one is published, its error."""
    by_name = {case.name: case for case in cases(run.data)} if run.data else {}
    for name, work, find, published in [
        (
            "election, by PARTY",
            "election: PARTY's two log-odds, with errors from the outer product; "
            "up to the reference class",
            party,
            [[0.79327, 0.06232], [0.57436, 0.06401]],
        ),
        (
            "NPreg",
            "NPreg: the coefficients of x, with errors from the Hessian",
            lambda case: coefficients(case, 2, "x"),
            [[4.8145, 0.5096], [9.8483, 0.5916]],
        ),
        (
            "betablocker",
            "betablocker, k = 3: the treatment's coefficient; BIC",
            treatment,
            [[-0.25818], [341.43]],
        ),
    ]:
        if name in by_name and run.wants(work):
            yield {"work": work, "published": published, "found": find(by_name[name])}
