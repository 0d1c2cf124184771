"""A row of the report: a function, its plain twin, and the part of them that is counted."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench.gpu.counts import Counts, Instruction, Program

KEY = np.zeros(2, np.uint32)


def main_loop(program: Program) -> Instruction:
    """The last loop of iterations; any before it belong to the start."""
    return [own for own in program.loops() if re.search(r'iterate\)*/while"', own.attributes)][-1]


def iteration(program: Program) -> Counts:
    return program.trip(main_loop(program))


def one_seed(k: int, program: Program) -> Counts:
    return program.trip(next(loop for loop in program.loops() if loop.trips == k))


class Work(NamedTuple):
    """A function of rows of one shape. `theirs` does the same in a few lines of plain JAX."""

    name: str
    shape: tuple[int, ...]
    ours: Callable[..., Any]
    theirs: Callable[..., Any] | None = None
    part: Callable[[Program], Counts] = iteration
