"""Choosing the number of components, and the family, of a mixture."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.fits import with_log
from emjax._base.records import choose, is_concrete, is_readable, nan_unless
from emjax._base.rows import Rows
from emjax._base.status import ConvergenceWarning, Status, succeeded, warn
from emjax._engine.compile.launch import launch, launch_fit, launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.driver import best_fit
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.progress import counted_scan
from emjax._engine.restarts import Restarts
from emjax._inputs.arguments import as_amount, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_invalid, raise_or_warn, raise_unless
from emjax._inputs.padding import is_eager
from emjax._kernels.random.keys import fold_in, row_keys
from emjax._kernels.validity import check_values
from emjax.mixture import ConditionalFamily, Family, Gaussian, MixtureFit, Prior
from emjax.mixture.internal import (
    EM,
    MODELS,
    PLAIN,
    STARTS,
    GivenData,
    Recipe,
    Sharing,
    as_noise,
    as_prior,
    as_problem,
    as_reg_covar,
    count_parameters,
    criteria,
    default_restarts,
    effort_for,
    evaluate,
    holds_rows,
    retyped,
    rows_like,
    trimmed_fit,
    warn_about_coefficients,
    widened_fit,
)
from emjax.select._blur import blurred
from emjax.select._race import Heat, can_race, raced, unraced
from emjax.select._selection import Selection, as_counts, entry, warn_if_at_an_end

Table = dict[str, Array]  # each score, for every k
Tables = tuple[Table, ...]  # one for each family
Sweep = tuple[MixtureFit, Table]  # the fits for every k, stacked, and their table
Logs = list[np.ndarray]  # for each k, the objectives of its restarts; empty under a trace
Blurred = tuple[Array | np.int32, Tables]  # how often the rows were blurred, and the tables
HeldOut = Rows | Array | None  # the rows, or their share
Inputs = tuple[list[Problem], list[HeldOut], Array]  # by family, and then reg_covar

_HELD_OUT_SHARE = 0.2
_SETS = {"all": list(PLAIN), "mclust": MODELS}
_check_values = jit(check_values)


def gmm(
    key: Array,
    x: Data,
    ks: Sequence[int],
    *,
    covariance: str | Sequence[str] = "full",
    **options: Any,
) -> Selection:
    """`select.mixture` for Gaussians.

    `covariance` is a type, or several of them; "all" for scikit-learn's four; or "mclust" for
    mclust's 14 models, which share two compiled programs. Unless you pass `n_init`, their restarts
    then go to the fits that could win, and the others get one start.

    Examples:
        >>> import jax
        >>> from emjax import select
        >>> x = [0, 1, 2, 3, 20, 21, 22, 23]
        >>> int(select.gmm(jax.random.key(0), x, range(1, 4), n_init=1).k)
        2
    """
    if isinstance(covariance, str) and covariance not in _SETS:
        return mixture(key, x, ks, family=Gaussian(covariance), **options)
    names = _SETS[covariance] if isinstance(covariance, str) else covariance
    return mixture(key, x, ks, family=[Gaussian(name) for name in names], **options)


def mixture(
    key: Array,
    x: Data,
    ks: Sequence[int],
    *,
    family: Family | Sequence[Family],
    criterion: str = "bic",
    held_out: Data | Mapping[str, Data] | None = None,
    init: str = "auto",
    n_init: int | None = None,
    noise: bool = False,
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    missing: str = "auto",
    progress: bool = False,
    membership_intercept: bool = True,
    **given: Unpack[GivenData],
) -> Selection:
    """Fit a mixture to the rows x, (n, d), for each k in `ks`, and keep the best that is sound.

    The likelihood of a collapsed fit means nothing. If one would win, the table comes from a second
    sweep, with noise of half a step on the discrete columns, such as flags and counts; the best fit
    is still to x itself. Fits that collapse there too are dropped, with a warning. The other
    arguments are those of `mixture.fit`; `init` must be a name. `gmm` has an example.

    Args:
        family: One family, or several to choose among. Each compiles once; with a `prior`, once for
            each k.
        criterion: "bic", "aic" or "icl", of which the lowest wins; or "held_out", the mean
            log-density of rows that the fit did not see, of which the highest wins.
        held_out: Those rows, (m, d); or the share of x to hold out in a second sweep, by default
            0.2, in whole groups. Rows with covariates and the like come in a dictionary, as "x".
        progress: Whether to show a bar.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        A selection whose table has the first three criteria, "log_likelihood", "collapsed" and
        "converged", and "held_out" if that was asked for.

    Raises:
        ValueError: Also if every fit collapsed.
    """
    criterion = as_option(criterion, "criterion", ("bic", "aic", "icl", "held_out"))
    counts, init = as_counts(ks), as_option(init, "init", STARTS)
    several = isinstance(family, Sequence)
    if held_out is None and criterion == "held_out":
        held_out = _HELD_OUT_SHARE
    tried = np.array(counts, np.int32)
    options = {**given, "membership_intercept": membership_intercept}
    posed = [
        as_problem(key, x, counts[-1], one, init, sample_weight, missing, given=options)  # type: ignore[arg-type]
        for one in (family if isinstance(family, Sequence) and family else [family])
    ]
    rows, families = posed[0][0].rows, tuple(one for _, one in posed)
    efforts = [effort_for(*pair, Recipe(), max_iter, tol) for pair in posed]
    noise = all(as_noise(noise, one) for one in families)
    reg = as_reg_covar(reg_covar, rows.dtype)

    # A family of categories has codes where another has the frame's own numbers.
    is_alike = [problem.rows.columns == rows.columns for problem, _ in posed]

    is_plain = prior is None and held_out is None and tol is None and not noise and not rows.gaps
    is_plain &= rows.given is None
    may_race = is_plain and n_init is None and init == "auto" and can_race(families)

    def sweep(
        x: Array, inputs: Inputs, is_thorough: bool = False
    ) -> tuple[tuple[MixtureFit, ...], Tables, tuple[Logs, ...]]:
        problems, unseen, reg = inputs
        settings: tuple[Any, ...] = counts, reg, prior, noise, n_init, bool(progress)
        runs = []
        for at, one in enumerate(problems):
            one = one.replace(rows=one.rows.replace(x=x)) if is_alike[at] else one
            given_one = one, unseen[at], families[at], efforts[at].solver
            runs.append(functools.partial(_sweep_family, *given_one, *settings))
        most = _usual_restarts(families[0], prior, rows, counts[-1])
        if not (may_race and most > 1 and is_eager((x, inputs))):
            sweeps = [run() for run in runs]
        elif is_thorough:
            sweeps = unraced(runs, len(tried), rows, most)
        else:
            sweeps = raced(runs, families, len(tried), rows, most, criterion)
        fits, tables, logs = zip(*sweeps, strict=True)
        return fits, tables, logs

    def blurred_tables(everywhere: Array | np.bool_, inputs: Inputs) -> Tables:
        first = inputs[0][0]
        x = launch_padded(
            blurred, Work(in_passes=True), first.rows, first.key, everywhere, families=families
        ).values
        return sweep(x, inputs, is_thorough=True)[1]

    pairs = zip(posed, efforts, strict=True)
    problems = [problem.replace(stopping=effort.stopping) for (problem, _), effort in pairs]
    inputs = problems, [_as_held_out(held_out, one.rows, family) for one, family in posed], reg
    fits, tables, logs = sweep(rows.x, inputs)
    if is_concrete(tables):
        plain, tables = tables, _comparable(blurred_tables, criterion, tables, inputs)
        if may_race and tables is not plain:  # the blurred rows may favour a fit that fell behind
            fits, _, logs = sweep(rows.x, inputs, is_thorough=True)
    else:
        tables = jit(functools.partial(_comparable, blurred_tables, criterion))(tables, inputs)
    k, winner, best, table = launch(
        _choose,
        Work(is_tiny=True),
        tried,
        fits,
        tables,
        criterion=criterion,
        families=families,
        several=several,
    )
    chosen = Selection(k, best if several else best[0], jax.device_put(tried), table, criterion)
    if several:
        chosen = dataclasses.replace(chosen, family_index=winner, families=families)
    if not is_concrete((k, rows)):
        return chosen
    if int(k) < 0:
        _explain(fits, rows, counts)
    fit = trimmed_fit(best[int(winner)], rows.n, int(k))
    model = dataclasses.replace(fit.model, columns=problems[int(winner)].rows.columns)
    fit = dataclasses.replace(fit, model=model)
    if log := logs[int(winner)]:
        objectives = log[counts.index(int(k))]
        fit = with_log(fit, objectives, len(objectives), rows.weight, rows.n)
    recipe = Recipe(prior=Prior() if isinstance(prior, str) else prior)
    raise_or_warn(fit, holds_rows(fit, rows, recipe), rows, None)
    warn_about_coefficients(fit)
    warn_if_at_an_end(chosen)
    if dropped := tried[np.atleast_2d(table["collapsed"]).any(0)].tolist():
        warn(
            f"Fits with k in {dropped} have a collapsed component, and were left out; see "
            f"table['collapsed']. {_remedy(families)}",
            ConvergenceWarning,
        )
    finished = np.asarray(table["converged"]) | np.asarray(table["collapsed"])
    if int(fit.status) == Status.CONVERGED and not finished.all():
        warn("Some of the fits did not converge; see table['converged'].", ConvergenceWarning)
    return dataclasses.replace(chosen, best=fit)


def _sweep_family(
    problem: Problem,
    unseen: HeldOut,
    family: Family,
    kind: type[EM],
    counts: list[int],
    reg_covar: Array,
    prior: Prior | str | None,
    noise: bool,
    n_init: int | None,
    shown: bool,
    heat: Heat | None = None,
) -> tuple[MixtureFit, Table, Logs]:
    general, sharing = _generalized(family, prior)
    rows, logs = _supported_by(general, problem.rows), Logs()
    problem = problem.replace(rows=rows)
    unseen = _supported_by(general, unseen) if isinstance(unseen, Rows) else unseen

    def together(counts: list[int]) -> Sweep:
        widest = problem.replace(k=counts[-1])
        each = 1
        if rows.given is not None and rows.given.membership is not None:
            each = rows.given.membership.shape[1] + rows.given.membership_intercept
        sizes = np.array(
            [count_parameters(family, k, rows.d, each, noise) for k in counts], rows.dtype
        )
        whole = as_prior(prior, general, rows, widest.k)
        solver = kind(general, Recipe(reg_covar, whole, sharing=sharing, noise=noise))
        usual = _usual_restarts(family, prior, rows, widest.k)
        restarts = count_restarts(widest, usual if n_init is None else n_init)
        work = solver._work(widest).replace(takes_spares=False)
        if unseen is not None:  # held-out rows are chosen, or scored, in plain JAX
            work = Work.on_rows(widest).replace(restart_size=work.restart_size)
        if heat is not None:  # its thousands of steps repay optimising their small operations
            work = work.replace(is_light=False, is_tiny=False)
        rest = solver, np.array(counts, np.int32), sizes, unseen, heat
        fits, table = launch_fit(
            _sweep, work, widest, restarts, *rest, trims=False, progress=shown, shown=shown
        )
        objectives = table.pop("restarts")
        if is_readable(objectives):
            made = [restarts] * len(counts) if heat is None else heat.count
            logs.extend(
                row[:count] for row, count in zip(np.asarray(objectives), made, strict=True)
            )
        return fits, table

    # A prior would give weight to spare components.
    fits, table = together(counts) if prior is None else _joined([together([k]) for k in counts])
    return fits, table, logs


def _usual_restarts(family: Family, prior: object, rows: Rows, k: int) -> int:
    """Choose the default `n_init` of a sweep. The many models of mclust share the budget."""
    general, sharing = _generalized(family, prior)
    return default_restarts(general, rows.n, k, rows.d * (1 if sharing is None else 4), rows.given)


def _supported_by(family: Family, rows: Rows) -> Rows:
    return rows.replace(domain=dataclasses.replace(rows.domain, family=family))  # type: ignore[type-var]


def _generalized(family: Family, prior: object) -> tuple[Family, Sharing | None]:
    """Express one of mclust's models as a full or diagonal Gaussian, and its constraints.

    The constraints are values and not static, so several models can share a program. Any other
    family is returned as it is, with None.
    """
    is_model = type(family) is Gaussian and family.covariance in MODELS
    # A tied covariance counts its prior once.
    if not is_model or (prior is not None and family.shared_parameter_names()):
        return family, None
    sharing = Sharing.named(family.covariance)  # type: ignore[attr-defined]
    return Gaussian("diag" if sharing.is_diagonal else "full"), Sharing(*map(np.int32, sharing))


def _specialized(fit: MixtureFit, family: Family) -> MixtureFit:
    if fit.model.family == family or not isinstance(family, Gaussian):
        return fit
    components = retyped(fit.model.components, family)
    model = dataclasses.replace(fit.model, components=components, family=family)
    return dataclasses.replace(fit, model=model)


@jit
def _joined(sweeps: list[Sweep]) -> Sweep:
    widest = sweeps[-1][0]
    k = widest.collapsed.shape[1] - (widest.model.noise is not None)
    wide = [(jax.vmap(lambda fit: widened_fit(fit, k))(fits), table) for fits, table in sweeps]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *wide)


def _comparable(blurred_tables: Callable, criterion: str, tables: Tables, inputs: Inputs) -> Tables:
    """Blur the discrete columns if a collapsed fit leads; and then all, if every fit collapses."""

    def is_wanting(state: Blurred) -> Array:
        (blurs, tables), xp = state, np if is_concrete(state) else jnp
        costs = xp.stack([table[criterion] for table in tables])
        collapsed = xp.stack([table["collapsed"] for table in tables])
        costs = xp.where(xp.isnan(costs), xp.inf, -costs if criterion == "held_out" else costs)
        sound = xp.where(collapsed, xp.inf, costs).min()
        return (costs.min() < sound) & ((blurs == 0) | ((blurs == 1) & (sound == xp.inf)))

    def blur(state: Blurred) -> Blurred:
        return state[0] + np.int32(1), blurred_tables(state[0] > 0, inputs)

    state: Blurred = np.int32(0), tables
    if is_concrete(tables):
        while is_wanting(state):
            state = blur(state)
        return state[1]
    blurs, last = lax.stop_gradient(while_loop(is_wanting, blur, lax.stop_gradient(state)))
    return choose(jnp.greater(blurs, 0), last, tables)


def _as_held_out(held_out: Any, rows: Rows, family: Family) -> HeldOut:
    if held_out is None:
        return None
    if isinstance(held_out, Mapping) or getattr(held_out, "shape", None) or np.ndim(held_out):
        given = dict(held_out) if isinstance(held_out, Mapping) else {"x": held_out}
        if "x" not in given:
            raise ValueError("held_out is a dictionary, so it must have the rows under 'x'.")
        unseen = rows_like(rows, family, given.pop("x"), "held_out", given)
        raise_unless(_check_values(unseen)[0], unseen, name="held_out")
        return unseen
    share = as_amount(held_out, "held_out", rows.dtype)
    if is_concrete(share) and not 0 < share < 1:
        raise ValueError(f"held_out must be rows, or a share between 0 and 1, but got {held_out}.")
    return share


def _remedy(families: Sequence[Family]) -> str:
    if any(isinstance(family, ConditionalFamily) for family in families):
        return "They have too many coefficients for the rows."
    return "To keep them, pass prior='default'."


def _explain(fits: Sequence[MixtureFit], rows: Rows, counts: list[int]) -> None:
    if not any(succeeded(fit.status).any() for fit in fits):
        raise_invalid(rows, counts[-1])
    raise ValueError(
        "Every fit has a collapsed component, so none can be chosen. Pass prior='default', try "
        "lower k, or use a family with fewer parameters. If rows are held out, some "
        "must be, and as many as the largest k must be left."
    )


@functools.partial(jit, static_argnames="shown")
def _sweep(
    problem: Problem,
    restarts: Restarts,
    solver: EM,
    counts: Array,
    sizes: Array,
    held_out: HeldOut,
    heat: Heat | None,
    shown: bool,
) -> Sweep:
    def sweep(rows: Rows, unseen: Rows | None) -> Sweep:
        def one(_: None, cell: tuple[Array, Array, Heat | None]) -> tuple[None, Sweep]:
            k, size, entered = cell
            posed = problem.replace(rows=rows, used=k)
            plan = (posed, restarts, solver) if entered is None else entered.applied(posed, solver)
            fit, objectives = best_fit(*plan)[:2]
            spare = jnp.arange(len(fit.collapsed), dtype=jnp.int32) >= k
            fit = dataclasses.replace(fit, collapsed=fit.collapsed & ~spare)
            table = criteria(evaluate(fit.model, rows, Recipe(hard=True))[0], size)
            if unseen is not None:
                totals = evaluate(fit.model, unseen, Recipe())[0]
                table["held_out"] = totals.log_likelihood / totals.mass
            flags = {"collapsed": fit.collapsed.any(), "converged": fit.converged}
            return None, (fit, table | flags | {"restarts": objectives})

        return counted_scan(one, None, (counts, sizes, heat), "fit", shown)[1]

    rows = problem.rows
    if held_out is None or isinstance(held_out, Rows):
        return sweep(rows, held_out)
    groups = None if rows.given is None else rows.given.groups
    keys = row_keys(problem.key, rows) if groups is None else fold_in(problem.key, groups)
    draws = jax.vmap(lambda key: jax.random.uniform(key, (), jnp.float32))(keys)
    aside = jnp.where(draws.astype(rows.dtype) < held_out, rows.weights, 0)

    def with_weights(weights: Array) -> Sweep:
        return sweep(rows.replace(weight=weights), rows.replace(weight=aside))

    fits, tables = lax.map(with_weights, jnp.stack([rows.weights, rows.weights - aside]))
    unseen = {"held_out": tables["held_out"][1], "collapsed": tables["collapsed"].any(0)}
    return entry(fits, 0), {**entry(tables, 0), **unseen}


@functools.partial(jit, static_argnames=("criterion", "families", "several"))
def _choose(
    counts: Array,
    fits: tuple[MixtureFit, ...],
    tables: Tables,
    criterion: str,
    families: tuple[Family, ...],
    several: bool,
) -> tuple[Array, Array, tuple[MixtureFit, ...], Table]:
    table = jax.tree.map(lambda *rows: jnp.stack(rows), *tables)
    costs = -table[criterion] if criterion == "held_out" else table[criterion]
    costs = jnp.where(table["collapsed"] | jnp.isnan(costs), jnp.inf, costs)
    places, winner = lax.argmin(costs, 1, jnp.int32), lax.argmin(costs.min(1), 0, jnp.int32)
    best = tuple(map(_specialized, map(entry, fits, places), families))
    k = nan_unless(costs.min() < jnp.inf, counts[places[winner]])
    return k, winner, best, table if several else entry(table, 0)
