"""Data as people hold it, and the slips that they make."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from emjax import PrecisionWarning, Status, gmm, kmeans
from tests.helpers import KEY, assert_close, blobs

X = np.round(blobs([[20, 20], [60, 40]], 16, 4)[0])
ONES = np.ones(len(X))
modules = pytest.mark.parametrize("module", [kmeans, gmm], ids=["kmeans", "gmm"])


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


HOLDERS = {
    "lists": lambda x: x.tolist(),
    "uint8": np.uint8,
    "int64": np.int64,
    "float16": np.float16,
    "float64": np.float64,
    "bfloat16": lambda x: jnp.asarray(x, jnp.bfloat16),
    "big-endian": lambda x: x.astype(">f4"),
    "jax": jnp.asarray,
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=0)[::2],
    "read-only": read_only,
    "masked": np.ma.masked_invalid,
    "pandas": pd.DataFrame,
    "nullable": lambda x: pd.DataFrame(x).astype({0: "Int64", 1: "Float32"}),
    "polars": lambda x: pl.DataFrame({"a": np.int32(x[:, 0]), "b": x[:, 1]}),
}


@modules
@pytest.mark.parametrize("holder", HOLDERS)
def test_any_holder_gives_the_result_of_the_clean_array(module, holder):
    assert_close(module.fit(KEY, HOLDERS[holder](X), 2), module.fit(KEY, X, 2), tol=0)


@modules
def test_booleans_and_old_keys(module):
    bits = X > [40, 30]
    expected = module.fit(KEY, np.float32(bits), 2)
    assert_close(module.fit(jax.random.PRNGKey(0), bits, 2), expected, tol=0)


@modules
def test_a_vector_is_one_feature(module):
    assert_close(module.fit(KEY, X[:, 0], 2), module.fit(KEY, X[:, :1], 2), tol=0)


SLIPS = {
    "NaN": ({"x": changed(X, (13, 1), np.nan)}, "x holds NaN at row 13, column 1.* Drop"),
    "inf": ({"x": changed(X, (13, 0), -np.inf)}, "infinity.* at row 13"),
    "too large": ({"x": changed(np.float64(X), (13, 0), 1e39)}, "beyond float32.* at row 13"),
    "overflow": ({"x": X * 1e25}, "not finite in float32.*Rescale"),
    "missing": ({"x": pd.DataFrame(changed(X, 13, np.nan)).astype("Int64")}, "NaN at row 13"),
    "masked": ({"x": np.ma.masked_equal(changed(X, 13, -9), -9)}, "NaN at row 13"),
    "text": ({"x": pd.DataFrame({"a": X[:, 0], "name": "1"})}, "text at row 0, column 'name'"),
    "text in lists": ({"x": [[1, 2], [3, "a"]]}, "text at row 1, column 1"),
    "complex": ({"x": X + 1j}, "complex64, but must hold real numbers"),
    "dates": ({"x": np.arange(5).astype("datetime64[D]")}, "must hold real numbers"),
    "ragged": ({"x": [[1, 2], [3]]}, "different lengths"),
    "none": ({"x": None}, "x must be an array of numbers"),
    "no rows": ({"x": X[:0]}, "no rows"),
    "no columns": ({"x": X[:, :0]}, "no columns"),
    "batch": ({"x": X[None]}, "jax.vmap"),
    "sparse": ({"x": scipy.sparse.csr_array(X), "algorithm": "split-merge"}, "sparse.*toarray"),
    "k=0": ({"k": 0}, "k must be at least 1"),
    "k=2.5": ({"k": 2.5}, "k must be an integer"),
    "k>n": ({"k": 33}, "k=33 is more than the 32 rows.*Lower k"),
    "k>present": ({"sample_weight": np.eye(32)[0]}, "k=2 is more than the 1 rows"),
    "negative weight": ({"sample_weight": changed(ONES, 7, -1)}, "-1.0 at row 7.*not negative"),
    "NaN weight": ({"sample_weight": changed(ONES, 7, np.nan)}, "sample_weight is nan at row 7"),
    "zero weights": ({"sample_weight": 0 * ONES}, "zero for all rows"),
    "short weights": ({"sample_weight": ONES[1:]}, r"\(31,\), but x has 32 rows"),
    "misspelt": ({"init": "kmeans++"}, r"Did you mean 'k.*Choose from"),
    "init shape": ({"init": X[:3]}, r"init has centres of shape \(3, 2\)"),
    "init NaN": ({"init": changed(X[:2], 0, np.nan)}, "init holds NaN"),
    "n_init": ({"n_init": 0}, "n_init must be at least 1"),
    "max_iter": ({"max_iter": -1}, "max_iter must be at least 0"),
    "tol": ({"tol": np.nan}, "tol must be finite and not negative"),
    "seed as key": ({"key": 0}, r"jax.random.key\(seed\)"),
    "data as key": ({"key": X}, r"got data of shape \(32, 2\)"),
    "many keys": ({"key": jax.random.split(KEY, 3)}, "3 keys"),
}


@modules
@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.slow_after(1)
def test_a_slip_gets_its_cause_and_remedy(module, slip):
    arguments, message = SLIPS[slip]
    with pytest.raises((ValueError, TypeError), match=message):
        module.fit(**{"key": KEY, "x": X, "k": 2, **arguments})


@pytest.mark.parametrize(
    ("module", "function"),
    [
        *((kmeans, function) for function in (kmeans.assign, kmeans.transform)),
        *((gmm, f) for f in (gmm.e_step, gmm.log_prob, gmm.predict, gmm.predict_proba, gmm.bic)),
    ],
    ids=lambda value: value.__name__,
)
def test_functions_of_a_model_check_their_input(module, function):
    fit = module.fit(KEY, X, 2)
    with pytest.raises(ValueError, match="3 columns, but the model has 2"):
        function(fit.model, X[:, [0, 1, 1]])
    with pytest.raises(ValueError, match=r"x\[None\]"):
        function(fit.model, X[0])
    with pytest.raises(ValueError, match="NaN at row 13"):
        function(fit.model, changed(X, 13, np.nan))
    with pytest.raises(ValueError, match="model holds NaN"):
        function(jax.tree.map(lambda leaf: leaf * np.nan, fit.model), X)
    with pytest.raises(TypeError, match=r"Pass fit\.model"):
        function(fit, X)


@modules
def test_init_checks_values_too(module):
    with pytest.raises(ValueError, match="NaN at row 13"):
        module.init(KEY, changed(X, 13, np.nan), 2)


@modules
def test_under_a_trace_the_status_tells(module):
    fit = jax.jit(lambda x, w, tol: module.fit(KEY, x, 2, sample_weight=w, tol=tol, n_init=1))
    assert fit(X, ONES, 1e-4).converged
    for x, weight, tol, status in [
        (changed(X, 13, np.nan), ONES, 1e-4, Status.INVALID_INPUT),
        (changed(X, 13, np.inf), ONES, 1e-4, Status.INVALID_INPUT),
        (X, changed(ONES, 0, -1), 1e-4, Status.INVALID_INPUT),
        (X, 0 * ONES, 1e-4, Status.INVALID_INPUT),
        (X, ONES, -1.0, Status.INVALID_INPUT),
        (X * 1e25, ONES, 1e-4, Status.NON_FINITE),
    ]:
        result = fit(x, weight, tol)
        assert result.status == status
        assert not result.converged
        assert (result.labels == -1).all()
        assert status.name in repr(result)


def test_a_traced_k_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="static"):
        jax.jit(kmeans.fit)(KEY, X, 2)


@modules
def test_timestamps_that_float32_cannot_hold_warn_at_the_callers_line(module):
    stamps = 1.7e9 + 50 * np.random.default_rng(0).standard_normal(X.shape)
    with pytest.warns(PrecisionWarning, match="subtract.*jax_enable_x64") as caught:
        module.fit(KEY, stamps, 2)
    assert caught[0].filename == __file__
    assert module.fit(KEY, stamps - 1.7e9, 2).converged
