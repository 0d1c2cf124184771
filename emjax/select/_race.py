"""Spending the restarts of a sweep over mclust's models on the fits that could win.

A *cell* is one model at one k. A scout, the diagonal model, is fitted first, and every cell starts
from its labels. The leading cells then get their own restarts, in heats that fewer and fewer enter.
A cell that stays to the end has had every restart that a sweep without a race would give it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._base.records import axes, record
from emjax._base.rows import Rows
from emjax._engine.problem import Problem
from emjax._engine.restarts import Restarts
from emjax.mixture import Family, Gaussian, MixtureFit
from emjax.mixture.internal import EM, MODELS

Table = dict[str, Any]  # each score, for every k
Entry = tuple[MixtureFit, Table, Any]  # a model's fits for every k, their table and restarts

_SCOUT = Gaussian("VVI")
_HEATS = ((16, 1), (10, 1), (6, 2), (3, 6))  # the most cells that enter, and their new restarts
_MOST_BEHIND = 0.5  # in the criterion, for each row; restarts hardly ever make up more
# The first fits stop about where mclust's do. The leaders' restarts have the usual tolerance.
_FIRST_LOOSENESS = 10


@record
class Heat:
    """What one model does for each k in a heat.

    Attributes:
        done, count: How many of its restarts have been run, and how many to run now.
        looseness: What the tolerance is multiplied by.
        hints: Labels to start from instead, (ks, n), or -1.
    """

    done: Array
    count: Array
    looseness: Array
    hints: Array = axes(".n")

    def applied(self, problem: Problem, solver: EM) -> tuple[Problem, Restarts, EM]:
        """Return the arguments of `best_fit`, from the heat of a single k."""
        tol = problem.stopping.tol * self.looseness.astype(problem.rows.dtype)
        return (
            problem.replace(stopping=dataclasses.replace(problem.stopping, tol=tol)),
            Restarts(1, in_turn=self.count, done=self.done),
            dataclasses.replace(solver, recipe=dataclasses.replace(solver.recipe, hint=self.hints)),
        )


def can_race(families: Sequence[Family]) -> bool:
    """Tell whether the families are all of mclust's models."""
    return set(families) == set(map(Gaussian, MODELS))


def raced(
    runs: Sequence[Callable[[Heat], Entry]],
    families: Sequence[Family],
    k_count: int,
    rows: Rows,
    most: int,
    criterion: str,
) -> list[Entry]:
    """Return each model's best fits, for each of so many k, with at `most` so many restarts."""
    ones, zeros = np.ones(k_count, np.int32), np.zeros(k_count, np.int32)
    unhinted = np.full((k_count, rows.n), -1, np.int32)
    mass = rows.n if rows.weight is None else np.asarray(rows.weight).sum(dtype=float)

    def run(at: int, *heat: Any) -> Entry:
        return jax.tree.map(_on_host, runs[at](Heat(*heat)))

    loose = _FIRST_LOOSENESS * ones
    scouted = run(families.index(_SCOUT), zeros, ones, loose, unhinted)[0].labels[:, : rows.n]
    entries = [run(at, zeros, ones, loose, scouted) for at in range(len(runs))]
    done = np.zeros((len(runs), k_count), np.int32)
    for room, count in _HEATS:
        counts = np.minimum(count, most - done) * _entrants(entries, criterion, room, mass)
        for at in np.flatnonzero(counts.any(1)).tolist():
            found = run(at, done[at].copy(), counts[at], ones, unhinted)
            entries[at] = _better(entries[at], found, counts[at] > 0)
        done += counts
    return entries


def unraced(
    runs: Sequence[Callable[[Heat], Entry]], k_count: int, rows: Rows, most: int
) -> list[Entry]:
    """Give every cell all its restarts, by the programs that a race has compiled."""
    ones = np.ones(k_count, np.int32)
    heat: tuple[Any, ...] = 0 * ones, most * ones, ones, np.full((k_count, rows.n), -1, np.int32)
    return [run(Heat(*heat)) for run in runs]


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, Array) else leaf


def _entrants(entries: list[Entry], criterion: str, room: int, mass: float) -> np.ndarray:
    """Flag the leading cells, (models, ks), and those whose fits all collapsed or failed."""
    collapsed = np.stack([table["collapsed"] for _, table, _ in entries])
    costs = np.stack([table[criterion] for _, table, _ in entries])
    costs = np.where(collapsed | np.isnan(costs), np.inf, costs)
    ranked = np.sort(costs, None)
    limit = min(ranked[:room][-1], ranked[0] + _MOST_BEHIND * mass)
    return (costs == np.inf) | (costs <= limit)


def _better(old: Entry, new: Entry, entered: np.ndarray) -> Entry:
    """Keep the better fit of each k that was `entered`, and the objectives of all its restarts."""
    is_likelier = new[0].objective >= old[0].objective
    was, now = old[1]["collapsed"], new[1]["collapsed"]
    is_better = np.isnan(old[0].objective) | np.where(was == now, is_likelier, was)
    wins = entered & np.isfinite(new[0].objective) & is_better

    def pick(kept: np.ndarray, found: np.ndarray) -> np.ndarray:
        return np.where(np.expand_dims(wins, tuple(range(1, kept.ndim))), found, kept)

    fits, table = jax.tree.map(pick, old[:2], new[:2])
    return fits, table, [np.append(*pair) for pair in zip(old[2], new[2], strict=True)]
