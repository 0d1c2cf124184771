"""The first model of a fit: a partition of the rows, and one M-step from it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import cond, fori_loop, scan, while_loop
from emjax._base.records import all_finite, choose
from emjax._base.rows import Rows
from emjax._base.spare import is_spare
from emjax._engine.problem import Problem, Start, as_centers, check_start_shape, resolve_init
from emjax._engine.restarts import best_in_turn
from emjax._inputs.arrays import Data
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.missing import column_moments, observed_means, observed_variances
from emjax._kernels.random.keys import bits_at
from emjax._kernels.validity import check_values
from emjax.kmeans.internal import SEEDINGS
from emjax.mixture._conditional.membership import with_membership
from emjax.mixture._em import Health, flaws, fresh_health, m_step, relative_change
from emjax.mixture._family import Family
from emjax.mixture._gaussian.floors import usable_variances
from emjax.mixture._model import Box, Mixture, shape_of
from emjax.mixture._noise import box_around, with_noise
from emjax.mixture._passes import e_step, labelled_e_step, log_prior
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import (
    checks_direction,
    extra_first_steps,
    ignores_units,
    in_units_of,
    smallest_scale,
    starts_by_chance,
    without_notes,
)
from emjax.mixture._start import merging, ways
from emjax.mixture._start.conditional import conditional_ways, starts_conditionally
from emjax.mixture._start.partition import StartRows, softened
from emjax.mixture.families.gaussian import is_plain_gaussian

Starter = Callable[[Array], tuple[Mixture, Health, Array]]

STARTS = ("auto", "kmeans", *SEEDINGS)

_PROBE_TOL, _SAMPLE_TOL = 2e-3, 1e-4
_SOFT_STEPS = 10
_COIN = np.uint32(2**31 + 1)  # a number of the key that nothing else takes


class _State(NamedTuple):
    """The state of `_first_model`'s loop.

    `number` counts the steps. `first` is the model of the partition, and `latest` is that model
    after any trial steps of EM. `cost` is minus the objective, and `gains` tells whether another
    trial step is worth its pass.
    """

    number: Array
    first: tuple[Mixture, Health]
    latest: Mixture
    cost: Array
    gains: Array


def as_given(family: Family, given: Mixture | Data, rows: Rows, k: int) -> Mixture | Array:
    """Check a start that the user gave, which is a mixture of this family or centres, (k, d)."""
    if not isinstance(given, Mixture):
        return as_centers(given, rows, k)
    if without_notes(given.family) != without_notes(family):
        raise ValueError(
            f"init is a mixture of {given.family}, but the fit is of {family}. Ask for the same "
            "family and covariance, or pass its means alone."
        )
    check_start_shape(shape_of(given), rows, k)
    return dataclasses.replace(given, family=family, seen=None)


def starter(problem: Problem, rows: Rows, family: Family, recipe: Recipe) -> Starter:
    """Do the work that restarts share, and return a function from a key to a first model.

    That function also returns the model's `Health`, and whether the input is valid.
    """
    is_soft_first = recipe.hard and problem.start.method == "auto" and is_plain_gaussian(family)
    begin = (_soft_starter if is_soft_first else _starter)(problem, rows, family, recipe)
    if rows.given is None:
        return begin

    def begin_conditioned(key: Array) -> tuple[Mixture, Health, Array]:
        model, health, valid = begin(key)
        model = dataclasses.replace(model, components=in_units_of(family, model.components, rows))
        return with_membership(model, rows), health, valid

    return begin_conditioned


def _soft_starter(problem: Problem, rows: Rows, family: Family, recipe: Recipe) -> Starter:
    """A hard assignment holds a row where it began, so let soft steps move the borders first."""
    soft = dataclasses.replace(recipe, hard=False)
    begin = _starter(problem, rows, family, soft)

    def step(_: Array, last: tuple[Mixture, Health]) -> tuple[Mixture, Health]:
        return m_step(last[0], e_step(last[0], rows, soft), soft)

    def begin_softly(key: Array) -> tuple[Mixture, Health, Array]:
        model, health, valid = begin(key)
        return *fori_loop(0, _SOFT_STEPS, step, (model, health)), valid

    return begin_softly


def _starter(problem: Problem, rows: Rows, family: Family, recipe: Recipe) -> Starter:
    k = problem.k
    valid, magnitude = _check_rows(rows, family, k)
    valid &= recipe.is_valid(rows, k)
    box = box_around(rows) if recipe.noise else None
    if isinstance(problem.start.given, Mixture):
        return lambda key: _warm(resolve_init(problem, key, as_centers), box, valid)
    if starts_conditionally(problem, family):
        sample, for_sample, tried = conditional_ways(
            problem, rows, family, recipe, magnitude, valid
        )
        return _by_trial(problem, sample, family, for_sample, box, tried, valid)
    rows = rows.replace(given=None)  # the other starts read x alone
    is_named, is_auto = isinstance(problem.start.method, str), problem.start.method == "auto"
    data = StartRows.of(rows, family, magnitude, embeds=is_named)
    merges = is_auto and merging.merges(problem, family)
    stretches = is_named and ignores_units(family) and not rows.is_sparse and min(k, rows.d) > 1
    if is_auto:
        # Directions are often documents. That seeding cannot serve a sweep, whose k is traced.
        overclusters = checks_direction(family) and problem.used is None
        problem = problem.replace(start=Start(method="overcluster" if overclusters else "kmeans"))
    trims = is_named and recipe.noise
    if (merges or stretches or trims) and recipe.labels is None:
        ways_for = functools.partial(ways.by_kmeans, problem, box, stretches, merges, valid)
        offered = ways.among_noise(problem, data, ways_for) if trims else ways_for(data)
        return _by_trial(problem, data, family, recipe, box, offered, valid)
    if is_auto and k > 1 and starts_by_chance(family) and recipe.labels is None:
        offered = ways.by_kmeans_or_chance(problem, data, family, valid)
        return _by_trial(problem, data, family, recipe, box, offered, valid)

    def begin(key: Array) -> tuple[Mixture, Health, Array]:
        chosen = resolve_init(problem, key, functools.partial(as_given, family))
        if isinstance(chosen, Mixture):
            return _warm(chosen, box, valid)
        centers, labels = data.partition(key, problem, chosen, valid)
        if recipe.labels is not None:
            if isinstance(chosen, str):
                centers, labels = _align(data, centers, labels, recipe.labels)
            labels = jnp.where(recipe.labels < 0, labels, recipe.labels)
        model, health, _ = _first_model(problem, data, family, centers, labels, recipe, box)
        return model, health, valid & (isinstance(chosen, str) or all_finite(chosen))

    return begin


def _check_rows(rows: Rows, family: Family, k: int) -> tuple[Array, Array]:
    """Return whether k components can be fitted to the rows, and the rows' largest magnitude."""
    valid, magnitude = check_values(rows, k)
    valid &= (magnitude == 0) | (magnitude > smallest_scale(family, rows.dtype))
    if rows.gaps:
        valid &= rows.shards.max((rows.present[:, None] & ~jnp.isnan(rows.x)).any(0)).all()
    return valid, magnitude


def _by_trial(
    problem: Problem,
    data: StartRows,
    family: Family,
    recipe: Recipe,
    box: Box | None,
    offered: ways.Ways,
    valid: Array,
) -> Starter:
    """Make a starter whose first restart tries several ways, and whose others take one each."""

    offered = (
        offered if recipe.hint is None else ways.unless_hinted(offered, problem, data, recipe.hint)
    )

    def begin(key: Array) -> tuple[Mixture, Health, Array]:
        def ranked(number: Array) -> tuple[tuple[Mixture, Health], list[Array]]:
            found, most = offered.partition(key, first + number), offered.probes
            probes = None if most is None else jnp.where(count > 1, jnp.int32(most), 0)
            model, health, cost = _first_model(
                problem, data, family, *found, recipe, box, probes, offered.on_sample
            )
            return (model, health), [flaws(model, health, data.rows).sum(), cost]

        is_first = (jax.random.key_data(key) == jax.random.key_data(problem.key)).all()
        count = jnp.where(is_first, offered.tried, 1)
        first = jnp.where(is_first, 0, offered.draw(bits_at(key, _COIN)))
        if offered.probes is None:
            return *ranked(jnp.int32(0))[0], valid
        return *best_in_turn(ranked, count), valid

    return begin


def _first_model(
    problem: Problem,
    data: StartRows,
    family: Family,
    centers: Array,
    labels: Array,
    recipe: Recipe,
    box: Box | None,
    probes: Array | None = None,
    on_sample: bool = False,
) -> tuple[Mixture, Health, Array]:
    """Fit a model to the partition `labels`, and return it with its health and a cost.

    The cost ranks partitions. It is minus the objective after up to `probes` trial steps of EM,
    which change the model that is returned only if the rows are a sample, as `Ways` has it.
    """
    rows, k = data.rows, len(centers)
    components = data.pooled.components if data.pooled else _around(data, family, centers, labels)
    rough = with_noise(Mixture(jnp.full(k, 1 / k, rows.dtype), components, family), box)

    steps, plain = 1 + extra_first_steps(family), rows.replace(scale=None)
    tol = _SAMPLE_TOL if on_sample else _PROBE_TOL

    def improve(state: _State) -> _State:
        model, is_labelled = state.latest, state.number < steps
        labelled = functools.partial(labelled_e_step, model, plain, labels)
        if probes is None:
            stats = labelled()
        else:
            stats = cond(is_labelled, labelled, lambda: e_step(model, plain, recipe))
        new, health = m_step(model, stats, recipe)
        ready = softened(with_noise(new, box), problem)
        cost = -stats.log_likelihood - log_prior(model, recipe)
        gains = (state.number <= steps) | (state.cost - cost > tol * stats.counts.sum())
        gains &= is_labelled | (relative_change(model, new) > tol)
        first = choose(is_labelled, (ready, health), (new, health) if on_sample else state.first)
        latest = choose(state.number == steps - 1, ready, new)
        return _State(state.number + 1, first, latest, cost, gains)

    nothing = jnp.zeros((), rows.dtype)
    state = _State(jnp.int32(0), (rough, fresh_health(rough)), rough, nothing, jnp.bool_(True))
    if probes is None:
        state = fori_loop(0, steps, lambda _, last: improve(last), state)
    else:
        state = while_loop(lambda last: last.gains & (last.number < steps + probes), improve, state)
    return *state.first, state.cost


def _around(data: StartRows, family: Family, centers: Array, labels: Array) -> Any:
    """Make rough components at the means of the clusters that `labels` name."""
    rows, is_in_rows = data.rows.replace(given=None), data.space is data.rows
    centers = jnp.where(is_spare(centers)[:, None], centers[:1], centers)
    if not is_in_rows:
        centers = jnp.broadcast_to(column_moments(rows)[0], (len(centers), rows.d))
    if not is_in_rows or rows.gaps or not is_plain_gaussian(family):
        centers = observed_means(rows, labels, centers)
    variances = usable_variances(rows.unscaled(observed_variances(rows, labels, centers), 2))
    return family.around(rows.unscaled(centers), variances)


def _warm(model: Mixture, box: Box | None, valid: Array) -> tuple[Mixture, Health, Array]:
    """Start from a model that the user gave, with noise added if the fit asks for that."""
    model = with_noise(model, box) if model.noise is None else model
    return model, fresh_health(model), valid & all_finite(model)


def _align(data: StartRows, centers: Array, labels: Array, known: Array) -> tuple[Array, Array]:
    """Start each known class at its own mean, and the other components on the clusters left."""
    k, space = len(centers), data.space
    pairs = jnp.where(known >= 0, known * k + labels, -1)
    overlap = space.shards.sum(sum_by_label(space.weights, pairs, k * k)).reshape(k, k)

    def match(overlap: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        component, cluster = jnp.divmod(lax.argmax(overlap.ravel(), 0, jnp.int32), k)
        return overlap.at[component].set(-1).at[:, cluster].set(-1), (component, cluster)

    components, clusters = scan(match, overlap, length=k)[1]
    centers = observed_means(space, known, centers.at[components].set(centers[clusters]))
    return centers, data.nearest(centers)
