"""The one policy for the shape of a program, and for the effort that XLA spends on it.

A method describes its program as `Work`. From that, and from the machine, a `Plan` says how many
rows and clusters the program has room for, and how it is compiled. Sizes are rounded up so that one
program serves many tables: the rows that are added have weight 0, and the clusters beyond
`Problem.used` are spare. A plan depends on the call alone, and never on the calls before it.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from emjax._base.rows import Rows
from emjax._engine.problem import Problem
from emjax._inputs.padding import LARGE_BYTES, can_pad, rounded_up
from emjax._kernels.hardware import has_native_passes
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.metric import Metric

# Longer tables are not padded, since from 65,536 rows on a seeding depends on their number.
MOST_PADDED = 2**16 - 16

# Where each pair of rows is worked on, padding a longer table would cost more than it saves.
_MOST_PADDED_IN_PAIRS = 2**12

# Native passes skip padding and spare clusters, so a fit that consists of them needs few sizes.
_FEW_LENGTHS = (2**12, 2**14, 2**15, MOST_PADDED)
_CLUSTER_SLOTS = (16, 64)

# Where plain JAX does more of the work, a spare cluster is not free.
_FEW_SLOTS = (8, 12, 16)

# Up to these sizes, what XLA's own code does is quick even if it is not optimised.
_TINY_PASS = 2**12  # operations in a pass of any kind, n·k·d
_SMALL_CENTERS = 2**11  # numbers in the centres
_SMALL_COVARIANCES = 2**12  # numbers in a mixture's covariances; its program costs more to optimise
_SMALL_TABLE = 2**20  # numbers in a table that is only prepared for passes over its pairs
_SMALL_TREE = 2**13  # merges
_SMALL_GRAPH = 2**18  # links times vectors


class Effort(enum.Enum):
    """How hard XLA works on a program. Each level compiles about twice as long as the one before.

    Attributes:
        NONE: For programs whose own operations are few and small; a loop is several times slower.
        LIGHT: For programs that leave most of their work to native passes.
        FULL: JAX's default.
    """

    NONE = 0
    LIGHT = 1
    FULL = 2


@dataclasses.dataclass(frozen=True)
class Work:
    """What a method's program does. The default is safe for any program.

    Attributes:
        in_passes: Whether it leaves its heavy loops to passes that can have native bodies.
        is_light: Whether the rest of the program is quick without optimisation.
        is_tiny: Whether even the passes are.
        is_small: Whether the passes are as quick with light optimisation as with all of it.
        most_clusters: If it is only passes and updates of a model: how many clusters keep it light.
        takes_spares: Whether spare clusters leave its answer as it is.
        is_long: Whether it is so long that optimising it outlasts a fit of many unweighted rows.
        is_uneven: Whether its restarts differ so much in length that side by side most would wait.
        spreads: Whether its restarts take so much longer than what they share, and than a call,
            that each core may run some of them in a call of its own.
        is_square: Whether its table has a column for each row, as given distances do.
        most_padded: A table of up to so many rows may be padded.
        restart_size: How many numbers one restart holds for each row, if that is not k + d.
        remedy: What a user can do if the program does not fit in memory.
    """

    in_passes: bool = False
    is_light: bool = False
    is_tiny: bool = False
    is_small: bool = False
    most_clusters: int | None = None
    takes_spares: bool = False
    is_long: bool = False
    is_uneven: bool = False
    spreads: bool = False
    is_square: bool = False
    most_padded: int = MOST_PADDED
    restart_size: int | None = None
    remedy: str = ""

    def replace(self, **fields: Any) -> "Work":
        return dataclasses.replace(self, **fields)

    @classmethod
    def on_rows(cls, problem: Problem) -> "Work":
        """Describe a fit that compares each row with each cluster, partly in plain JAX."""
        rows = problem.rows
        is_tiny = rows.n * problem.k * rows.d <= _TINY_PASS
        return cls(in_passes=rows.is_sparse, is_light=is_tiny, is_tiny=is_tiny)

    @classmethod
    def on_centers(cls, problem: Problem) -> "Work":
        """Describe a fit that consists of the passes over centres, and of updates of those."""
        return cls._on_model(problem, _SMALL_CENTERS // problem.rows.d)

    @classmethod
    def on_gaussians(cls, problem: Problem, entries: int) -> "Work":
        """Describe the same for Gaussians whose covariances have so many entries each."""
        return cls._on_model(problem, _SMALL_COVARIANCES // entries)

    @classmethod
    def _on_model(cls, problem: Problem, most_clusters: int) -> "Work":
        work = cls.on_rows(problem)
        if problem.rows.is_sparse:
            return work
        is_light = problem.k <= most_clusters
        return work.replace(in_passes=True, is_light=is_light, most_clusters=most_clusters)

    @classmethod
    def on_pairs(cls, rows: Rows, metric: Metric, has_long_loops: bool = False) -> "Work":
        """Describe a search for close pairs of rows, perhaps with long loops of its own."""
        if rows.is_sparse:  # these are stored distances, whose two axes cannot be padded alike
            return cls(most_padded=0)
        if not metric.is_squared:
            return cls.on_all_pairs(is_square=metric.kind == "precomputed")
        return cls(in_passes=True, is_light=rows.n * rows.d <= _SMALL_TABLE and not has_long_loops)

    @classmethod
    def on_all_pairs(cls, is_square: bool) -> "Work":
        """Describe a program that works on every pair of rows in plain JAX."""
        return cls(is_square=is_square, most_padded=_MOST_PADDED_IN_PAIRS)

    @classmethod
    def on_tree(cls, merges: int) -> "Work":
        """Describe a program that walks a tree, in plain JAX."""
        return cls(is_tiny=merges <= _SMALL_TREE)

    @classmethod
    def on_graph(cls, graph: Graph, vectors: int) -> "Work":
        """Describe a program that multiplies a graph's matrix by so many vectors."""
        work = cls.on_all_pairs(is_square=False) if graph.neighbors is None else cls()
        return work.replace(in_passes=True, is_light=graph.values.size * vectors <= _SMALL_GRAPH)

    @classmethod
    def on_links(cls, table: Graph | Rows, metric: Metric | None, entries: int) -> "Work":
        """Describe passes over the links of a graph, which is given, or made from rows."""
        is_small = entries <= _SMALL_GRAPH
        if isinstance(table, Graph):
            return cls.on_graph(table, 1)
        if table.is_sparse:
            return cls(in_passes=True, is_light=is_small, most_padded=0)
        if metric is None:
            return cls.on_all_pairs(is_square=True).replace(in_passes=True, is_light=is_small)
        work = cls.on_pairs(table, metric)
        return work.replace(is_light=work.is_light and is_small)


class Plan(NamedTuple):
    """How one call is compiled.

    Attributes:
        length: The rows that the program has room for, or None if they stay as they are.
        slots: The clusters that it has room for, or None if there are no spare ones.
        in_turn: Whether restarts run one after another, so that their number picks no program.
    """

    effort: Effort
    length: int | None = None
    slots: int | None = None
    in_turn: bool = False


def slots_for_query(k: int, entries: int) -> int | None:
    """Choose the room for k Gaussians in a native query, if their covariances are small."""
    slots = _CLUSTER_SLOTS[0]
    return slots if k < slots <= _SMALL_COVARIANCES // entries and has_native_passes() else None


def effort_for(work: Work) -> Effort:
    if work.in_passes and has_native_passes():
        return Effort.NONE if work.is_light else Effort.LIGHT
    return Effort.NONE if work.is_tiny else Effort.LIGHT if work.is_small else Effort.FULL


def length_for(work: Work, n: int, *arrays: Any) -> int | None:
    """Choose the padded length of `arrays` with n rows, or None to leave them as they are."""
    is_small = n <= work.most_padded and all(getattr(a, "nbytes", 0) < LARGE_BYTES for a in arrays)
    if not (is_small and can_pad(*arrays)):
        return None
    if work.most_clusters is not None and has_native_passes():
        return min(length for length in _FEW_LENGTHS if length >= n)
    return min(rounded_up(n), MOST_PADDED)


def plan_fit(work: Work, problem: Problem, n_init: int, is_eager: bool) -> Plan:
    rows, effort = problem.rows, effort_for(work)
    # A user's own start sees the rows, and need not know that weight 0 makes one absent.
    pads = is_eager and not callable(problem.start.method)
    length = length_for(work, rows.n, rows.x, rows.weight) if pads else None
    # Native passes gain little from restarts side by side, and one at a time is a smaller program.
    can_take_turns = problem.start.method is not None and rows.shards.mesh is None
    if work.most_clusters is None or not has_native_passes():
        takes_turns = is_eager and (effort is not Effort.FULL or work.is_uneven)
        is_padded = length is not None and has_native_passes()
        slots = _slots_for(work, problem, _FEW_SLOTS) if is_padded else None
        return Plan(effort, length, slots, can_take_turns and takes_turns and n_init > 1)
    if length is None:
        is_plain = rows.weight is None and rows.shards.mesh is None
        effort = effort if work.is_long and is_plain else Effort.LIGHT
        return Plan(effort, in_turn=can_take_turns and n_init > 1)
    sizes = [slots for slots in _CLUSTER_SLOTS if slots <= work.most_clusters]
    return Plan(effort, length, _slots_for(work, problem, sizes), can_take_turns)


def _slots_for(work: Work, problem: Problem, sizes: Sequence[int]) -> int | None:
    if not work.takes_spares:
        return None
    # A fit is valid only if it has a row for each cluster, spare or not.
    rows = problem.rows
    weights = np.ones(rows.n) if rows.weight is None else np.asarray(rows.weight)
    most = (weights >= np.finfo(rows.dtype).tiny).sum()
    return next((slots for slots in sizes if problem.k <= slots <= most), None)
