"""A solver that uses only public names gets the engine's services."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import emjax
from emjax import Status, engine
from tests.helpers import KEY, assert_close, cloud, item

X = cloud(150, 3, 3, spread=9)


@engine.record
class Medians:
    centers: jax.Array


@engine.record
class MediansFit(engine.Fit):
    distances: jax.Array = engine.per_row()


def cityblock(rows, centers):
    return jnp.abs(rows.x[:, None] - centers[None]).sum(2)


@engine.record
class KMedians(engine.Solver):
    def start(self, key, problem):
        return engine.State(Medians(engine.seed(key, problem)))

    def step(self, state, problem):
        rows, centers = problem.rows, state.model.centers
        distances, order = cityblock(rows, centers), jnp.argsort(rows.x, 0)
        members = jax.nn.one_hot(distances.argmin(1), problem.k, dtype=rows.dtype)
        masses = jnp.cumsum((members * rows.weights[:, None])[order], 0)  # (n, d, k)
        places = (masses >= masses[-1:] / 2).argmax(0)
        medians = jnp.take_along_axis(jnp.sort(rows.x, 0), places.T, 0)
        moved = jnp.where(masses[-1].T > 0, medians, centers)
        return engine.State(Medians(moved), rows.total(distances.min(1)))

    def result(self, run, problem):
        distances = cityblock(problem.rows, run.model.centers)
        nearest = distances.min(1)
        objective = problem.rows.total(nearest)
        return MediansFit(run.model, distances.argmin(1), objective, nearest)


@engine.predicts(Medians)
@engine.query
def assign(model, rows):
    return cityblock(rows, model.centers).argmin(1)


def plain_medians(x, centers):
    for _ in range(100):
        labels = cdist(x, centers, "cityblock").argmin(1)
        groups = [x[labels == j] for j in range(len(centers))]
        centers = np.array([np.quantile(group, 0.5, 0, method="lower") for group in groups])
    return centers, labels, cdist(x, centers, "cityblock").min(1)


def test_it_gives_the_plain_result_without_the_padding_and_weights_are_copies():
    weight = np.arange(150) % 3
    fit = engine.fit(KEY, KMedians(), X, 3, init=X[1:4], sample_weight=weight, history=True)
    centers, _, distances = plain_medians(np.repeat(X, weight, 0), X[1:4])
    assert_close(fit.model.centers, centers, 0)
    assert fit.objective == pytest.approx(distances.sum(), rel=1e-5)
    all_distances = cdist(X, centers, "cityblock")
    assert_close(fit.labels, np.where(weight > 0, all_distances.argmin(1), -1))
    assert_close(np.asarray(fit.distances)[weight > 0], all_distances.min(1)[weight > 0])
    assert fit.converged
    history = np.asarray(fit.history)
    assert history[0] > history[-1] == fit.objective
    assert (np.diff(history) <= 1e-3).all()


def test_restarts_keep_the_best_in_the_solvers_direction():
    @engine.record
    class Perverse(KMedians):
        maximizes = True

    options = {"init": "random", "n_init": 8}
    best, worst = (engine.fit(KEY, kind(), X, 5, **options) for kind in (KMedians, Perverse))
    first = engine.fit(KEY, KMedians(), X, 5, init="random", n_init=1)
    assert best.objective <= first.objective <= worst.objective
    assert best.objective < worst.objective


def test_under_vmap_a_bad_table_gets_a_status_and_alone_it_raises():
    spoilt = X.copy()
    spoilt[13, 1] = np.nan
    fits = jax.jit(jax.vmap(lambda x: engine.fit(KEY, KMedians(), x, 3)))(np.stack([X, spoilt]))
    assert_close(item(fits, 0), engine.fit(KEY, KMedians(), X, 3))
    assert fits.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    with pytest.raises(ValueError, match="NaN at row 13, column 1"):
        engine.fit(KEY, KMedians(), spoilt, 3)
    with pytest.raises(ValueError, match="Rescale the data"):
        engine.fit(KEY, KMedians(), X * np.float32(1e-25), 3)


def test_running_out_of_steps_and_too_few_clusters_warn():
    with pytest.warns(emjax.ConvergenceWarning, match="did not converge in 1 iter"):
        assert engine.fit(KEY, KMedians(), X, 3, max_iter=1).status == Status.MAX_ITER
    with pytest.warns(emjax.ConvergenceWarning, match="only 2 clusters"):
        engine.fit(KEY, KMedians(), X[np.arange(150) % 2], 3)


def test_a_saved_model_labels_new_rows_which_are_checked(tmp_path):
    fit = engine.fit(KEY, KMedians(), X, 3)
    emjax.save(tmp_path / "fit", fit)
    loaded = emjax.load(tmp_path / "fit", custom=[Medians, MediansFit])
    assert_close(loaded, fit, 0)
    assert_close(emjax.predict(loaded.model, X[:70]), np.asarray(fit.labels)[:70])
    with pytest.raises(ValueError, match="2 columns, but the model has 3"):
        assign(fit.model, X[:, :2])
    with pytest.raises(ValueError, match="row 1"):
        assign(fit.model, [[0, 0, 0], [0, np.inf, 0]])
    assert jax.jit(assign)(fit.model, jnp.array([[0, np.inf, 0]])).tolist() == [-1]
    with pytest.raises(TypeError, match=r"Pass fit\.model"):
        assign(fit, X)


def variant(**methods):
    return engine.record(type("Variant", (KMedians,), methods))()


class Undecorated(KMedians):
    pass


@engine.record
class WithOptions(KMedians):
    option: object = engine.per_row()


@engine.record
class Annotated(KMedians):
    maximizes: bool = True


def plain_mean(self, state, problem):
    centers = state.model.centers * 0 + problem.rows.x.mean(0, keepdims=True)
    return engine.State(Medians(centers), problem.rows.mass)


def with_plain_sum(_, run, problem):
    squares = engine.squared_distances(problem.rows, run.model.centers)
    return engine.Fit(run.model, squares.argmin(1), squares.min(1).sum())


def with_all_distances(self, run, problem):
    distances = cityblock(problem.rows, run.model.centers)
    return engine.Fit(Medians(distances), distances.argmin(1), problem.rows.mass)


def with_late_memory(self, state, problem):
    return engine.State(state.model, problem.rows.mass, memory=problem.rows.mass)


def dividing_by_zero(self, state, problem):
    return engine.State(Medians(state.model.centers / 0), problem.rows.mass)


def unweighted(self, state, problem):
    return engine.State(state.model, cityblock(problem.rows, state.model.centers).min(1).sum())


@pytest.mark.parametrize(
    ("solver", "error", "message"),
    [
        (KMedians, TypeError, "an instance"),
        (Undecorated(), TypeError, "Undecorated with @engine.record"),
        (WithOptions("mean"), TypeError, r"engine\.static"),
        (WithOptions(np.ones(7)), ValueError, "150 rows"),
        (variant(start=lambda *_: jnp.zeros(3)), TypeError, "start must return an engine.State"),
        (variant(step=unweighted), TypeError, "objective from Variant.step ignores the weights"),
        (variant(step=plain_mean), TypeError, "model from Variant.step ignores the weights"),
        (variant(result=with_plain_sum), TypeError, "objective from Variant.result ignores the"),
        (variant(parallel=True), TypeError, "its `step` would give each device another answer"),
        (variant(result=with_all_distances), TypeError, r"fit\.model\.centers has an axis"),
        (variant(step=with_late_memory), TypeError, "memory must keep its structure"),
        (variant(start=lambda *_: engine.State(object())), TypeError, "returned a object"),
        (variant(step=dividing_by_zero), ValueError, "lose all its rows"),
        (Annotated(), TypeError, "Write `maximizes = True`"),
        (variant(step=lambda _, state, __: state), TypeError, "with one number"),
        (variant(result=lambda _, run, __: run.model), TypeError, "must return an engine.Fit"),
        (variant(result=lambda _, run, __: engine.Fit(run.model, 0, 0)), TypeError, "labels of"),
        (variant(requirements=lambda _: {"p must be odd": False}), ValueError, "p must be odd"),
    ],
)
def test_a_mistake_in_a_solver_is_named(solver, error, message):
    with pytest.raises(error, match=message):
        engine.fit(KEY, solver, X, 3, init=X[:3])


def test_each_static_option_of_a_solver_is_checked():
    @engine.record
    class Either(KMedians):
        is_weighted: bool = engine.static()

        def step(self, state, problem):
            return (KMedians.step if self.is_weighted else plain_mean)(self, state, problem)

    assert engine.fit(KEY, Either(is_weighted=True), X, 3).converged
    with pytest.raises(TypeError, match="ignores the weights"):
        engine.fit(KEY, Either(is_weighted=False), X, 3)


def test_records_with_the_same_fields_never_share_a_program():
    assert jax.tree.structure(variant()) != jax.tree.structure(variant())


def test_a_fit_without_a_model_and_a_fit_itself_are_refused_by_predict():
    with pytest.raises(TypeError, match=r"Pass fit\.model"):
        emjax.predict(engine.Fit(Medians(X[:3]), None, None), X)
    with pytest.raises(TypeError, match="no model that labels new rows"):
        emjax.predict(emjax.optics.fit(X), X)
    with pytest.raises(TypeError, match="model precedes the data"):
        emjax.predict(X, dataclasses.replace(Medians(X[:3])))


def test_a_start_that_draws_needs_a_key_and_a_query_needs_its_decorator():
    with pytest.raises(TypeError, match="seed draws rows at random"):
        engine.fit(None, KMedians(), X, 3)
    assert engine.fit(None, KMedians(), X, 3, init=X[:3]).converged
    with pytest.raises(TypeError, match=r"Put @engine\.query"):
        engine.predicts(Medians)(lambda model, rows: None)


def test_a_query_takes_options():
    @engine.query
    def is_far(model, rows, limit):
        return engine.squared_distances(rows.x, model.centers).min(1) > limit**2

    assert is_far(Medians(np.zeros((1, 1), np.float32)), [1, 3], limit=2.0).tolist() == [
        False,
        True,
    ]
