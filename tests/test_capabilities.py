"""Each cell of the table in docs/choosing.md says what the method does.

Compiling would take minutes, so nothing is compiled. A call is either refused, or is stopped where
it hands its rows to a program, or is only traced. test_contract.py runs the programs themselves.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

import emjax
from emjax import mixture
from emjax._base.programs import Jitted
from emjax._base.rows import Rows
from emjax.kmeans._fit import _ALGORITHMS
from tests.helpers import KEY, cloud

N = 24
FITS = re.compile(r"fit|fit_(?!stream)\w+|linkage|diana|bisecting_kmeans")
NOT_METHODS = {"engine", "features", "inference", "metrics", "pairwise", "report", "select"}
NOT_METHODS |= {"sharding"}
REQUIRED = {"key": KEY, "k": 2, "beta": 1.0, "eps": 1.0, "threshold": 3.0}
REQUIRED |= {"optimizer": optax.sgd(0.1), "family": mixture.Gaussian("spherical")}
QUICK = {"n_init": 1, "parts": 1, "stages": 1, "max_levels": 2}
FAMILIES = {
    "Categorical": mixture.Categorical(2),
    "FactorAnalyzer": mixture.FactorAnalyzer(1),
    "PPCA": mixture.PPCA(1),
    "Product": mixture.Product((mixture.Gaussian(), [0, 1]), (mixture.Bernoulli(), 2)),
}


def read_table():
    """Return the cells of each method, by heading. One line may name several methods."""
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text()
    section = page.partition("## What each method can do")[2]
    lines = re.search(r"^\| Method \|.*?\n\n", section, re.DOTALL | re.MULTILINE)[0].strip()
    headings, _, *body = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines.split("\n")
    )
    return [
        (name, dict(zip(headings[1:], cells, strict=True)))
        for first, *cells in body
        for name in re.findall("`(.*?)`", first)
    ]


@dataclasses.dataclass
class Method:
    """A name in the table, made into a call with the least arguments that it needs."""

    module: str
    function: str
    options: dict
    x: np.ndarray

    @classmethod
    def named(cls, name):
        x = np.abs(cloud(N, 3, 2, spread=6))
        x[:, 2] = np.arange(N) % 2
        if name.startswith('"'):
            algorithm = name.strip('"')
            x = x[:, 2:] if algorithm == "exact" else x
            return cls("kmeans", "fit", {"algorithm": algorithm}, x)
        if "." in name:
            options = {"method": "average"} if name == "hierarchical.linkage" else {}
            return cls(*name.split("."), options, x)
        options = {"family": FAMILIES.get(name) or getattr(mixture, name)()}
        if name in ("Bernoulli", "Categorical", "Multinomial", "Poisson"):
            x = np.float32(np.arange(N)[:, None] >> np.array([2, 1, 0]) & 1)
        if name == "Regression":
            x, options["covariates"] = x[:, 2:], x[:, :1]
        return cls("mixture", "fit", options, x + (name == "Gamma"))

    def __call__(self, x, function=None, **options):
        function = getattr(getattr(emjax, self.module), function or self.function)
        parameters = inspect.signature(function).parameters
        given = {name: QUICK[name] for name in QUICK.keys() & parameters}
        given |= {
            name: REQUIRED[name]
            for name in REQUIRED.keys() & parameters
            if parameters[name].default is inspect.Parameter.empty or name == "k"
        }
        if self.module == "classify":
            given |= {"labels": np.int32(np.arange(N) < N // 2), "k": [1, 1]}
        (table,) = {"x", "table", "source"} & parameters.keys()
        return function(**{table: x} | given | self.options | options)


class Launched(BaseException):
    """This carries the rows that a program was about to get."""


def launched(call, *arguments, **options):
    """Return the `Rows` that a call hands to its first program, or None if it refuses them."""
    original = Jitted.__call__

    def intercept(self, *given, **named):
        nodes = jax.tree.leaves((given, named), is_leaf=lambda node: isinstance(node, Rows))
        for rows in nodes:
            if isinstance(rows, Rows):
                raise Launched(rows)
        return original(self, *given, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Jitted, "__call__", intercept)
        patch.setattr(emjax.engine, "inspect_solver", lambda *_: None)  # it has rows of its own
        try:
            call(*arguments, **options)
        except Launched as stopped:
            return stopped.args[0]
        except (TypeError, ValueError) as error:
            print(f"Refused with {options}: {error}")  # shown if the test fails
            return None
    raise AssertionError("The call ended without giving its rows to a program.")


def sparse_rows(method):
    rows = launched(method, scipy.sparse.csr_array(method.x))
    return "no" if rows is None else "yes" if rows.is_sparse else "made dense"


def gaps(method):
    """A program fails unless its rows admit all their entries."""
    x = method.x.copy()
    x[3, 0] = np.nan
    ways = [("yes", {}), ("yes", {"missing": "marginalize"}), ("Gower", {"metric": "gower"})]
    for cell, options in ways:
        rows = launched(method, x, **options)
        if rows is not None and np.asarray(rows.admits(np.asarray(rows.x)[3:4])).all():
            return cell
    return "no"


def frames(method):
    frame = pd.DataFrame(method.x).rename(columns=lambda place: f"column {place}")
    if launched(method, frame) is None:
        return "no"
    frame[frame.columns[-1]] = np.resize(["left", "right"], N)
    if launched(method, frame) is not None:
        return "text"
    return "numbers" if launched(method, frame, metric="gower") is None else "Gower"


def shards(method):
    """A mesh without devices is enough for a trace."""
    mesh = AbstractMesh((4,), ("rows",), (AxisType.Explicit,))
    layout = NamedSharding(mesh, PartitionSpec("rows"))
    x = jax.ShapeDtypeStruct(method.x.shape, np.float32, sharding=layout)
    rows = launched(jax.eval_shape, lambda x: method(x), x)
    assert rows is not None
    if not rows.shards.axes:
        assert not any(jax.typeof(rows.x).sharding.spec)
        return "no"
    labels = jax.eval_shape(lambda x: method(x).labels, x)
    return "yes" if labels.sharding.spec == layout.spec else "gathered later"


def streams(method):
    if method.function != "fit" or not hasattr(getattr(emjax, method.module), "fit_stream"):
        return "no"
    return "no" if launched(method, method.x, "fit_stream") is None else "yes"


def new_rows(method):
    given = {name: method.options[name][:5] for name in {"covariates"} & method.options.keys()}

    def label(x):
        model = getattr(method(x), "model", None)
        return None if model is None else emjax.predict(model, x[:5], **given)

    labels = jax.eval_shape(label, method.x)
    return "no" if labels is None else "yes" if len(labels) == 5 else "wrong length"


def gradients(method):
    """Reverse mode must work, and the gradient must not be a constant, as a stopped one is."""

    def total(x):
        fit = method(x)
        leaves = jax.tree.leaves(getattr(fit, "objective", fit))
        found = [leaf for leaf in leaves if leaf.shape != x.shape]  # a model may keep the rows
        return sum((leaf.sum() for leaf in found if leaf.dtype == np.float32), np.float32(0))

    try:
        program = jax.make_jaxpr(jax.grad(total))(method.x).jaxpr
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        return "error"
    reached = set(map(id, program.invars))
    for equation in program.eqns:
        if reached & set(map(id, equation.invars)):
            reached |= set(map(id, equation.outvars))
    return "yes" if id(program.outvars[0]) in reached else "zero"


PROBES = {
    "Sparse rows": sparse_rows,
    "Gaps": gaps,
    "Frames": frames,
    "Shards": shards,
    "Streams": streams,
    "New rows": new_rows,
    "Gradients": gradients,
}
TABLE = read_table()
# `make test` checks these, which between them have every kind of cell.
USUAL = "kmeans.fit", "gmm.fit", "kprototypes.fit", "fuzzy_cmeans.fit", "optics.fit"


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        pytest.param(
            name, cells, id=name.strip('"'), marks=[pytest.mark.slow] * (name not in USUAL)
        )
        for name, cells in TABLE
    ],
)
def test_a_method_does_what_its_line_of_the_table_says(name, cells):
    method = Method.named(name)
    assert {heading: probe(method) for heading, probe in PROBES.items()} == cells


def test_the_table_has_every_method_algorithm_and_family_once():
    expected = {f'"{name}"' for name in _ALGORITHMS if name != "auto"}
    for name in set(emjax.__all__) - NOT_METHODS:
        if inspect.ismodule(module := getattr(emjax, name)):
            fits = {f"{name}.{each}" for each in module.__all__ if FITS.fullmatch(each)}
            assert fits, f"Name the function that fits {name} in FITS, or add it to NOT_METHODS."
            expected |= fits
    for name in set(mixture.__all__) - {"Family", "ConditionalFamily"}:
        if inspect.isclass(kind := getattr(mixture, name)) and issubclass(kind, mixture.Family):
            expected.add(name)
    assert sorted(name for name, _ in TABLE) == sorted(expected)
