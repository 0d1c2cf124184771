"""The counts of each piece of work, as rows of a table."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from bench.gpu.counts import Program
from bench.gpu.h100 import compile_for_h100
from bench.gpu.methods import other_work
from bench.gpu.twins import main_work
from bench.gpu.work import Work
from bench.run import Row, Run


def figures(work: Work, function: Callable[..., Any]) -> dict[str, float]:
    jax.clear_caches()
    compiled = compile_for_h100(function, jax.ShapeDtypeStruct(work.shape, np.float32))
    counts = work.part(Program(compiled.text))._asdict()
    return counts | {"temporaries": compiled.temporaries, "compile": compiled.seconds}


def rows(run: Run, works: Iterable[Work]) -> Iterator[Row]:
    for work in (work for work in works if run.wants(work.name)):
        sides = [figures(work, function) for function in (work.ours, work.theirs) if function]
        yield {"work": work.name, "sides": sides}


def with_twins(run: Run) -> Iterator[Row]:
    return rows(run, main_work())


def without_twins(run: Run) -> Iterator[Row]:
    return rows(run, other_work())
