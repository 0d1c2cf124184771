"""EM on data that does not fit in memory."""

import dataclasses
import os
import zlib
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.given import Given
from emjax._base.rows import Rows
from emjax._engine.loop import as_stopping
from emjax._engine.stream import SAMPLE_ELEMENTS, Stream, require_concrete, require_finite
from emjax._inputs.arguments import as_count, as_key
from emjax._inputs.arrays import Data, as_per_row, present_mask
from emjax._inputs.batches import Batches, Source, sample_of
from emjax._inputs.columns import columns_of
from emjax._inputs.errors import raise_or_warn
from emjax._inputs.frames import frame_of
from emjax.mixture._blocks import Totals
from emjax.mixture._conditional.flaws import (
    coefficient_flaws,
    has_coefficients,
    warn_about_coefficients,
)
from emjax.mixture._conditional.groups import (
    GroupPosterior,
    group_sums,
    posterior_from,
    shared_statistics,
    with_groups,
)
from emjax.mixture._conditional.reading import GivenData, has_given, read_for_fit
from emjax.mixture._em import Health, convergence, fresh_health, m_step
from emjax.mixture._empty import holds_rows
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, MixtureFit, Statistics
from emjax.mixture._noise import for_users
from emjax.mixture._options import fit_recipe
from emjax.mixture._passes import e_step, evaluate, log_prior
from emjax.mixture._priors import Prior
from emjax.mixture._recipe import (
    Fixed,
    Recipe,
    as_family,
    as_fixed,
    is_hard,
    refuse_huge_covariances,
    rows_to_fit,
    support_of,
)
from emjax.mixture._shortcuts import settled_for
from emjax.mixture._solver import Init, as_problem, first_model
from emjax.mixture._tables import with_places
from emjax.mixture.families.gaussian import Gaussian

_convergence, _log_prior, _flaws = jit(convergence), jit(log_prior), jit(coefficient_flaws)


def fit_stream(
    key: Array,
    source: Source,
    k: int,
    *,
    family: Family,
    init: Init = "auto",
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 500,
    tol: ArrayLike = 1e-5,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    missing: str = "auto",
    fixed: Fixed = (),
    assignment: str = "soft",
    noise: bool = False,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    keep_labels: bool = True,
    membership_intercept: bool = True,
    **given: Unpack[GivenData],
) -> MixtureFit:
    """EM, exactly as in `fit`, reading the rows, (n, d), in batches at every update.

    The arguments are those of `fit` and of `kmeans.fit_stream`. The start, the defaults of a prior,
    the box of the noise and the categories of a `Categorical()` come from the sample that the
    latter describes.

    `covariates`, `offset`, `membership`, `groups` and `errors` have an entry for every row of the
    source, which must then always give its rows in one order. Arrays of the rows' type may be
    mapped from disk. With groups, each update reads the source twice.

    Examples:
        >>> import jax, numpy as np
        >>> from emjax import mixture
        >>> batches, family = [np.array([0, 90, 2]), np.array([110])], mixture.Poisson()
        >>> fit = mixture.fit_stream(jax.random.key(0), batches, 2, family=family, batch_size=4)
        >>> sorted(fit.model.components.rates.tolist())
        [[1.0], [100.0]]
    """
    require_concrete(key, init)
    key, k, columns = as_key(key), as_count(k, "k"), columns_of(init)
    options = {**given, "membership_intercept": membership_intercept}
    if frame_of(source, "source") is not None:  # it is in memory, so its levels can be read at once
        family, rows = rows_to_fit(family, source, sample_weight, missing, init=init, given=options)  # type: ignore[arg-type]
        source, columns, missing = rows.x, rows.columns, "marginalize" if rows.gaps else missing
    batches = Batches.of(source, sample_weight, batch_size, columns)
    stream = Stream(batches, progress, checkpoint)
    stopping = as_stopping(max_iter, tol, False, batches.dtype)
    family = with_places(as_family(family), (), batches.columns)
    if batches.n is not None:  # otherwise the first pass counts the rows
        refuse_huge_covariances(family, batches.n, batches.d, batches.dtype)

    # A family may need the sample to settle its support, which is then checked in a second pass.
    batches.domain = support_of(Gaussian(), missing)
    sample, places = sample_of(stream.checked(), key, max(SAMPLE_ELEMENTS // batches.d, 16 * k))
    family = settled_for(family, sample)
    if has_given(family, options, init):
        n = batches.n or 0
        weight = None if sample_weight is None else as_per_row(sample_weight, "sample_weight", n)
        seen = present_mask(weight, n), np.broadcast_to(batches.domain.gaps, (n, batches.d))
        family, batches.given = read_for_fit(family, options, init, *seen, batches.dtype)
    batches.domain = support_of(family, missing)
    if batches.domain.restricts:
        for _ in stream.checked():
            pass

    # The sample holds codes already, so a first model must not take them for its levels.
    init = dataclasses.replace(init, columns=None) if isinstance(init, Mixture) else init
    sampled = batches.given and batches.given.map_rows(lambda values: np.asarray(values)[places])
    problem, family = as_problem(
        key, sample.x, k, family, init, sample.weight, missing, n_rows=batches.n, given=sampled
    )
    recipe = fit_recipe(problem, family, reg_covar, prior, noise=noise)
    model = first_model(problem, family, recipe)
    held = as_fixed(fixed, problem.start.given)
    recipe = dataclasses.replace(recipe, held=held, hard=is_hard(assignment))

    def step(state: tuple[Mixture, Health]) -> tuple[tuple[Mixture, Health], Array]:
        old, last = state
        stats = _e_step(stream, old, recipe)
        model, memory = m_step(old, stats, recipe)
        _, watched, settled = _convergence(old, model, stats, last, recipe, stopping.tol)
        require_finite(model)
        return (model, memory._replace(objective=watched)), settled

    start = model, fresh_health(model)
    is_hashed = batches.given is not None and checkpoint is not None
    settings = (recipe, _digests(batches.given)) if is_hashed else recipe
    (model, memory), n_iter, status = stream.iterate(step, start, stopping, settings)
    totals, labels = _evaluate(stream, model, dataclasses.replace(recipe, prior=None), keep_labels)
    require_finite(totals)
    scores = jnp.asarray(totals.log_likelihood), totals.objective + _log_prior(model, recipe)
    collapsed, undetermined = memory.collapsed > 0, None
    if has_coefficients(model):
        copies = np.maximum(totals.mass, sample.n, dtype=batches.dtype)
        is_short, undetermined = _flaws(model, _e_step(stream, model, recipe), problem.rows, copies)
        collapsed |= is_short
    names: dict[str, Any] = {
        name: getattr(batches.given, name, None)
        for name in ("covariate_columns", "membership_columns")
    }
    model = dataclasses.replace(model, columns=batches.columns, **names)
    result = MixtureFit(model, labels, *scores, n_iter, status, collapsed, None, undetermined)
    raise_or_warn(result, holds_rows(result, sample, recipe, totals.mass), sample, None)
    warn_about_coefficients(result)
    return result


def _e_step(stream: Stream, model: Mixture, recipe: Recipe) -> Statistics:
    if (groups := _group_posterior(stream, model, recipe)) is None:
        return stream.sum(lambda rows: (e_step(model, rows, recipe), None))
    stats = stream.sum(lambda rows: (shared_statistics(model, rows, groups.shares), None))
    return with_groups(stats, groups)


def _evaluate(
    stream: Stream, model: Mixture, recipe: Recipe, keep_labels: bool
) -> tuple[Totals, Any]:
    if (groups := _group_posterior(stream, model, recipe)) is not None:
        given: Any = stream.batches.given
        labels = np.asarray(for_users(model, groups.labels))
        return groups.totals, labels[given.groups] if keep_labels else None

    def describe(rows: Rows) -> tuple[Totals, Array]:
        totals, labels = evaluate(model, rows, recipe)
        return totals, for_users(model, labels)

    return stream.finish(describe, keep_labels)


def _group_posterior(stream: Stream, model: Mixture, recipe: Recipe) -> GroupPosterior | None:
    """Make the first of the two passes that rows in groups need; without groups, return None."""
    if stream.batches.given is None or stream.batches.given.groups is None:
        return None
    sums = stream.sum(lambda rows: (group_sums(model, rows, recipe), None))
    return posterior_from(model, sums, recipe, None)


def _digests(given: Given | None) -> list[int]:
    """Return the numbers by which a checkpoint is matched to what is given with the rows."""
    return [
        zlib.crc32(np.ascontiguousarray(values).ravel().data) for values in jax.tree.leaves(given)
    ]
